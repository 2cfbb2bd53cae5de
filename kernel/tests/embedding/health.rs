//! `health` tells of halts and of failing upkeep, and `resume` ends them in place.

use std::sync::mpsc;
use std::time::Duration;

use stormkeel::{Db, Durability, Error, IoAction, LogOffset};

use crate::disk::Disk;
use crate::support::{Outcome, PATIENCE, count, eventually, fill};

fn open(disk: &Disk) -> stormkeel::Result<Db> {
    let builder = disk.builder().write_ahead_bytes(0);
    builder.idle_after(Duration::from_millis(100)).open()
}

/// The end of each commit in the feed.
fn fed(db: &Db) -> stormkeel::Result<Vec<LogOffset>> {
    let (mut feed, mut ends) = (db.feed(LogOffset::ZERO)?, Vec::new());
    while let Some(commit) = feed.try_next()? {
        ends.push(commit.offset());
    }
    Ok(ends)
}

#[test]
fn a_resume_keeps_what_a_failed_sync_dropped_and_settles_the_failed_commit() -> Outcome {
    let disk = Disk::roomy();
    let db = open(&disk)?;
    let (items, doomed) = (db.keyspace("items")?, db.keyspace("doomed")?);
    let mut ends = fed(&db)?;
    for round in 0..50u8 {
        let mut batch = db.batch();
        (0..=round % 3).for_each(|key| batch.put(&items, [key], vec![round; 3000]));
        if round % 7 == 0 {
            batch.delete_range(&items, [1]..[2]);
            batch.delete(&items, [2]);
        }
        batch.set_durability(Durability::Buffered);
        ends.extend(batch.commit()?.offset());
    }
    let (snapshot, mut scan) = (db.snapshot(), items.iter());

    disk.fail(IoAction::Sync, ".wal");
    assert!(db.drop_keyspace("doomed").is_err());
    assert!(matches!(db.health(), Err(Error::Halted { .. })));
    assert!(db.stats()?.is_halted && !db.is_read_only());
    assert!(db.resume().is_err());
    assert!(matches!(
        db.put("key", "refused"),
        Err(Error::Halted { .. })
    ));

    disk.mend();
    db.resume()?;
    assert_eq!(fed(&db)?, ends);
    doomed.put("still", "here")?;
    items.put([0], "newer")?;
    assert_eq!(snapshot.get(&items, [0])?.unwrap(), vec![49; 3000]);
    assert_eq!(scan.next().unwrap()?.1, vec![49; 3000]);
    let errors = db.stats()?.errors;
    assert_eq!((errors.halts, errors.resumes), (1, 1));
    assert!(db.verify()?.damage.is_empty());

    let follower = disk.builder().read_only(true).open()?;
    assert_eq!(follower.keyspace("doomed")?.get("still")?.unwrap(), "here");
    assert_eq!(follower.keyspace("items")?.iter().count(), 1);
    Ok(())
}

#[test]
fn a_resume_ends_a_halt_in_any_call_of_a_checkpoint_and_leaves_no_file_behind() -> Outcome {
    use IoAction::{Rename, Sync, Write};
    let faults = [
        (Write, ".wal"),
        (Sync, ".wal"),
        (Write, ".seg"),
        (Sync, ".seg"),
        (Sync, "/db"),
        (Sync, "CHECKPOINT.tmp"),
        (Rename, "CHECKPOINT"),
    ];
    for (action, ending) in faults {
        let disk = Disk::roomy();
        let db = open(&disk)?;
        fill(&db.default_keyspace(), 0..100, 100)?;
        disk.fail(action, ending);
        assert!(db.checkpoint().is_err());
        assert!(
            matches!(db.health(), Err(Error::Halted { .. })),
            "{action} {ending}"
        );
        disk.mend();
        db.resume()?;
        fill(&db.default_keyspace(), 100..200, 100)?;
        db.close()?;

        let db = open(&disk)?;
        assert_eq!(count(&db), 200, "{action} {ending}");
        // Each open replaces the spare log.
        let removed = &db.recovery_report().removed_files;
        assert_eq!(removed.len(), 1, "{action} {ending}: {removed:?}");
    }
    Ok(())
}

#[test]
fn a_cursor_that_a_failed_commit_set_holds_no_log() -> Outcome {
    let disk = Disk::roomy();
    let db = open(&disk)?;
    db.put("key", "value")?;
    disk.fail(IoAction::Sync, ".wal");
    assert!(db.set_cursor("reader", LogOffset::ZERO).is_err());
    disk.mend();
    db.resume()?;
    db.checkpoint()?;
    assert!(matches!(fed(&db), Err(Error::FeedExpired { .. })));
    Ok(())
}

#[test]
fn failing_removals_are_told_and_counted_until_they_work() -> Outcome {
    let disk = Disk::roomy();
    let (sender, heard) = mpsc::channel();
    let builder = disk
        .builder()
        .on_health(move |health| drop(sender.send(health)));
    let db = builder.open()?;
    disk.fail(IoAction::Remove, ".wal");
    db.put("key", "value")?;
    db.checkpoint()?;

    let cause = heard.recv_timeout(PATIENCE)?.unwrap_err();
    assert!(matches!(
        cause,
        Error::Io {
            action: IoAction::Remove,
            ..
        }
    ));
    assert!(db.health().is_err() && db.resume().is_err());
    db.put("writes", "go on")?;
    let stats = db.stats()?;
    assert!(stats.errors.upkeep_failures > 0 && !stats.is_halted);
    assert!(
        stats
            .trouble
            .is_some_and(|trouble| trouble.contains("could not remove"))
    );

    disk.mend();
    heard.recv_timeout(PATIENCE)??;
    eventually("health", || db.health().is_ok());
    Ok(())
}

#[test]
fn a_halt_on_damage_lasts_while_the_damage_does() -> Outcome {
    let disk = Disk::roomy();
    let builder = disk.builder().read_mode(stormkeel::ReadMode::Positional);
    let db = builder.open()?;
    fill(&db.default_keyspace(), 0..100, 100)?;
    db.checkpoint()?;
    let mut files = disk.files().into_iter().map(|(path, _)| path);
    let path = files
        .find(|path| path.extension().is_some_and(|end| end == "seg"))
        .unwrap();
    let file = db
        .env()
        .fs()
        .open(&path, stormkeel::env::OpenMode::ReadWrite)?;
    let mut byte = [0];
    file.read_full_at(&mut byte, 5000)?;
    file.write_all_at(&[!byte[0]], 5000)?;

    assert!(db.compact().unwrap_err().is_damage());
    assert!(db.resume().unwrap_err().is_damage());
    file.write_all_at(&byte, 5000)?;
    db.resume()?;
    db.compact()?;
    assert_eq!(count(&db), 100);
    Ok(())
}
