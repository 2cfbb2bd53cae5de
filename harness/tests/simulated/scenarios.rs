//! Short stories in which storage engines are known to go wrong, each told on the simulated
//! machine. `corpus/README.md` lists them beside the traces that do the same job.

use std::collections::BTreeSet;

use stormkeel::env::Env;
use stormkeel::{Builder, Db, ReadMode, Result};
use stormkeel_sim::{CallKind, Disk, Effect, Fault, FaultKind, Trigger};

use crate::run;

const BATCH_KEYS: [&str; 3] = ["first", "middle", "last"];

fn builder(env: &Env, path: &str) -> Builder {
    Db::builder(path)
        .env(env.clone())
        .memtable_bytes(16 << 10)
        .segment_bytes(1 << 10)
        .read_mode(ReadMode::Positional)
}

fn count_files(disk: &Disk, suffix: &str) -> usize {
    let paths = disk.files().into_iter().map(|(path, _)| path);
    paths
        .filter(|path| path.extension().is_some_and(|own| own == suffix))
        .count()
}

/// Fills a log and releases it. Then the power goes before a batch of many sectors is synced.
fn cut_off_a_batch(write_ahead_bytes: u64) -> Disk {
    let disk = Disk::default();
    let own = disk.clone();
    run(&disk, 0, move |env| {
        let builder = builder(env, "/db").memtable_bytes(1 << 20);
        let db = builder.write_ahead_bytes(write_ahead_bytes).open().unwrap();
        db.put("old", [1; 40_000]).unwrap();
        db.checkpoint().unwrap();
        db.put("long", [2; 6000]).unwrap();
        db.put("kept", "1").unwrap();
        let mut batch = db.batch();
        for key in BATCH_KEYS {
            batch.put(&db.default_keyspace(), key, [3; 1000]);
        }
        let sync = Trigger::next().call(CallKind::SyncData).suffix(".wal");
        own.arm(Fault::new(Effect::PowerCut, sync));
        batch.commit().unwrap_err();
    });
    disk
}

/// Whether the batch is there, which it must be whole or not at all.
fn has_batch(db: &Db) -> bool {
    assert_eq!(db.get("kept").unwrap().unwrap(), "1");
    let values = BATCH_KEYS.map(|key| db.get(key).unwrap().map(|value| value.to_vec()));
    let is_there = values[0].is_some();
    assert!(
        values
            .iter()
            .all(|value| *value == is_there.then(|| vec![3; 1000]))
    );
    is_there
}

#[test]
fn whatever_ends_the_log_it_is_settled_once_and_later_commits_last() {
    let (mut faults, mut outcomes) = (BTreeSet::new(), BTreeSet::new());
    for write_ahead_bytes in [0, 1 << 20] {
        let cut = cut_off_a_batch(write_ahead_bytes);
        for seed in 0..150 {
            let disk = cut.fork();
            disk.restore_power(&disk.pending().draw(seed));
            faults.extend(disk.fault_counts().into_keys());
            let own = disk.clone();
            let (had_batch, was_torn) = run(&disk, seed, move |env| {
                let db = builder(env, "/db").open().unwrap();
                db.put("later", "2").unwrap();
                let seen = (has_batch(&db), db.recovery_report().torn_tail.is_some());
                own.cut_power();
                seen
            });
            disk.restore_power(&disk.pending().draw(seed));
            run(&disk, seed, move |env| {
                let db = builder(env, "/db").open().unwrap();
                assert_eq!(has_batch(&db), had_batch);
                assert_eq!(db.get("later").unwrap().unwrap(), "2");
            });
            outcomes.insert((write_ahead_bytes, had_batch, was_torn));
        }
        assert!(outcomes.contains(&(write_ahead_bytes, true, false)));
        assert!(outcomes.contains(&(write_ahead_bytes, false, true)));
    }
    for kind in [
        FaultKind::LostSector,
        FaultKind::GarbageTail,
        FaultKind::StaleTail,
    ] {
        assert!(faults.contains(&kind), "no cut gave {kind}");
    }
}

#[test]
fn the_recovery_of_a_torn_log_can_be_cut_short_at_any_call() {
    let cut = cut_off_a_batch(0);
    let mut torn_logs = 0;
    for seed in 0..8 {
        let torn = cut.fork();
        torn.restore_power(&torn.pending().draw(seed));
        let (had_batch, was_torn) = run(&torn.fork(), seed, |env| {
            let db = builder(env, "/db").open().unwrap();
            (has_batch(&db), db.recovery_report().torn_tail.is_some())
        });
        torn_logs += u32::from(was_torn);
        for call in 0.. {
            let disk = torn.fork();
            disk.arm(Fault::new(Effect::PowerCut, Trigger::nth(call)));
            run(&disk, seed, |env| drop(builder(env, "/db").open()));
            if disk.has_power() {
                break;
            }
            disk.restore_power(&disk.pending().draw(call));
            let open = |env: &Env| has_batch(&builder(env, "/db").open().unwrap());
            assert_eq!(
                run(&disk, seed, open),
                had_batch,
                "seed {seed}, call {call}"
            );
        }
    }
    assert!(torn_logs > 0);
}

#[test]
fn a_quiet_keyspace_keeps_its_data_and_holds_no_log() -> Result<()> {
    let disk = Disk::default();
    let own = disk.clone();
    run(&disk, 0, move |env| {
        let db = builder(env, "/db").open()?;
        let (quiet, cleared) = (db.keyspace("quiet")?, db.keyspace("cleared")?);
        quiet.put("key", "value")?;
        cleared.put("key", "value")?;
        cleared.clear()?;
        for number in 0..500_u32 {
            db.put(number.to_be_bytes(), [0; 1000])?;
            assert!(count_files(&own, "wal") <= 5);
        }
        assert!(db.stats()?.totals.flushes >= 20);
        db.close()?;

        let db = builder(env, "/db").open()?;
        assert_eq!(db.keyspace("quiet")?.get("key")?.unwrap(), "value");
        assert_eq!(db.keyspace("cleared")?.iter().count(), 0);
        Ok(())
    })
}

#[test]
fn readers_of_a_dropped_keyspace_keep_its_files_until_they_are_done() -> Result<()> {
    let disk = Disk::default();
    let own = disk.clone();
    run(&disk, 0, move |env| {
        let db = builder(env, "/db").max_open_files(16).open()?;
        let doomed = db.keyspace("doomed")?;
        for number in 0..100_u8 {
            doomed.put([number], [number; 200])?;
        }
        db.compact()?;
        let (segments, iter) = (count_files(&own, "seg"), doomed.iter());
        db.drop_keyspace("doomed")?;
        db.compact()?;
        assert_eq!(iter.collect::<Result<Vec<_>>>()?.len(), 100);
        db.compact()?;
        assert!(count_files(&own, "seg") < segments / 4);
        Ok(())
    })
}

#[test]
fn several_databases_with_many_segments_share_few_descriptors() -> Result<()> {
    let disk = Disk::default();
    disk.set_descriptor_limit(Some(3 * 16));
    run(&disk, 0, |env| {
        let open = |path| builder(env, path).max_open_files(16).open();
        let all = [open("/a")?, open("/b")?, open("/c")?];
        for round in 1..=5 {
            for db in &all {
                for number in 0..20_u8 {
                    db.put([number, round], [round; 1000])?;
                }
                db.compact()?;
                let entries = db.iter().collect::<Result<Vec<_>>>()?;
                assert_eq!(entries.len(), 20 * usize::from(round));
            }
        }
        Ok::<(), stormkeel::Error>(())
    })?;
    assert!(count_files(&disk, "seg") > 100);
    Ok(())
}

#[test]
fn a_drop_waits_for_a_slow_worker_and_frees_the_lock() -> Result<()> {
    for seed in 0..20 {
        let disk = Disk::default();
        let stall = Effect::Stall { ms: 100 };
        disk.arm(Fault::new(stall, Trigger::next().suffix(".seg")));
        run(&disk, seed, |env| {
            let db = builder(env, "/db").open()?;
            db.put("fills the memtable", [0; 20_000])?;
            db.put("starts a flush", "1")?;
            drop(db);
            assert_eq!(builder(env, "/db").open()?.iter().count(), 2);
            Ok::<(), stormkeel::Error>(())
        })?;
        assert!(disk.fault_counts().contains_key(&FaultKind::Stall));
    }
    Ok(())
}

/// Rot reaches the first commit alone, and so excuses neither those after it nor their vouchers.
#[test]
fn a_skipped_sync_is_not_excused_by_rot_nearby() {
    let trace = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/simulated/traces/lost-writes-beside-rot.json"
    );
    let error = stormkeel_harness::built_in::replay(trace).unwrap_err();
    let broken = error.failures()[0].violation.invariant;
    assert_eq!(broken, stormkeel_harness::Invariant::Durable);
}
