//! The stored bytes: that they stay as specified, and that bad ones give errors.

use std::fmt::Write;

use stormkeel::{Bytes, Db, Keyspace};
use stormkeel_stores::memory::{Direction, Draft, Edge, Error, MemoryStore, Metric, Query};

use crate::support::{fill, point, points, small};

fn records(db: &Db) -> Vec<(Keyspace, Bytes, Bytes)> {
    let mut all = Vec::new();
    for name in db.keyspace_names().unwrap() {
        let space = db.keyspace(&name).unwrap();
        let pairs = space.iter().map(Result::unwrap);
        all.extend(pairs.map(|(key, value)| (space.clone(), key, value)));
    }
    all
}

/// Every kind of record, a deleted node and an unsaved retirement among them.
fn sample() -> Db {
    let db = Db::in_memory().unwrap();
    let store = small(&db, Metric::Cosine);
    fill(&store, &points(0..12));
    store.link(Edge::new(1, 2, "r", 1.0)).unwrap();
    store.delete(10).unwrap();
    store.save_index().unwrap();
    store.delete(11).unwrap();
    let copy = Db::in_memory().unwrap();
    for (space, key, value) in records(&db) {
        copy.keyspace(space.name())
            .unwrap()
            .put(key, value)
            .unwrap();
    }
    copy
}

fn use_all_of_it(db: &Db) -> Result<(), Box<dyn std::error::Error>> {
    let store = MemoryStore::open(db)?;
    let endings = [
        store
            .search(&Query::new(&point(1), 3).matching("half", 1))
            .map(drop),
        store.search(&Query::new(&point(1), 1).ef(1)).map(drop),
        store.between(..)?.try_for_each(|entry| entry.map(drop)),
        store.walk(1, Direction::Both, 3).map(drop),
    ];
    let report = store.verify();
    endings.into_iter().collect::<Result<(), Error>>()?;
    match report?.findings.pop() {
        Some(finding) => Err(finding.into()),
        None => Ok(()),
    }
}

#[test]
fn the_bytes_are_as_specified() {
    let db = Db::in_memory().unwrap();
    let store = MemoryStore::open(&db).unwrap();
    let first = Draft::new("a")
        .id(1)
        .embedding([3.0, -4.0])
        .metadata("k", "v");
    let first = first
        .timestamp_ns(-1)
        .context_hash(9)
        .confidence(0.5)
        .status("s");
    store.insert(first).unwrap();
    let second = Draft::new("").id(2).embedding([1.0, 0.0]).timestamp_ns(1);
    store.insert(second.parent(1, "r", 2.0)).unwrap();
    store.save_index().unwrap();
    store.update(Draft::new("").id(2)).unwrap();

    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let mut dump = String::new();
    for (space, key, value) in records(&db) {
        // The head ends in a random number, and the index's header begins with one.
        let fixed = match &key[..] {
            b"head" => &value[..value.len() - 9],
            b"h" => &value[9..],
            _ => &value,
        };
        writeln!(dump, "{} {} = {}.", space.name(), hex(&key), hex(fixed)).unwrap();
    }
    assert_eq!(dump, include_str!("version-1.txt"));
}

#[test]
fn a_newer_format_is_refused() {
    let db = sample();
    db.keyspace("memory.head")
        .unwrap()
        .put("head", [2])
        .unwrap();
    db.drop_keyspace("memory.times").unwrap();
    let builder = MemoryStore::builder(&db);
    for ending in [builder.clone().open(), builder.reindex()] {
        assert!(matches!(ending, Err(Error::NewerFormat { version: 2, .. })));
    }
}

#[test]
fn no_change_to_a_record_makes_it_panic() {
    let db = sample();
    let mut noticed = 0;
    for (space, key, value) in records(&db) {
        let flipped = (0..value.len()).map(|index| {
            let mut bytes = value.to_vec();
            bytes[index] ^= [0xFF, 0x01, 0x7C][index % 3];
            bytes
        });
        for bytes in flipped.chain([Vec::new(), vec![0xFD; 40]]) {
            space.put(&key, bytes).unwrap();
            noticed += usize::from(use_all_of_it(&db).is_err());
        }
        space.put(&key, value).unwrap();
    }
    assert!(noticed > 500, "{noticed}");
    use_all_of_it(&db).unwrap();
}

#[test]
fn the_loss_of_any_record_is_noticed_and_a_reindex_keeps_the_rest() {
    for (space, key, _) in records(&sample()) {
        let (db, name) = (sample(), space.name());
        db.keyspace(name).unwrap().delete(&key).unwrap();
        let is_noticed = use_all_of_it(&db).is_err()
            || MemoryStore::open(&db)
                .unwrap()
                .stats()
                .unwrap()
                .index
                .was_rebuilt;
        assert!(is_noticed, "{name} {key:?}");

        let store = MemoryStore::builder(&db).reindex().unwrap();
        use_all_of_it(&db).unwrap();
        let stats = store.stats().unwrap();
        let expected = match name {
            "memory.entries" => (9, 9),
            "memory.vectors" => (10, 9),
            _ => (10, 10),
        };
        assert_eq!((stats.entries, stats.embeddings), expected, "{name}");
    }
}
