//! A throttled compaction holds back, and does not keep the database from closing.

use std::time::Duration;

use crate::support::{Outcome, count, eventually, fill, small};

#[test]
fn a_crawling_compaction_gives_way_to_close() -> Outcome {
    let dir = tempfile::tempdir()?;
    let builder = small(&dir).memtable_bytes(4 << 20);
    let db = builder.clone().compaction_bytes_per_second(1).open()?;
    for _ in 0..5 {
        fill(&db.default_keyspace(), 0..100, 10_000)?;
        db.checkpoint()?;
    }
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(db.stats()?.totals.compacted_bytes, 0);
    db.close()?;

    let db = builder.compaction_bytes_per_second(50 << 20).open()?;
    eventually("a compaction", || {
        db.stats().unwrap().totals.compacted_bytes > 0
    });
    assert_eq!(count(&db), 100);
    Ok(())
}
