//! The kernel: every kind of record, frame and row, in one directory and in three.

use std::any::Any;

use serde_json::{Value, json};
use stormkeel::{Builder, Change, Db, Durability};

use crate::make::TORN_KEY;
use crate::{Scratch, Subject};

pub const PLAIN: Subject = Subject {
    name: "kernel",
    builder: plain,
    create: |scratch| create(plain(scratch)),
    write,
    read: |scratch| read(plain(scratch)),
};

pub const TIERS: Subject = Subject {
    name: "kernel-tiers",
    builder: tiers,
    create: |scratch| create(tiers(scratch)),
    write,
    read: |scratch| read(tiers(scratch)),
};

#[cfg(feature = "zstd")]
pub const ZSTD: Subject = Subject {
    name: "kernel-zstd",
    builder: zstd,
    create: |scratch| create(zstd(scratch)),
    write,
    read: |scratch| read(zstd(scratch)),
};

/// Small blocks give a small segment several parts.
fn plain(scratch: &Scratch) -> Builder {
    crate::builder(scratch).block_bytes(128)
}

/// Padding is a kind of record too.
fn tiers(scratch: &Scratch) -> Builder {
    plain(scratch)
        .log_dir(scratch.path("log"))
        .cold_dir(scratch.path("cold"))
        .sector_padding(Some(512))
}

#[cfg(feature = "zstd")]
fn zstd(scratch: &Scratch) -> Builder {
    plain(scratch).compression(stormkeel::Compression::Zstd)
}

fn create(builder: Builder) {
    let db = builder.open().unwrap();
    // Ids from 255 on have a longer prefix.
    for _ in 0..255 {
        db.keyspace("dropped").unwrap();
        db.drop_keyspace("dropped").unwrap();
    }
    let wide = db.keyspace("wide").unwrap();
    db.keyspace("empty").unwrap();

    // Compressed segments.
    let mut batch = db.batch();
    for number in 0..64 {
        batch.put(&wide, format!("k{number:02}"), "cold".repeat(20));
    }
    batch.put(&db.default_keyspace(), [0, 0xFF], [0xFF, 0]);
    batch.put(&db.default_keyspace(), "", "");
    batch.commit().unwrap();
    db.compact().unwrap();

    // A raw segment with a delete and an older version, and one of range deletes.
    db.put("twice", "old").unwrap();
    let snapshot = db.snapshot();
    db.put("twice", "new").unwrap();
    wide.delete("k07").unwrap();
    wide.delete_range("k10".."k20").unwrap();
    db.checkpoint().unwrap();

    // A log that only a cursor keeps, and one to replay.
    db.set_cursor("reader", db.feed_offsets().end).unwrap();
    db.keyspace("short-lived").unwrap().put("a", "b").unwrap();
    db.drop_keyspace("short-lived").unwrap();
    db.checkpoint().unwrap();
    write(&db, 0);
    db.sync().unwrap();
    // A writer that falls idle adds a voucher.
    std::thread::sleep(std::time::Duration::from_millis(100));
    db.close().unwrap();
    drop(snapshot);
}

fn write(db: &Db, round: u8) -> Box<dyn Any> {
    let wide = db.keyspace("wide").unwrap();
    let mut batch = db.batch();
    // A first, a middle and a last fragment.
    batch.put(&wide, "long", [b'a' + round; 8200]);
    batch.delete(&wide, format!("k3{round}"));
    batch.delete_range(&wide, format!("k4{round}")..format!("k5{round}"));
    batch.commit().unwrap();

    let typed = db.keyspace("typed").unwrap();
    let typed = typed.typed::<(String, i32), (Option<u64>, f64, Vec<String>)>();
    let value = (Some(300 << round), -0.5, vec!["é".to_owned()]);
    typed.put(("a\0b", -i32::from(round)), &value).unwrap();

    let mut batch = db.batch();
    batch.put(&db.default_keyspace(), "unsynced", [round]);
    batch.set_durability(Durability::Buffered);
    batch.commit().unwrap();
    Box::new(())
}

fn read(builder: Builder) -> Value {
    let db = builder.read_only(true).open().unwrap();
    let names = db.keyspace_names().unwrap();
    let mut entries = Vec::new();
    for name in &names {
        let keyspace = db.find_keyspace(name).unwrap().unwrap();
        for entry in keyspace.iter() {
            let (key, value) = entry.unwrap();
            assert_eq!(keyspace.get(&key).unwrap().as_ref(), Some(&value));
            entries.push(json!([name, shown(&key), shown(&value)]));
        }
    }
    let cursors = db.cursors().unwrap();
    let cursors = Vec::from_iter(cursors.iter().map(|(name, at)| json!([name, at.get()])));
    json!({"keyspaces": names, "entries": entries, "cursors": cursors, "feed": feed(&db)})
}

/// The feed gives only what is durable, so this leaves out the commits that may not be.
fn feed(db: &Db) -> Vec<String> {
    let mut feed = db.feed(db.cursor("reader").unwrap().unwrap()).unwrap();
    let mut changes = Vec::new();
    while let Some(commit) = feed.try_next().unwrap() {
        changes.extend(commit.changes().filter_map(|change| match change {
            Change::Put { key, .. } | Change::Delete { key, .. }
                if key == TORN_KEY || key == b"unsynced" =>
            {
                None
            }
            Change::Put { key, value, .. } => Some(format!("put {} {}", shown(key), shown(value))),
            Change::Delete { key, .. } => Some(format!("delete {}", shown(key))),
            Change::DeleteRange { start, end, .. } => {
                let end = end.map_or(String::new(), shown);
                Some(format!("delete {}..{end}", shown(start)))
            }
            Change::CreateKeyspace { name, .. } => Some(format!("create {name}")),
            Change::DropKeyspace { name, .. } => Some(format!("drop {name}")),
            other => panic!("no fixture has {other:?}"),
        }));
    }
    changes
}

fn shown(bytes: &[u8]) -> String {
    match bytes.len() {
        0..=40 => bytes.escape_ascii().to_string(),
        length => format!("{length} bytes, CRC {:08x}", crc32fast::hash(bytes)),
    }
}
