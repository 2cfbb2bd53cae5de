//! After everything is deleted, the directory shrinks with no further call.

use stormkeel::{Db, Keyspace};

use crate::support::{Outcome, eventually, file_sizes, fill, key};

const DATA_BYTES: usize = 12 << 20;

/// With the default memtable the data is still in the log; with the small one it is in segments.
fn check(delete: fn(&Keyspace, u32) -> stormkeel::Result<()>) -> Outcome {
    let cases = [
        (1 << 10, 1 << 20, false),
        (1 << 20, 1 << 20, false),
        (1 << 20, 1 << 20, true),
        (1 << 10, 64 << 20, true),
        (1 << 20, 64 << 20, false),
    ];
    for (value_bytes, memtable_bytes, reopen) in cases {
        let dir = tempfile::tempdir()?;
        let bytes = || file_sizes(&dir, "").iter().sum::<u64>();
        let builder = Db::builder(&dir)
            .memtable_bytes(memtable_bytes)
            .idle_after(std::time::Duration::from_millis(200));
        let mut db = builder.clone().open()?;
        let (keyspace, keys) = (db.keyspace("data")?, (DATA_BYTES / value_bytes) as u32);
        fill(&keyspace, 0..keys, value_bytes)?;
        db.sync()?;
        assert!(bytes() >= DATA_BYTES as u64);

        delete(&keyspace, keys)?;
        if reopen {
            db.close()?;
            db = builder.open()?;
        }
        let what =
            format!("shrinking: values {value_bytes}, memtable {memtable_bytes}, reopen {reopen}");
        eventually(&what, || bytes() < 3 << 20);
        assert_eq!(db.keyspace("data")?.iter().count(), 0);
    }
    Ok(())
}

#[test]
fn point_deletes() -> Outcome {
    check(|keyspace, keys| {
        let mut batch = keyspace.db().batch();
        (0..keys).for_each(|number| batch.delete(keyspace, key(number)));
        batch.commit().map(drop)
    })
}

#[test]
fn a_range_delete() -> Outcome {
    check(|keyspace, keys| keyspace.delete_range(key(0)..key(keys)))
}

#[test]
fn clearing() -> Outcome {
    check(|keyspace, _| keyspace.clear())
}

#[test]
fn dropping() -> Outcome {
    check(|keyspace, _| keyspace.db().drop_keyspace("data").map(drop))
}
