//! Reads and iterators against a `BTreeMap`, on a database small enough to use every level.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use stormkeel::env::Env;
use stormkeel::{Bytes, Db};

type Key = Vec<u8>;
type Range = (Bound<Key>, Bound<Key>);
type Model = BTreeMap<Key, Vec<u8>>;

#[derive(Clone, Debug)]
enum Step {
    Put(Key, u8),
    Delete(Key),
    DeleteRange(Range),
    /// Puts, or else range deletes, and then a scan of them before the commit.
    Transact(Vec<Result<Key, Range>>, Range, u64),
    Snapshot,
    Checkpoint,
    Compact,
    Reopen,
    /// The bits say from which end each entry is taken.
    Scan(Range, u64),
    Prefix(Key, u64),
}

fn key() -> impl Strategy<Value = Key> {
    prop::collection::vec(prop::sample::select(vec![0, 1, 0xFF]), 0..4)
}

fn step() -> impl Strategy<Value = Step> {
    let bound = || {
        prop_oneof![
            key().prop_map(Bound::Included),
            key().prop_map(Bound::Excluded),
            Just(Bound::Unbounded)
        ]
    };
    prop_oneof![
           20 => (key(), any::<u8>()).prop_map(|(key, length)| Step::Put(key, length)),
           5 => key().prop_map(Step::Delete),
           2 => (bound(), bound()).prop_map(Step::DeleteRange),
    2 => (prop::collection::vec(prop::result::maybe_ok_weighted(0.8, key(), (bound(), bound())), 0..6), (bound(), bound()), any::<u64>())
               .prop_map(|(writes, range, ends)| Step::Transact(writes, range, ends)),
           2 => Just(Step::Snapshot),
           2 => Just(Step::Checkpoint),
           1 => Just(Step::Compact),
           1 => Just(Step::Reopen),
           5 => ((bound(), bound()), any::<u64>()).prop_map(|(range, ends)| Step::Scan(range, ends)),
           2 => (key(), any::<u64>()).prop_map(|(prefix, ends)| Step::Prefix(prefix, ends)),
       ]
}

fn check(
    mut found: impl DoubleEndedIterator<Item = stormkeel::Result<(Bytes, Bytes)>>,
    model: &Model,
    wanted: impl Fn(&Key) -> bool,
    mut ends: u64,
) {
    let mut expected = model.clone().into_iter().filter(|(key, _)| wanted(key));
    loop {
        ends = ends.rotate_left(1);
        let (found, expected) = match ends & 1 {
            0 => (found.next(), expected.next()),
            _ => (found.next_back(), expected.next_back()),
        };
        let found = found
            .map(Result::unwrap)
            .map(|(key, value)| (key.to_vec(), value.to_vec()));
        assert_eq!(found, expected);
        if expected.is_none() {
            return;
        }
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_keyspace_is_an_ordered_map(steps in prop::collection::vec(step(), 1..150)) {
        let builder = Db::builder("/db").env(Env::memory()).memtable_bytes(1500).segment_bytes(300);
        let builder = builder.block_bytes(64).level_ratio(2).level0_segments(2).hot_bytes(1000);
        let mut db = builder.clone().open().unwrap();
        // Neighbours on both sides, which no scan may stray into.
        db.put([0xFF], "before").unwrap();
        let mut map = db.keyspace("map").unwrap();
        db.keyspace("after").unwrap().put([], "after").unwrap();
        let mut model = Model::new();
        let mut snapshots = Vec::new();

        for (number, step) in steps.into_iter().enumerate() {
            match step {
                Step::Put(key, length) => {
                    let value = vec![number as u8; length.into()];
                    map.put(&key, &value).unwrap();
                    model.insert(key, value);
                }
                Step::Delete(key) => {
                    assert_eq!(map.get(&key).unwrap().map(Vec::from), model.remove(&key));
                    map.delete(&key).unwrap();
                }
                Step::DeleteRange(range) => {
                    model.retain(|key, _| !range.contains(key));
                    map.delete_range(range).unwrap();
                }
                Step::Transact(writes, range, ends) => {
                    let mut transaction = db.transaction();
                    for write in writes {
                        match write {
                            Ok(key) => {
                                transaction.put(&map, &key, [number as u8]);
                                model.insert(key, vec![number as u8]);
                            }
                            Err(range) => {
                                model.retain(|key, _| !range.contains(key));
                                transaction.delete_range(&map, range);
                            }
                        }
                    }
                    check(transaction.range(&map, range.clone()), &model, |key| range.contains(key), ends);
                    transaction.commit().unwrap();
                }
                Step::Snapshot => snapshots.push((db.snapshot(), model.clone())),
                Step::Checkpoint => db.checkpoint().unwrap(),
                Step::Compact => db.compact().unwrap(),
                Step::Reopen => {
                    snapshots.clear();
                    db.close().unwrap();
                    db = builder.clone().open().unwrap();
                    map = db.keyspace("map").unwrap();
                }
                Step::Scan(range, ends) => {
                    check(map.range(range.clone()), &model, |key| range.contains(key), ends);
                    for (snapshot, model) in &snapshots {
                        check(snapshot.range(&map, range.clone()), model, |key| range.contains(key), ends);
                    }
                }
                Step::Prefix(prefix, ends) => check(map.prefix(&prefix), &model, |key| key.starts_with(&prefix), ends),
            }
        }
        check(map.iter(), &model, |_| true, 0);
        check(map.iter(), &model, |_| true, u64::MAX);
        assert_eq!(db.verify().unwrap().damage, []);
    }
}
