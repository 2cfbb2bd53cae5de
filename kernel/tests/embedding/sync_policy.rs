//! Buffered commits are synced by count and by time.

use std::time::Duration;

use stormkeel::Db;

use crate::support::{Outcome, eventually, fill};

#[test]
fn by_count() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = Db::builder(&dir)
        .sync_every_commits(10)
        .idle_after(Duration::from_secs(3600))
        .open()?;
    let before = db.stats()?.totals.syncs;
    fill(&db.default_keyspace(), 0..39, 10)?;
    assert_eq!(db.stats()?.totals.syncs - before, 3);
    Ok(())
}

#[test]
fn by_time() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = Db::builder(&dir)
        .sync_every_interval(Duration::from_millis(20))
        .idle_after(Duration::from_secs(3600))
        .open()?;
    for number in 0..3 {
        let durable = db.feed_offsets().end;
        fill(&db.default_keyspace(), number..number + 1, 10)?;
        eventually("a sync", || db.feed_offsets().end > durable);
    }
    Ok(())
}
