//! The real database into which inputs are planted. It is the same in every process.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use stormkeel::env::{Env, MemoryFs, OpenMode};
use stormkeel::{Builder, Db, Durability, Result};
use stormkeel_sim::{Disk, Machine, Schedule, Settings};

pub const CHECKPOINT: &str = "CHECKPOINT";
pub const KEYS: u32 = 48;
const DIRECTORY: &str = "/db";

/// The files of a database, by name.
pub type Files = BTreeMap<String, Vec<u8>>;

pub struct Specimen {
    /// What a killed writer leaves: raw and compressed segments, range deletes, a log that is kept
    /// for the feed, a log to replay, and a spare.
    pub files: Files,
    /// What it would have left after starting that spare.
    pub later: Files,
}

pub static SPECIMEN: LazyLock<Specimen> =
    LazyLock::new(|| simulate(&Files::new(), |env| write(env).unwrap()));

/// Runs `body` with `files` in memory. The simulator's scheduler makes each run repeatable, and
/// tells of a task that panics, waits for ever or spins.
pub fn simulate<T: 'static>(files: &Files, body: impl FnOnce(&Env) -> T + 'static) -> T {
    let settings = Settings::new(1).schedule(Schedule::Replay(Vec::new()));
    let machine = Machine::new(&settings, Disk::default());
    let env = machine.env().clone().with_fs(Arc::new(MemoryFs::new()));
    env.fs().create_dir(DIRECTORY.as_ref()).unwrap();
    for (name, bytes) in files {
        let path = Path::new(DIRECTORY).join(name);
        let file = env.fs().open(&path, OpenMode::CreateNew).unwrap();
        file.write_all_at(bytes, 0).unwrap();
    }
    let outcome = machine.run(move |_| body(&env));
    outcome.into_result().unwrap_or_else(|why| panic!("{why}"))
}

pub fn builder(env: &Env) -> Builder {
    Db::builder(DIRECTORY)
        .env(env.clone())
        .memtable_bytes(32 << 10)
        .segment_bytes(1 << 10)
        .block_bytes(96)
        .hot_bytes(0)
        .write_ahead_bytes(0)
}

pub fn key(number: u32) -> String {
    format!("key {number:02}")
}

fn write(env: &Env) -> Result<Specimen> {
    let db = builder(env).open()?;
    db.keyspace("other")?;
    for number in 0..KEYS {
        db.put(key(number), "cold ".repeat(1 + number as usize % 12))?;
    }
    db.compact()?;
    db.close()?;

    // Blocks this small give a segment several parts.
    let db = builder(env).block_bytes(24).open()?;
    let (default, other) = (db.default_keyspace(), db.keyspace("other")?);
    db.set_cursor("reader", db.feed_offsets().end)?;

    // The snapshot keeps several versions of a key, and a range delete, alive.
    db.put(key(5), "older")?;
    let _snapshot = db.snapshot();
    for number in (0..KEYS).step_by(5) {
        db.put(key(number), "warm")?;
        other.put(key(number), "")?;
    }
    db.delete(key(7))?;
    db.delete_range(key(20)..key(23))?;
    db.delete_range(key(40)..key(42))?;
    db.checkpoint()?;

    db.put(key(1), "logged")?;
    other.put("spans a block", [7; 2600])?;
    let mut batch = db.batch();
    batch.put(&default, key(2), "unsynced");
    batch.delete(&other, key(10));
    batch.delete_range(&default, key(30)..key(33));
    batch.set_durability(Durability::Buffered);
    batch.commit()?;
    let files = read_files(env);

    db.checkpoint()?;
    db.put(key(3), "in the spare")?;
    db.delete(key(4))?;
    let later = read_files(env);
    Ok(Specimen { files, later })
}

fn read_files(env: &Env) -> Files {
    let mut files = Files::new();
    for name in env.fs().list_dir(DIRECTORY.as_ref()).unwrap() {
        let path = Path::new(DIRECTORY).join(&name);
        let file = env.fs().open(&path, OpenMode::Read).unwrap();
        let bytes = file.map().unwrap().bytes().to_vec();
        files.insert(name.into_string().unwrap(), bytes);
    }
    files
}
