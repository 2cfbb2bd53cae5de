//! The one file that says which segments and logs are live, and where replay starts.
//!
//! Invariant: a checkpoint names only files that are durable, and a file is removed only once a
//! durable checkpoint has stopped naming it.

mod format;
mod new_files;

use std::path::{Path, PathBuf};

pub(crate) use new_files::NewFiles;

use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::file::{self, NamedFile};
use crate::forgiving;
use crate::ids::{LogOffset, Seq};
use crate::layout::{CHECKPOINT, CHECKPOINT_TEMPORARY, Layout};
use crate::segment::Meta;
use crate::wal::{Log, Spare};

/// Level 0 and the sorted levels under it.
pub(crate) const LEVELS: usize = 7;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Checkpoint {
    /// Random, and fixed at creation.
    pub database_id: u64,
    /// Counts the writable opens, so that a follower can tell that a recovery has happened.
    pub opens: u64,
    /// No file of this number or a higher one was ever named.
    pub next_file: u64,
    /// The segments hold every commit up to this one.
    pub flushed_seq: Seq,
    /// Where the commit after `flushed_seq` is looked for. A log starts here.
    pub replay_from: LogOffset,
    /// The log is durable up to here.
    pub synced_to: LogOffset,
    /// Oldest first. Those before `replay_from` are kept for the change feed. There are none
    /// only while the database is being created.
    pub logs: Vec<Log>,
    pub spare: Option<Spare>,
    pub segments: Vec<LiveSegment>,
    /// A segment that holds the range deletes which may still cover something.
    pub range_deletes: Option<Meta>,
    pub log_dir: Option<String>,
    pub cold_dir: Option<String>,
    /// Counters for the statistics. Nothing else depends on them.
    pub totals: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LiveSegment {
    pub level: usize,
    pub in_cold_dir: bool,
    /// It holds nothing that a range delete up to this number covers.
    pub swept: Seq,
    pub meta: Meta,
}

impl Checkpoint {
    pub(crate) fn read(env: &Env, dir: &Path) -> Result<Checkpoint> {
        let checkpoint = format::read(&NamedFile::open(env, &dir.join(CHECKPOINT))?)?;
        for live in &checkpoint.segments {
            live.meta.compression.check_built_in(dir)?;
        }
        Ok(checkpoint)
    }

    /// Reads one that a backup has stored under another name.
    pub(crate) fn read_file(env: &Env, path: &Path) -> Result<Checkpoint> {
        format::read(&NamedFile::open(env, path)?)
    }

    /// All the bytes of its file.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        format::encode(self)
    }

    /// The checkpoint, if either of its copies is whole, and all the damage to its file.
    pub(crate) fn salvage(env: &Env, dir: &Path) -> Result<(Option<Checkpoint>, Vec<Error>)> {
        let path = dir.join(CHECKPOINT);
        let (file, unreadable) = match forgiving::open(env, &path) {
            Err(missing @ Error::Corruption { .. }) => return Ok((None, vec![missing])),
            other => other?,
        };
        let (checkpoint, mut damage) = format::salvage(&file)?;
        damage.extend(unreadable.damage(&path));
        Ok((checkpoint, damage))
    }

    /// Makes this the durable checkpoint of `dir`. `new_files` are those that it is the first to
    /// name; their contents are synced already.
    ///
    /// If a rename or a sync fails, either checkpoint may be the one that survives.
    pub(crate) fn publish(&self, env: &Env, dir: &Path, mut new_files: NewFiles) -> Result<()> {
        new_files.sync_names()?;

        let temporary = dir.join(CHECKPOINT_TEMPORARY);
        let file = match NamedFile::create(env, &temporary) {
            Err(error) if error.io_kind() == Some(std::io::ErrorKind::AlreadyExists) => {
                // After a crash this name may be a second link to the live checkpoint.
                env.mark("checkpoint.leftover_temporary");
                file::remove(env, &temporary)?;
                NamedFile::create(env, &temporary)?
            }
            other => other?,
        };
        new_files.add(temporary.clone());
        file.write(&format::encode(self), 0)?;
        file.sync_data()?;
        drop(file);

        new_files.keep();
        let renamed = env.fs().rename(&temporary, &dir.join(CHECKPOINT));
        renamed.map_err(|error| Error::io(IoAction::Rename, &temporary, None, error))?;
        file::sync_dir(env, dir)
    }

    /// The directories that it records, for a database in `dir`.
    pub(crate) fn layout(&self, dir: &Path) -> Layout {
        let own = |path: &Option<String>| path.as_ref().map_or(dir.to_owned(), PathBuf::from);
        Layout {
            dir: dir.to_owned(),
            log_dir: own(&self.log_dir),
            cold_dir: own(&self.cold_dir),
        }
    }

    /// Every log and segment that it names.
    pub(crate) fn files(&self, layout: &Layout) -> Vec<PathBuf> {
        let logs = self
            .logs
            .iter()
            .map(|log| log.id)
            .chain(self.spare.map(|spare| spare.id));
        let segments = self
            .segments
            .iter()
            .map(|live| (live.meta.id, live.in_cold_dir));
        let segments = segments.chain(self.range_deletes.iter().map(|meta| (meta.id, false)));
        logs.map(|id| layout.log(id))
            .chain(segments.map(|(id, cold)| layout.segment(id, cold)))
            .collect()
    }
}
