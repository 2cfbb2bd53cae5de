//! `verify` names what is damaged, and `repair` loses no more than it reports.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use stormkeel::env::Env;
use stormkeel::{Durability, Error, RepairReport};
use stormkeel_sim::{CrashImage, Disk, Effect, Fault, FaultKind, Random, Rot, Trigger};

use crate::history::{History, files, is_given_up, reopened};
use crate::{at_each_call, builder, run};

const CHECKPOINT: &str = "/db/CHECKPOINT";

fn repair(env: &Env) -> stormkeel::Result<RepairReport> {
    builder(env, "/db").repair()
}

fn flip(disk: &Disk, path: impl AsRef<Path>, offset: u64) {
    assert!(disk.rot(path, Rot::FlipBit { offset, bit: 3 }).unwrap());
}

fn blamed(disk: &Disk) -> BTreeSet<PathBuf> {
    let report = run(disk, 0, |env| builder(env, "/db").verify()).unwrap();
    report.damage.into_iter().map(|found| found.path).collect()
}

fn everything(disk: &Disk) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = disk.files().into_iter().map(|(path, _)| path);
    paths
        .map(|path| (path.clone(), disk.read(path).unwrap()))
        .collect()
}

#[test]
fn a_healthy_database_is_left_as_it_is_and_a_locked_one_is_refused() {
    let (_, disk) = History::on_new_disk(1, 90, |db| db);
    let before = everything(&disk);
    assert_eq!(run(&disk, 0, repair).unwrap(), RepairReport::default());
    assert!(before == everything(&disk));
    run(&disk, 0, |env| {
        let _writer = builder(env, "/db").open().unwrap();
        assert!(matches!(repair(env), Err(Error::Locked { .. })));
    });
}

#[test]
fn one_flipped_bit_costs_one_block_or_one_commit() {
    let (history, disk) = History::on_new_disk(2, 240, |db| db);
    let whole = history.state(|_| true);
    let mut random = Random::new(2, "flips");
    let (mut blocks, mut commits) = (0, 0);
    for round in 0..600 {
        let disk = disk.fork();
        let choice = files(&disk, [".seg", ".wal", "CHECKPOINT"][round % 3]);
        let (path, bytes) = &choice[random.below(choice.len() as u64) as usize];
        let skipped = if round % 3 == 1 { 4096 } else { 0 };
        flip(&disk, path, skipped + random.below(bytes - skipped));
        let original = disk.read(path).unwrap();

        let report = run(&disk, 0, repair).unwrap();
        let found = history.check_repaired(&disk, &report);
        assert!(report.damage.iter().all(|damage| damage.path == *path));
        assert!(!report.rebuilt_checkpoint);
        let places: BTreeSet<_> = report.lost_keys.iter().map(|lost| lost.offset).collect();
        let given_up = history
            .seqs()
            .filter(|seq| is_given_up(&report, *seq))
            .count();
        assert!(places.len() + given_up <= 1, "{report}");
        let missing = whole
            .iter()
            .filter(|(key, value)| found.get(key) != Some(value));
        assert!(missing.count() <= 12, "{report}");
        if !report.damage.is_empty() {
            let mut kept = report.set_aside.iter();
            assert!(kept.any(|kept| disk.read(kept).unwrap() == original));
        }
        blocks += places.len();
        commits += given_up;
    }
    assert!(blocks > 50 && commits > 30, "{blocks} {commits}");
}

#[test]
fn any_rot_in_several_files_is_named_and_repaired() {
    use FaultKind::*;
    let kinds = [
        FlippedBit,
        ZeroedSector,
        UnreadableSector,
        TruncatedFile,
        MissingFile,
    ];
    for seed in 0..8 {
        let (history, disk) = History::on_new_disk(seed, 150, |db| db.feed_keep_bytes(8 << 10));
        // With the log's end in the checkpoint, no damage can pass for a torn tail.
        run(&disk, seed, |env| {
            drop(builder(env, "/db").feed_keep_bytes(8 << 10).open())
        });
        let mut random = Random::new(seed, "rot");
        for _ in 0..60 {
            let disk = disk.fork();
            let mut choice = [files(&disk, ".seg"), files(&disk, ".wal")].concat();
            let mut struck = BTreeSet::new();
            for _ in 0..3 {
                let (path, bytes) = choice.remove(random.below(choice.len() as u64) as usize);
                let rot = Rot::draw(kinds[random.below(5) as usize], bytes, &mut random);
                if disk.rot(&path, rot.unwrap()).unwrap() {
                    struck.insert(path);
                }
            }
            let blamed = blamed(&disk);
            assert!(blamed.is_subset(&struck));
            // A log has bytes that nothing depends on. A segment has none.
            let mut unnoticed = struck.difference(&blamed);
            assert!(unnoticed.all(|path| path.extension().unwrap() == "wal"));

            disk.set_descriptor_limit(Some(16));
            let report = run(&disk, seed, |env| {
                builder(env, "/db").max_open_files(16).repair()
            });
            disk.set_descriptor_limit(None);
            let found = history.check_repaired(&disk, &report.unwrap());
            assert!(run(&disk, 0, |env| reopened(env, "/db")).unwrap() == found);
        }
    }
}

#[test]
fn a_checkpoint_that_is_lost_after_any_crash_costs_no_key() {
    let (history, disk) = History::on_new_disk(3, 90, |db| db.feed_keep_bytes(4 << 10));
    let expected = history.state(|_| true);
    // Without the voucher after them, the last commits are a tail that recovery copies.
    let (log, bytes) = files(&disk, ".wal").pop().unwrap();
    disk.rot(log, Rot::Truncate(bytes - 20)).unwrap();
    let work = |env: &Env| builder(env, "/db").open().and_then(|db| db.compact());
    at_each_call(&disk, Effect::Kill, work, |disk, _| {
        disk.rot(CHECKPOINT, Rot::Remove).unwrap();
        let report = run(disk, 0, repair).unwrap();
        assert!(report.rebuilt_checkpoint);
        assert_eq!(report.lost_commits, []);
        let found = history.check_repaired(disk, &report);
        assert!(
            expected
                .iter()
                .all(|(key, value)| found.get(key) == Some(value))
        );
    });
}

#[test]
fn a_repair_that_is_cut_short_anywhere_comes_to_the_same_end() {
    for loses_checkpoint in [false, true] {
        let (history, disk) = History::on_new_disk(4, 60, |db| db);
        // So that no later power cut changes the originals themselves.
        disk.restore_power(&CrashImage::keep_all());
        let segments = files(&disk, ".seg").into_iter();
        let (segment, _) = segments.max_by_key(|(_, bytes)| *bytes).unwrap();
        let (log, bytes) = files(&disk, ".wal").pop().unwrap();
        flip(&disk, segment, 700);
        flip(&disk, log, bytes - 500);
        if loses_checkpoint {
            disk.rot(CHECKPOINT, Rot::Truncate(30)).unwrap();
        }
        let clean = disk.fork();
        let report = run(&clean, 0, repair).unwrap();
        assert!(
            !report.lost_keys.is_empty() && !report.lost_commits.is_empty(),
            "{report}"
        );
        let expected = history.check_repaired(&clean, &report);
        let originals = report.set_aside.iter();
        let originals: Vec<_> = originals
            .map(|path| (path, clean.read(path).unwrap()))
            .collect();

        for effect in [Effect::PowerCut, Effect::Kill, Effect::Eio] {
            let calls = at_each_call(&disk, effect, repair, |disk, _| {
                let again = run(disk, 1, repair).unwrap();
                if again.damage.is_empty() {
                    assert_eq!(again.earlier_reports, report.saved_as.as_slice());
                } else {
                    assert_eq!(again.lost_keys, report.lost_keys);
                    assert_eq!(again.lost_commits, report.lost_commits);
                }
                disk.restore_power(&disk.pending().lose_all());
                let saved = disk.read(report.saved_as.as_ref().unwrap()).unwrap();
                let saved = String::from_utf8(saved).unwrap();
                assert!(saved.contains(&report.lost_keys[0].to_string()));
                assert!(saved.contains(&report.lost_commits[0].to_string()));
                for (path, bytes) in originals.iter().filter(|(_, bytes)| bytes.len() > 48) {
                    assert!(disk.read(path).unwrap() == *bytes, "{}", path.display());
                }
                assert!(run(disk, 0, |env| reopened(env, "/db")).unwrap() == expected);
            });
            assert!(calls > 80, "{calls}");
        }
    }
}

#[test]
fn numbers_are_not_used_again_and_the_feed_has_no_gap() {
    let disk = Disk::default();
    let (before, last, id) = run(&disk, 5, |env| {
        let db = builder(env, "/db").open().unwrap();
        db.put("flushed", "kept").unwrap();
        db.checkpoint().unwrap();
        let before = db.feed_offsets().end;
        let keyspace = db.keyspace("lost").unwrap();
        let mut batch = db.batch();
        batch.put(&keyspace, "key", "value");
        (before, batch.commit().unwrap(), keyspace.id())
    });
    disk.rot(files(&disk, ".wal").pop().unwrap().0, Rot::Remove)
        .unwrap();
    run(&disk, 5, move |env| {
        assert!(repair(env).unwrap().lost_commits[0].at_the_end);
        let db = builder(env, "/db").open().unwrap();
        assert_eq!(db.get("flushed").unwrap().unwrap(), "kept");
        assert!(db.recovery_report().last_seq >= last.seq());
        assert!(Some(db.feed_offsets().start) >= last.offset());
        assert!(db.keyspace("new").unwrap().id() > id);
        assert!(matches!(db.feed(before), Err(Error::FeedExpired { .. })));
    });
}

#[test]
fn data_that_has_lost_its_keyspace_gets_one_and_the_feed_goes_on_after_the_hole() {
    let disk = Disk::default();
    let after = run(&disk, 6, |env| {
        let db = builder(env, "/db").open().unwrap();
        let keyspace = db.keyspace("orders").unwrap();
        let after = db.feed_offsets().end;
        keyspace.put("key", "value").unwrap();
        after
    });
    flip(&disk, "/db/000001.wal", 4096 + 30);
    run(&disk, 6, move |env| {
        let report = repair(env).unwrap();
        assert_eq!(report.recovered_keyspaces, ["recovered-2"]);
        assert_eq!(report.feed_starts_at, Some(after));
        let db = builder(env, "/db").feed_keep_bytes(1 << 20).open().unwrap();
        let keyspace = db.keyspace("recovered-2").unwrap();
        assert_eq!(keyspace.get("key").unwrap().unwrap(), "value");
        assert!(db.feed(after).unwrap().try_next().unwrap().is_some());
    });
}

#[test]
fn a_damaged_log_header_costs_nothing_even_if_only_it_knew_the_start() {
    let disk = Disk::default();
    let live = disk.clone();
    let image = run(&disk, 7, move |env| {
        let db = builder(env, "/db").open().unwrap();
        db.put("first", "log").unwrap();
        let early = live.read(CHECKPOINT).unwrap();
        // The flush stalls, so the checkpoint still lists the second log as its spare.
        let stall = Trigger::next().suffix(".seg");
        live.arm(Fault::new(Effect::Stall { ms: 5000 }, stall));
        let flush = env.spawn("flush", {
            let db = db.clone();
            move || db.checkpoint().unwrap()
        });
        env.sleep(std::time::Duration::from_millis(100));
        db.put("second", "log").unwrap();
        let image = live.fork();
        assert!(image.read(CHECKPOINT).unwrap() == early);
        flush.unwrap().join().unwrap();
        image
    });
    flip(&image, "/db/000002.wal", 37);
    assert_eq!(blamed(&image), [PathBuf::from("/db/000002.wal")].into());
    assert!(!run(&image, 0, repair).unwrap().has_losses());
    assert_eq!(run(&image, 0, |env| reopened(env, "/db")).unwrap().len(), 2);
}

#[test]
fn an_acknowledged_commit_is_kept_behind_a_hole_that_passes_the_last_voucher() {
    let disk = Disk::default();
    let live = disk.clone();
    let image = run(&disk, 7, move |env| {
        let db = builder(env, "/db").open().unwrap();
        db.put("vouched", [1; 700]).unwrap();
        let mut batch = db.batch();
        batch.set_durability(Durability::Buffered);
        batch.put(&db.default_keyspace(), "synced with the last", [2; 700]);
        batch.commit().unwrap();
        db.put("last", "acknowledged").unwrap();
        live.fork()
    });
    // The end of the first commit and the start of the second.
    assert!(image.rot("/db/000001.wal", Rot::ZeroSector(4608)).unwrap());
    let report = run(&image, 0, repair).unwrap();
    let lost = &report.lost_commits[0].seqs;
    assert_eq!((lost.start().get(), lost.end().get()), (1, 2), "{report}");
    let last = run(&image, 0, |env| builder(env, "/db").open()?.get("last"));
    assert_eq!(last.unwrap().unwrap(), "acknowledged");
}

#[test]
fn directories_of_their_own_must_be_there_and_named() {
    let (history, disk) = History::on_new_disk(8, 90, |db| {
        db.log_dir("/log").cold_dir("/cold").hot_bytes(0)
    });
    let unmounted = disk.fork();
    for (path, _) in unmounted.files() {
        if path.starts_with("/cold") {
            unmounted.rot(path, Rot::Remove).unwrap();
        }
    }
    assert!(matches!(
        run(&unmounted, 0, repair),
        Err(Error::Invalid { .. })
    ));

    disk.rot(CHECKPOINT, Rot::Remove).unwrap();
    assert!(matches!(run(&disk, 0, repair), Err(Error::Invalid { .. })));
    let report = run(&disk, 0, |env| {
        builder(env, "/db")
            .log_dir("/log")
            .cold_dir("/cold")
            .repair()
    });
    assert!(history.check_repaired(&disk, &report.unwrap()) == history.state(|_| true));
}
