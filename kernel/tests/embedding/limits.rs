//! Sizes and counts that are too large for a campaign to draw, up to each limit and one past it.

use stormkeel::env::Env;
use stormkeel::{Builder, Change, Db, Error, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::support::{Outcome, key};

/// Its period divides no power of two, so bytes from a wrong offset differ.
fn pattern(bytes: usize) -> Vec<u8> {
    let mut all = Vec::from_iter(0..251).repeat(bytes / 251 + 1);
    all.truncate(bytes);
    all
}

/// Has `check` read from the memtable, the log, a raw segment and a compressed one.
fn in_each_tier(db: Db, builder: &Builder, check: impl Fn(&Db) -> Outcome) -> Outcome {
    check(&db)?;
    check(&builder.clone().read_only(true).open()?)?;
    db.checkpoint()?;
    check(&db)?;
    db.compact()?;
    db.close()?;
    let db = builder.clone().open()?;
    assert!(db.verify()?.damage.is_empty());
    check(&db)
}

/// With room for all that a test writes, so that only the test starts a flush.
fn roomy(builder: Builder) -> Builder {
    builder
        .memtable_bytes(2 << 30)
        .idle_after(std::time::Duration::from_secs(3600))
}

#[test]
fn values_on_both_sides_of_each_width_and_at_the_limit() -> Outcome {
    let source = pattern(MAX_VALUE_BYTES);
    let edges = [1 << 21, 1 << 22, 1 << 24].map(|edge| vec![edge - 1, edge, edge + 1]);
    for lengths in edges.into_iter().chain([vec![MAX_VALUE_BYTES]]) {
        let name = |length: usize| [&source[..MAX_KEY_BYTES - 4], &key(length as u32)].concat();
        let builder = roomy(Db::builder("/db").env(Env::memory()));
        let db = builder.clone().open()?;
        let mut feed = db.feed(db.feed_offsets().start)?;
        for &length in &lengths {
            db.put(name(length), &source[..length])?;
            let commit = feed.try_next()?.expect("the put is durable");
            let is_whole =
                |change| matches!(change, Change::Put { value, .. } if *value == source[..length]);
            assert!(commit.changes().any(is_whole), "{length} bytes in the feed");
        }
        drop(feed);
        in_each_tier(db, &builder, |db| {
            for &length in &lengths {
                let found = db.get(name(length))?;
                assert!(
                    found.as_deref() == Some(&source[..length]),
                    "{length} bytes"
                );
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn the_largest_batch_is_recovered_and_one_byte_more_is_refused() -> Outcome {
    let source = pattern(MAX_VALUE_BYTES);
    let dir = tempfile::tempdir()?;
    let builder = roomy(Db::builder(&dir));
    let db = builder.clone().open()?;
    let keyspace = db.default_keyspace();
    let batch_ending_in = |bytes: usize| {
        let mut batch = db.batch();
        (0..3).for_each(|number| batch.put(&keyspace, key(number), &source));
        batch.put(&keyspace, key(3), &source[..bytes]);
        batch
    };

    // The refusal says by how much the batch is too large.
    let Err(Error::TooLarge { size, limit, .. }) = batch_ending_in(MAX_VALUE_BYTES).commit() else {
        panic!("four of the largest values fit into a batch");
    };
    assert_eq!(limit, MAX_BATCH_BYTES as u64);
    let room = MAX_VALUE_BYTES - (size - limit) as usize;
    let refused = batch_ending_in(room + 1).commit();
    assert!(matches!(refused, Err(Error::TooLarge { .. })));
    assert_eq!(db.iter().count(), 0);

    let batch = batch_ending_in(room);
    assert!((MAX_BATCH_BYTES - 16..=MAX_BATCH_BYTES).contains(&batch.size_bytes()));
    batch.commit()?;
    db.close()?;
    let db = builder.read_only(true).open()?;
    assert_eq!(db.recovery_report().replayed_commits, 1);
    assert!(db.get(key(0))?.as_deref() == Some(&source[..]));
    assert!(db.get(key(3))?.as_deref() == Some(&source[..room]));
    Ok(())
}

#[test]
fn more_keyspaces_and_keys_than_sixteen_bits_count() -> Outcome {
    const COUNT: u32 = (1 << 16) + 2;
    let builder = roomy(Db::builder("/db").env(Env::memory())).block_bytes(1 << 20);
    let db = builder.clone().open()?;
    let mut batch = db.batch();
    for number in 0..COUNT {
        batch.put(&db.keyspace(&number.to_string())?, "", key(number));
    }
    batch.commit()?;
    in_each_tier(db, &builder, |db| {
        assert_eq!(db.keyspace_names()?.len() as u32, COUNT + 1);
        for number in (0..3).chain(250..260).chain(COUNT - 8..COUNT) {
            let keyspace = db.find_keyspace(&number.to_string())?.expect("it was made");
            let values = keyspace.iter().map(|entry| entry.unwrap().1.to_vec());
            assert_eq!(Vec::from_iter(values), [key(number)]);
        }
        Ok(())
    })
}
