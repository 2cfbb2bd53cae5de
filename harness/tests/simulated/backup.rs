//! A backup is one committed state, or else nothing that opens.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use stormkeel::env::Env;
use stormkeel::{Durability, Error, LogOffset, Seq};
use stormkeel_sim::{CallKind, Disk, Effect, Fault, Random, Rot, Trigger};

use crate::history::{History, contents, files, reopened};
use crate::{at_each_call, builder, drive, run};

fn back_up(env: &Env) -> stormkeel::Result<stormkeel::BackupReport> {
    builder(env, "/db")
        .read_only(true)
        .open()?
        .backup("/far/copy")
}

fn refuse_links(disk: &Disk) {
    for _ in files(disk, ".seg") {
        disk.arm(Fault::new(
            Effect::Eio,
            Trigger::next().call(CallKind::HardLink),
        ));
    }
}

#[test]
fn a_backup_that_is_cut_short_is_whole_or_does_not_open() {
    let (history, disk) = History::on_new_disk(1, 90, |db| db.log_dir("/log"));
    let expected = history.state(|_| true);
    for effect in [Effect::PowerCut, Effect::Kill, Effect::Eio] {
        let calls = at_each_call(&disk, effect, back_up, |disk, outcome| {
            let is_empty = !disk
                .files()
                .iter()
                .any(|(path, _)| path.starts_with("/far"));
            if outcome.is_ok() {
                disk.restore_power(&disk.pending().lose_all());
            } else if effect == Effect::Eio {
                let is_whole = || run(disk, 0, |env| reopened(env, "/far/copy")).is_ok();
                assert!(is_empty || is_whole(), "{outcome:?} left a part");
            }
            if outcome.is_ok() || !is_empty {
                match run(disk, 0, |env| reopened(env, "/far/copy")) {
                    Ok(state) => assert!(state == expected),
                    Err(_) => {
                        assert!(outcome.is_err());
                        assert!(run(disk, 0, |env| builder(env, "/far/copy").repair()).is_err());
                    }
                }
            }
        });
        assert!(calls > 40, "{calls}");
    }
}

#[test]
fn segments_that_cannot_be_linked_are_copied_durably_and_verified() {
    let (history, disk) = History::on_new_disk(2, 200, |db| db.cold_dir("/cold").hot_bytes(0));
    let damaged = disk.fork();
    refuse_links(&disk);
    let report = run(&disk, 0, back_up).unwrap();
    assert!(report.copied_files > 2, "{report}");
    disk.restore_power(&disk.pending().lose_all());
    for (path, _) in files(&disk, "") {
        if !path.starts_with("/far") {
            disk.rot(path, Rot::Remove).unwrap();
        }
    }
    assert!(run(&disk, 0, |env| reopened(env, "/far/copy")).unwrap() == history.state(|_| true));

    let (segment, _) = files(&damaged, ".seg").remove(0);
    damaged
        .rot(&segment, Rot::FlipBit { offset: 99, bit: 0 })
        .unwrap();
    refuse_links(&damaged);
    let error = run(&damaged, 0, back_up).unwrap_err();
    assert!(
        matches!(&error, Error::Corruption { path, .. } if *path == segment),
        "{error}"
    );
}

#[test]
fn a_writer_backs_up_buffered_commits_and_cursors_and_outlives_a_failed_backup() {
    let disk = Disk::default();
    let faults = disk.clone();
    run(&disk, 3, move |env| {
        let db = builder(env, "/db").open().unwrap();
        db.set_cursor("reader", LogOffset::ZERO).unwrap();
        History::default().commit(&db, &mut Random::new(3, "commits"), 200);
        faults.arm(Fault::new(
            Effect::Eio,
            Trigger::next()
                .call(CallKind::Write)
                .suffix("/copy/CHECKPOINT.tmp"),
        ));
        assert!(matches!(db.backup("/copy"), Err(Error::Io { .. })));
        assert!(matches!(db.backup("/db"), Err(Error::Invalid { .. })));

        let mut batch = db.batch();
        batch.put(&db.default_keyspace(), "last", "buffered");
        batch.set_durability(Durability::Buffered);
        let seq = batch.commit().unwrap().seq();
        assert_eq!(db.backup("/copy").unwrap().last_seq, seq);

        let copy = builder(env, "/copy").open().unwrap();
        assert!(contents(&copy) == contents(&db));
        let mut feed = copy.feed(copy.cursor("reader").unwrap().unwrap()).unwrap();
        assert!(std::iter::from_fn(|| feed.try_next().unwrap()).count() > 200);
    });
}

#[test]
fn backup_and_verify_work_beside_a_busy_writer() {
    for seed in 0..12 {
        drive(&Disk::default(), seed, move |machine| {
            let writer = machine.process("writer");
            let (done, acknowledged) = (
                Arc::new(AtomicBool::new(false)),
                Arc::new(AtomicU64::new(0)),
            );
            let env = writer.env().clone();
            let open = move || builder(&env, "/db").memtable_bytes(2 << 10).open().unwrap();
            let db = writer.spawn("open", open).join().unwrap();
            let commits = writer.spawn("commits", {
                let (db, done, acknowledged) = (db.clone(), done.clone(), acknowledged.clone());
                move || {
                    let (mut history, mut random) =
                        (History::default(), Random::new(seed, "commits"));
                    while !done.load(SeqCst) {
                        history.commit(&db, &mut random, 1);
                        acknowledged.store(history.seqs().last().unwrap().get(), SeqCst);
                    }
                    history
                }
            });

            let reader = machine.process("reader");
            let env = reader.env().clone();
            let backups = reader.spawn("backups", move || {
                let follower = builder(&env, "/db").read_only(true).open().unwrap();
                let mut backups = Vec::new();
                for round in 0..8 {
                    let source = if round % 2 == 0 { &db } else { &follower };
                    assert_eq!(source.verify().unwrap().damage, []);
                    let before = Seq::new(acknowledged.load(SeqCst));
                    let path = format!("/copy{round}");
                    let seq = source.backup(&path).unwrap().last_seq;
                    assert!(seq >= before);
                    backups.push((seq, reopened(&env, &path).unwrap()));
                }
                backups
            });
            let backups = backups.join();
            done.store(true, SeqCst);
            let history = commits.join().unwrap();
            for (last, state) in backups.unwrap() {
                assert!(state == history.state(|seq| seq <= last), "seed {seed}");
            }
        });
    }
}
