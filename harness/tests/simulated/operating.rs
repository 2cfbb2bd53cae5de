//! The figures and settings of `docs/operating.md` that need a database with no faults, held
//! against the file calls that the simulated machine sees.

use std::time::Duration;

use stormkeel::Db;
use stormkeel_sim::{CallKind, Disk, EventKind};

use crate::{builder, run};

const COMMITS: u64 = 400;
const VALUE_BYTES: u64 = 500;

fn write_scattered_keys(db: &Db) {
    for number in 0..COMMITS {
        let key = number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
        db.put(key, [b'v'; VALUE_BYTES as usize]).unwrap();
    }
}

/// Writes, and lets upkeep finish.
fn load(db: &Db) {
    write_scattered_keys(db);
    db.env().sleep(Duration::from_secs(30));
}

/// The lengths of the calls of one kind, on the files whose names end so.
fn calls(disk: &Disk, kind: CallKind, ending: &str) -> Vec<u64> {
    let lengths = disk
        .events()
        .into_iter()
        .filter_map(|event| match event.kind {
            EventKind::Call(call) if call.kind == kind && call.path.ends_with(ending) => {
                Some(call.length)
            }
            _ => None,
        });
    lengths.collect()
}

#[test]
fn the_totals_are_what_the_disk_saw_and_outlast_a_reopen() {
    let disk = Disk::default();
    disk.record_events();
    let totals = run(&disk, 1, |env| {
        let db = builder(env, "/db").open().unwrap();
        load(&db);
        db.checkpoint().unwrap();
        env.sleep(Duration::from_secs(30));
        db.stats().unwrap().totals
    });
    assert_eq!(totals.commits, COMMITS);
    assert!(totals.compacted_bytes > 0);
    let segment_bytes: u64 = calls(&disk, CallKind::Write, ".seg").iter().sum();
    assert_eq!(totals.flushed_bytes + totals.compacted_bytes, segment_bytes);

    // The totals leave out the header of each log, its sync, and the vouchers of an idle log.
    let logs = calls(&disk, CallKind::Create, ".wal").len() as u64;
    assert_eq!(totals.flushes, logs - 2);
    let log_bytes: u64 = calls(&disk, CallKind::Write, ".wal").iter().sum();
    assert!((totals.log_bytes..=totals.log_bytes + 100 * logs).contains(&log_bytes));
    let syncs = calls(&disk, CallKind::SyncData, ".wal").len() as u64;
    assert!(totals.syncs >= COMMITS && (totals.syncs..=totals.syncs + 2 * logs).contains(&syncs));
    let framing_bytes = totals.committed_bytes / COMMITS - VALUE_BYTES;
    assert!((8..32).contains(&framing_bytes), "{framing_bytes}");

    let reopened = run(&disk, 2, |env| {
        builder(env, "/db").open().unwrap().stats().unwrap().totals
    });
    assert_eq!(reopened, totals);
}

#[test]
fn data_is_compressed_only_past_hot_bytes() {
    let segment_bytes = |hot_bytes| {
        let disk = Disk::default();
        run(&disk, 1, move |env| {
            load(&builder(env, "/db").hot_bytes(hot_bytes).open().unwrap())
        });
        let files = disk.files().into_iter();
        let segments = files.filter(|(path, _)| path.extension().is_some_and(|own| own == "seg"));
        segments.map(|(_, bytes)| bytes).sum::<u64>()
    };
    let data_bytes = COMMITS * VALUE_BYTES;
    assert!(segment_bytes(2 * data_bytes) > data_bytes * 9 / 10);
    assert!(segment_bytes(data_bytes / 8) < data_bytes / 2);
}

#[test]
fn a_throttled_compaction_keeps_to_its_rate_and_slows_the_writer() {
    const RATE: u64 = 16 << 10;
    let (stats, time) = run(&Disk::default(), 1, |env| {
        let builder = builder(env, "/db").compaction_bytes_per_second(RATE);
        let db = builder.level0_segments(2).open().unwrap();
        write_scattered_keys(&db);
        (db.stats().unwrap(), env.now())
    });
    assert!(stats.totals.compacted_bytes > RATE);
    assert!(stats.totals.compacted_bytes < 2 * RATE * (time.as_secs() + 1));
    assert!(stats.totals.stall_time > Duration::from_secs(1));
}
