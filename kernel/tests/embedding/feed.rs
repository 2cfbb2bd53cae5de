//! The feed has no gap across rotations and reopening, and says so when the cap is passed.

use stormkeel::{Change, Error};

use crate::support::{Outcome, eventually, file_sizes, fill, key, small};

#[test]
fn a_cursor_holds_every_commit() -> Outcome {
    let dir = tempfile::tempdir()?;
    for round in 0..3 {
        let db = small(&dir).open()?;
        if round == 0 {
            db.set_cursor("reader", db.feed_offsets().end)?;
        }
        fill(&db.default_keyspace(), round * 200..(round + 1) * 200, 1000)?;
        db.close()?;
    }
    let db = small(&dir).open()?;
    let mut feed = db.feed(db.cursor("reader")?.unwrap())?;
    for number in 0..600 {
        let commit = feed.try_next()?.unwrap();
        let change = commit.changes().next();
        assert!(matches!(change, Some(Change::Put { key: found, .. }) if found == key(number)));
    }
    db.set_cursor("reader", feed.offset())?;
    assert!(feed.try_next()?.is_none());
    drop(feed);
    eventually("the log is released", || {
        file_sizes(&dir, ".wal").iter().sum::<u64>() < 200_000
    });
    Ok(())
}

#[test]
fn a_cursor_past_the_cap_gets_an_error() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = small(&dir).feed_cap_bytes(100_000).open()?;
    let start = db.feed_offsets().end;
    db.set_cursor("reader", start)?;
    fill(&db.default_keyspace(), 0..600, 1000)?;
    db.checkpoint()?;
    assert!(matches!(db.feed(start), Err(Error::FeedExpired { .. })));
    assert!(db.stats()?.log_bytes < 300_000);
    Ok(())
}
