//! The feed from a snapshot's offset gives the commits that the snapshot lacks, and no others.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use stormkeel::{Db, Error, Snapshot};

use crate::support::{Outcome, eventually, fill, small};

/// The numbers of the commits that are durable after `snapshot`, counted from it.
fn fed(db: &Db, snapshot: &Snapshot) -> Vec<u64> {
    let mut feed = db.feed(snapshot.offset()).unwrap();
    let commits = std::iter::from_fn(|| feed.try_next().unwrap());
    Vec::from_iter(commits.map(|commit| commit.seq().get() - snapshot.seq().get()))
}

#[test]
fn buffered_commits_are_in_the_snapshot_and_not_fed_again() -> Outcome {
    let dir = tempfile::tempdir()?;
    let writer = Db::open(dir.path())?;
    fill(&writer.default_keyspace(), 0..3, 10)?;
    let reader = Db::builder(dir.path()).read_only(true).open()?;
    let snapshots = [(&writer, writer.snapshot()), (&reader, reader.snapshot())];
    for (db, snapshot) in &snapshots {
        assert_eq!(snapshot.seq().get(), 3);
        assert!(snapshot.offset() > db.feed_offsets().start);
    }
    writer.put("a", "1")?;
    writer.put("b", "1")?;
    for (db, snapshot) in &snapshots {
        eventually("both commits are fed", || fed(db, snapshot) == [1, 2]);
        assert!(snapshot.is_durable()?);
    }
    Ok(())
}

#[test]
fn a_new_snapshot_is_within_the_log_after_a_flush_and_after_a_reopening() -> Outcome {
    let dir = tempfile::tempdir()?;
    for _ in 0..2 {
        let db = Db::open(dir.path())?;
        let opened = db.snapshot();
        db.put("a", "1")?;
        assert_eq!(fed(&db, &opened), [1]);
        db.checkpoint()?;
        let flushed = db.snapshot();
        db.put("b", "1")?;
        assert_eq!(fed(&db, &flushed), [1]);
    }
    Ok(())
}

#[test]
fn a_read_only_snapshot_of_an_unsynced_tail_is_not_trusted_past_a_recovery() -> Outcome {
    let dir = tempfile::tempdir()?;
    let writer = Db::open(dir.path())?;
    let reader = Db::builder(dir.path()).read_only(true).open()?;
    let empty = reader.snapshot();
    fill(&writer.default_keyspace(), 0..1, 10)?;
    reader.refresh()?;
    let ahead = reader.snapshot();
    assert!(!ahead.is_durable()?);
    drop(writer);
    let _writer = Db::open(dir.path())?;
    reader.refresh()?;
    assert!(matches!(ahead.is_durable(), Err(Error::Stale { .. })));
    assert!(empty.is_durable()? && reader.snapshot().is_durable()?);
    Ok(())
}

#[test]
fn the_offset_is_exact_beside_busy_writers() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = small(dir.path()).feed_keep_bytes(1 << 30).open()?;
    let (keyspace, done) = (db.default_keyspace(), AtomicBool::new(false));
    let places = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut places = std::collections::BTreeSet::new();
            while !done.load(SeqCst) {
                let snapshot = db.snapshot();
                places.insert((snapshot.seq().get(), snapshot.offset()));
            }
            places
        });
        let writers =
            [0..5_000, 5_000..10_000].map(|keys| scope.spawn(|| fill(&keyspace, keys, 20).is_ok()));
        let results = writers.map(|writer| writer.join());
        done.store(true, SeqCst);
        assert!(results.into_iter().all(|result| result.unwrap()));
        watcher.join().unwrap()
    });
    db.put("last", "1")?;
    for (seq, offset) in places {
        assert_eq!(db.feed(offset)?.try_next()?.unwrap().seq().get(), seq + 1);
    }
    Ok(())
}
