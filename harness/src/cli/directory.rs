//! Opens the database that a command names, and checks arguments before it does.

use std::ops::Deref;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use stormkeel::{Builder, Db, Error, Keyspace, MAX_KEY_BYTES, MAX_NAME_BYTES, ReadMode, TornTail};

use super::arguments::parse_duration;
use super::note;
use super::stats::Timing;

pub const DEFAULT_KEYSPACE: &str = "default";

/// The first argument of every command on a real directory.
#[derive(clap::Args)]
pub struct Directory {
    /// The database's directory
    #[arg(value_name = "DB")]
    pub path: PathBuf,
}

impl Directory {
    /// Takes no lock and writes nothing.
    pub fn open_read_only(&self) -> Result<Db> {
        let db = self.builder().read_only(true).open()?;
        if let Some(tail) = &db.recovery_report().torn_tail {
            note_ignored_tail(tail);
        }
        Ok(db)
    }

    /// Positional reads turn a failing device into a message rather than a `SIGBUS`, and keep a
    /// pass over the whole database out of the resident set.
    pub fn builder(&self) -> Builder {
        Db::builder(&self.path).read_mode(ReadMode::Positional)
    }
}

/// The first argument of every command that may take the writer's lock, and how long it waits for it.
#[derive(clap::Args)]
pub struct WritableDirectory {
    #[command(flatten)]
    directory: Directory,

    /// If another writer has the database, wait this long for it, as in 500ms, 30s or 2m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, display_order = 800)]
    wait_for_lock: Option<Duration>,
}

impl WritableDirectory {
    /// Takes the writer's lock on a database that exists.
    pub fn open_existing(&self) -> Result<Db> {
        open_writer(self.builder().create(false))
    }

    pub fn open_or_create(&self) -> Result<Db> {
        open_writer(self.builder().create(true))
    }

    /// Opens to write, with timing on if it is asked for.
    pub fn open_timed(&self, create: bool, timing: &Timing) -> Result<Db> {
        open_writer(self.builder().create(create).timing(timing.timing))
    }

    pub fn builder(&self) -> Builder {
        let wait = self.wait_for_lock.unwrap_or_default();
        self.directory.builder().wait_for_lock(wait)
    }
}

impl Deref for WritableDirectory {
    type Target = Directory;

    fn deref(&self) -> &Directory {
        &self.directory
    }
}

/// What was opened, or nothing if there is no database yet.
pub fn if_present<T>(opened: Result<T, impl Into<anyhow::Error>>) -> Result<Option<T>> {
    match opened.map_err(Into::into) {
        Err(error) if matches!(error.downcast_ref(), Some(Error::NoDatabase { .. })) => Ok(None),
        opened => opened.map(Some),
    }
}

pub fn note_ignored_tail(tail: &TornTail) {
    note(format_args!(
        "note: ignoring a torn tail of {} bytes at offset {} of {}: a crash cut a write short, or a writer is in the middle of one",
        tail.bytes,
        tail.offset,
        tail.path.display()
    ));
}

pub fn open_writer(builder: Builder) -> Result<Db> {
    let db = builder.open()?;
    if let Some(tail) = &db.recovery_report().torn_tail {
        note(format_args!(
            "note: dropped a torn tail of {} bytes at offset {} of {}: a crash cut a write short",
            tail.bytes,
            tail.offset,
            tail.path.display()
        ));
    }
    Ok(db)
}

/// The keyspace, or an error that lists the ones there are. It never creates one.
pub fn existing_keyspace(db: &Db, name: &str) -> Result<Keyspace> {
    match db.find_keyspace(name)? {
        Some(keyspace) => Ok(keyspace),
        None => bail!(
            "there is no keyspace {name:?}; the database has {:?}",
            db.keyspace_names()?
        ),
    }
}

pub fn check_key(key: &[u8]) -> Result<()> {
    check_size("key", key.len(), MAX_KEY_BYTES)
}

/// The kernel checks sizes too, but only once the database is open, and perhaps created.
pub fn check_size(what: &str, bytes: usize, limit_bytes: usize) -> Result<()> {
    if bytes > limit_bytes {
        bail!(
            "the {what} is too large: {bytes} bytes, and the limit is {limit_bytes}; shorten or split it"
        );
    }
    Ok(())
}

pub fn parse_keyspace(name: &str) -> Result<String> {
    check_size("keyspace name", name.len(), MAX_NAME_BYTES)?;
    Ok(name.to_owned())
}
