//! The calls that are made on a planted database. They go on past errors, as a user's may.

use std::hint::black_box;

use stormkeel::{Builder, Db, Keyspace, ReadMode, Result};

use crate::specimen::{self, CHECKPOINT, Files, KEYS, key};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Verify, and read through a read-only handle.
    Read,
    /// Recover, write, back up and compact.
    Write,
    Repair,
    /// Repair with the checkpoint lost, so that the other files alone are believed.
    Rebuild,
}

impl Action {
    pub const ALL: [Action; 4] = [Action::Read, Action::Write, Action::Repair, Action::Rebuild];
}

pub fn run(mut files: Files, action: Action, read_mode: ReadMode) {
    if action == Action::Rebuild {
        files.remove(CHECKPOINT);
    }
    specimen::simulate(&files, move |env| {
        let builder = specimen::builder(env).read_mode(read_mode);
        look(match action {
            Action::Read => verify_and_read(builder),
            Action::Write => write(builder),
            Action::Repair | Action::Rebuild => repair(builder),
        });
    });
}

/// An error's text is made from what was read, too.
fn look<T>(result: Result<T>) {
    black_box(result.map_err(|error| error.to_string())).ok();
}

fn verify_and_read(builder: Builder) -> Result<()> {
    look(builder.clone().verify());
    let db = builder.read_only(true).open()?;
    read(&db);
    db.refresh()
}

fn write(builder: Builder) -> Result<()> {
    let db = builder.clone().open()?;
    black_box(db.recovery_report().to_string());
    look(db.put(key(9), "new"));
    look(db.delete_range(key(11)..key(14)));
    look(db.keyspace("new"));
    look(db.backup("/backup"));
    look(db.compact());
    look(db.stats());
    look(db.close());
    scan(builder.open()?.iter())
}

fn repair(builder: Builder) -> Result<()> {
    black_box(builder.clone().repair()?.to_string());
    let db = builder.open()?;
    look(scan(db.iter()));
    look(db.put(key(9), "new"));
    db.close()
}

fn read(db: &Db) {
    look(db.stats());
    look(db.cursors());
    look(follow(db));
    read_keyspace(&db.default_keyspace());
    for name in db.keyspace_names().unwrap_or_default() {
        if let Ok(Some(keyspace)) = db.find_keyspace(&name) {
            look(scan(keyspace.iter()));
        }
    }
}

fn read_keyspace(keyspace: &Keyspace) {
    look(scan(keyspace.iter().rev()));
    look(scan(keyspace.range(key(5)..key(21))));
    look(scan(keyspace.prefix("key 3").rev()));
    for number in (0..=KEYS).step_by(3) {
        look(keyspace.get(key(number)));
    }
}

fn scan<T>(mut entries: impl Iterator<Item = Result<T>>) -> Result<()> {
    entries.try_for_each(|entry| entry.map(drop))
}

fn follow(db: &Db) -> Result<()> {
    let mut feed = db.feed(db.feed_offsets().start)?;
    while let Some(commit) = feed.try_next()? {
        black_box(commit.changes().count());
    }
    Ok(())
}
