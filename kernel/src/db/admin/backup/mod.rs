//! Online backups: as a database in a directory of its own, or as one of many in a directory
//! where they share their files.
//!
//! Invariant: the source is only read, so no failure here can halt it.

mod capture;
mod destination;
mod immutable;
mod incremental;
mod standalone;

use std::fmt;
use std::path::{Path, PathBuf};

pub use incremental::{BackupCheck, BackupDamage, BackupInfo, BackupListing, Backups, PruneReport};

use super::{Damage, Source};
use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::ids::Seq;

/// How [`Db::backup_with`](crate::Db::backup_with) goes about it.
#[derive(Clone, Debug)]
#[must_use]
pub struct BackupOptions {
    verify: bool,
    incremental: bool,
}

impl BackupOptions {
    /// What [`Db::backup`](crate::Db::backup) does: a verified database in a directory of its own.
    pub fn new() -> BackupOptions {
        BackupOptions {
            verify: true,
            incremental: false,
        }
    }

    /// Whether to read back every file of the backup before it counts. The default is `true`.
    ///
    /// Without it, a segment that is linked or that an earlier backup has stored is not read, so
    /// the backup may share its damage. What is copied is checked on the way in either case.
    pub fn verify(mut self, verify: bool) -> BackupOptions {
        self.verify = verify;
        self
    }

    /// Whether to add the backup to a directory of [`Backups`], and copy only the segments that
    /// are not there yet. The default is `false`.
    pub fn incremental(mut self, incremental: bool) -> BackupOptions {
        self.incremental = incremental;
        self
    }
}

impl Default for BackupOptions {
    fn default() -> BackupOptions {
        BackupOptions::new()
    }
}

/// What [`Db::backup`](crate::Db::backup) made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// The backup holds every commit up to this one, and no other.
    pub last_seq: Seq,
    /// The segments that it shares with the source, as hard links.
    pub linked_files: u64,
    /// Their size.
    pub linked_bytes: u64,
    /// The logs, and the segments that were neither linked nor there already.
    pub copied_files: u64,
    /// The size of those segments and of the logs' records.
    pub copied_bytes: u64,
    /// The number of an incremental backup among the [`Backups`] of its directory.
    pub id: Option<u64>,
    /// The segments that earlier backups had stored already.
    pub reused_files: u64,
    /// Their size.
    pub reused_bytes: u64,
    /// Damage to files that earlier backups had stored. Each was copied again, which mends those
    /// backups too.
    pub mended: Vec<Damage>,
}

impl fmt::Display for BackupReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "backed up through sequence number {}", self.last_seq)?;
        match self.id {
            None => write!(
                f,
                ": linked {} files ({} bytes)",
                self.linked_files, self.linked_bytes
            ),
            Some(id) => write!(
                f,
                " as backup {id}: reused {} files ({} bytes)",
                self.reused_files, self.reused_bytes
            ),
        }?;
        let (files, bytes) = (self.copied_files, self.copied_bytes);
        write!(f, ", copied {files} ({bytes} bytes)")
    }
}

pub(crate) fn backup(
    source: Source<'_>,
    dest: &Path,
    options: &BackupOptions,
) -> Result<BackupReport> {
    source.context.health.check_open()?;
    let _span = tracing::info_span!("backup", dest = %dest.display()).entered();
    let dest = absolute(&source.context.env, dest)?;
    match options.incremental {
        true => incremental::add(source, &dest, options.verify),
        false => standalone::make(source, &dest, options.verify),
    }
}

fn absolute(env: &Env, path: &Path) -> Result<PathBuf> {
    let absolute = env.fs().absolute(path);
    absolute.map_err(|error| Error::io(IoAction::Open, path, None, error))
}
