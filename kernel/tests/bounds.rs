//! Ten times the memory settings in data loads, scans and reopens within the stated heap, under a
//! limit of 64 descriptors, and beside a snapshot, a feed and a cursor that never move. The
//! statistics say where that heap is. The bound also holds with long keys in many segments, with
//! many range deletes, with many scans and with many tickets. The allocator and the limit are the
//! process's, so this is its only test.
//!
//! `STORMKEEL_TEST_MIB` sets the size of the memtable and of the cache.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use stormkeel::{Builder, Db, Durability, ReadMode, Result};

const VALUE_BYTES: usize = 240;
const BATCH_KEYS: u64 = 64;
const BATCH_BYTES: u64 = BATCH_KEYS * 256;
const MIB: u64 = 1 << 20;

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let before = LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        PEAK_BYTES.fetch_max(before + layout.size(), Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Scattered, so that segments overlap and have to be merged.
fn key(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()
}

fn load(db: &Db, keys: u64) -> Result<()> {
    let keyspace = db.default_keyspace();
    for first in (0..keys).step_by(BATCH_KEYS as usize) {
        let mut batch = db.batch();
        for number in first..keys.min(first + BATCH_KEYS) {
            batch.put(&keyspace, key(number), key(number).repeat(VALUE_BYTES / 8));
        }
        batch.set_durability(Durability::Buffered);
        batch.commit()?;
    }
    Ok(())
}

fn read(db: &Db, keys: u64) -> Result<()> {
    let mut found = 0;
    for entry in db.iter() {
        let (key, value) = entry?;
        assert!(value.len() == VALUE_BYTES && value.ends_with(&key));
        found += 1;
    }
    assert_eq!(found, keys);
    for number in (0..keys).step_by(16) {
        assert!(db.get(key(number))?.is_some());
    }
    Ok(())
}

/// A read-only handle has no task that would allocate meanwhile.
fn check_statistics(builder: Builder, keys: u64) -> Result<()> {
    let before = LIVE_BYTES.load(Relaxed);
    let db = builder.open()?;
    read(&db, keys)?;
    let measured = (LIVE_BYTES.load(Relaxed) - before) as u64;
    let stats = db.stats()?;
    let stated = stats.memtable_bytes + stats.cache.bytes;
    println!("heap {measured}, of which the statistics state {stated}");
    assert!(measured <= stated + stated / 8 + stats.cache.reserved_bytes);
    assert!(stated <= measured + measured / 8);
    Ok(())
}

/// Fills a cache of 16 MiB with blocks, and then holds the heap to its bound through `work`.
fn check_beside_full_cache(
    what: &str,
    group_bytes: u64,
    work: fn(&Db) -> Result<()>,
) -> Result<()> {
    const CACHE_BYTES: u64 = 16 * MIB;
    let keys = CACHE_BYTES / VALUE_BYTES as u64;
    let dir = tempfile::tempdir().unwrap();
    let builder = Db::builder(&dir)
        .memtable_bytes(MIB)
        .cache_bytes(CACHE_BYTES)
        .segment_bytes(MIB / 4)
        .max_open_files(48)
        .read_mode(ReadMode::Positional);
    let before = LIVE_BYTES.load(Relaxed);
    let db = builder.open()?;
    load(&db, keys)?;
    db.compact()?;
    (0..keys).try_for_each(|number| db.get(key(number)).map(drop))?;
    assert!(db.stats()?.cache.bytes > CACHE_BYTES * 7 / 8);

    PEAK_BYTES.store(before, Relaxed);
    work(&db)?;
    let peak_bytes = (PEAK_BYTES.load(Relaxed) - before) as u64;
    let bound_bytes = 2 * MIB + CACHE_BYTES + 4 * MIB + 4 * group_bytes;
    println!("{what}: peak heap {peak_bytes} of {bound_bytes}");
    assert!(peak_bytes <= bound_bytes);
    Ok(())
}

fn write_long_keys(db: &Db) -> Result<()> {
    let long = db.keyspace("long")?;
    for number in 0..256_u64 {
        let mut batch = db.batch();
        batch.put(&long, number.to_be_bytes().repeat(2048), vec![0; 64 << 10]);
        batch.set_durability(Durability::Buffered);
        batch.commit()?;
    }
    db.compact()
}

/// The snapshot keeps each of them from being applied.
fn delete_many_ranges(db: &Db) -> Result<()> {
    let (keyspace, _snapshot) = (db.default_keyspace(), db.snapshot());
    for first in (0..20_000).step_by(BATCH_KEYS as usize) {
        let mut batch = db.batch();
        for start in (first..first + BATCH_KEYS).map(key) {
            batch.delete_range(&keyspace, start..=start);
        }
        batch.set_durability(Durability::Buffered);
        batch.commit()?;
    }
    db.checkpoint()
}

fn hold_many_scans(db: &Db) -> Result<()> {
    let fresh = db.keyspace("fresh")?;
    for number in 0..400 {
        fresh.put(key(number), [0; 1000])?;
    }
    db.checkpoint()?;
    let mut scans = Vec::from_iter((0..128).map(|_| fresh.iter()));
    (scans.iter_mut()).try_for_each(|scan| scan.nth(300).unwrap().map(drop))
}

fn submit_many_tickets(db: &Db) -> Result<()> {
    let keyspace = db.default_keyspace();
    for number in 0..100_000 {
        let mut batch = db.batch();
        batch.put(&keyspace, key(number), []);
        drop(batch.submit());
    }
    db.sync()
}

#[test]
fn heap_and_descriptors_stay_inside_their_settings() -> Result<()> {
    let limit = libc::rlimit {
        rlim_cur: 64,
        rlim_max: 64,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);

    let mib = std::env::var("STORMKEEL_TEST_MIB").map_or(2, |text| text.parse().unwrap());
    let (memtable_bytes, cache_bytes): (u64, u64) = (mib << 20, mib << 20);
    let bound_bytes = 2 * memtable_bytes + cache_bytes + (4 << 20) + 4 * BATCH_BYTES;
    let keys = 10 * bound_bytes / VALUE_BYTES as u64;

    for mode in [ReadMode::Mapped, ReadMode::Positional] {
        let dir = tempfile::tempdir().unwrap();
        let builder = Db::builder(&dir)
            .memtable_bytes(memtable_bytes)
            .cache_bytes(cache_bytes)
            .segment_bytes(memtable_bytes / 2)
            .hot_bytes(2 * bound_bytes)
            .max_open_files(48)
            .read_mode(mode);
        let before = LIVE_BYTES.load(Relaxed);
        PEAK_BYTES.store(before, Relaxed);

        let db = builder.clone().open()?;
        let start = db.feed_offsets().start;
        db.set_cursor("idle", start)?;
        let idle = (db.snapshot(), db.feed(start)?);
        load(&db, keys)?;
        read(&db, keys)?;
        drop(idle);
        let segments: u64 = db.stats()?.levels.iter().map(|level| level.segments).sum();
        assert!(segments > 64, "only {segments} segments");
        db.close()?;
        drop(db);
        check_statistics(builder.clone().read_only(true), keys)?;
        read(&builder.open()?, keys)?;

        let peak_bytes = (PEAK_BYTES.load(Relaxed) - before) as u64;
        println!("{mode:?}: peak heap {peak_bytes} of {bound_bytes}, {segments} segments");
        assert!(peak_bytes <= bound_bytes);
    }

    check_beside_full_cache("long keys", 80 << 10, write_long_keys)?;
    check_beside_full_cache("range deletes", BATCH_BYTES, delete_many_ranges)?;
    check_beside_full_cache("scans", BATCH_BYTES, hold_many_scans)?;
    check_beside_full_cache("tickets", MIB / 2, submit_many_tickets)
}
