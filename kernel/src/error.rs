//! The one error type. A message says what failed, where, and what to do next.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::ids::LogOffset;

/// What every fallible call returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The filesystem refused or failed a call.
    #[error("could not {action} {}{}: {error}; {}", path.display(), at(*offset), io_advice(error))]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: IoAction,
        /// On which file or directory.
        path: PathBuf,
        /// Where in the file, for a read or a write.
        offset: Option<u64>,
        /// What the filesystem said.
        error: Arc<io::Error>,
    },

    /// A file that the database needs is missing, or does not hold what was written to it.
    #[error(
        "{} is damaged at offset {offset}: {reason}; restore a backup, or salvage the rest with `stormkeel repair`",
        path.display()
    )]
    #[non_exhaustive]
    Corruption {
        /// The damaged file.
        path: PathBuf,
        /// Where the damaged part begins.
        offset: u64,
        /// What is wrong with it.
        reason: String,
    },

    /// A later release wrote this file.
    #[error(
        "{} has a newer format (version {version}, feature flags {flags:#x}) than this release reads; upgrade stormkeel",
        path.display()
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// The version that it states.
        version: u32,
        /// The features that it requires.
        flags: u32,
    },

    /// Another writer has the database open.
    #[error("{} is locked by {holder}; close that writer, or open read-only", path.display())]
    #[non_exhaustive]
    Locked {
        /// The locked directory.
        path: PathBuf,
        /// Who holds the lock, as far as is known.
        holder: String,
    },

    /// The path names a file.
    #[error("{} is not a directory; a database needs a directory of its own", path.display())]
    #[non_exhaustive]
    NotADirectory {
        /// The path.
        path: PathBuf,
    },

    /// The directory holds files that are not this database's.
    #[error(
        "{} is not a stormkeel database and is not empty (it holds {}); choose a new or empty directory",
        path.display(),
        found.display()
    )]
    #[non_exhaustive]
    ForeignDirectory {
        /// The directory.
        path: PathBuf,
        /// One of the names in it.
        found: PathBuf,
    },

    /// There is no database here, and this call may not create one.
    #[error("there is no database at {}; check the path, or open it for writing to create one", path.display())]
    #[non_exhaustive]
    NoDatabase {
        /// Where it was looked for.
        path: PathBuf,
    },

    /// Something is past a stated limit. Nothing was written.
    #[error("the {what} is too large: {size} bytes, and the limit is {limit}; shorten or split it")]
    #[non_exhaustive]
    TooLarge {
        /// A key, a value, a batch or a name.
        what: &'static str,
        /// Its size in bytes.
        size: u64,
        /// The most that is allowed.
        limit: u64,
    },

    /// A setting or an argument makes no sense. Nothing was written.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong, and what would be right.
        reason: String,
    },

    /// The handle was opened read-only.
    #[error("the database was opened read-only; open it for writing to change it")]
    ReadOnly,

    /// An earlier failure turned the database read-only. This call wrote nothing. See
    /// [`Db::resume`](crate::Db::resume).
    #[error(
        "the database is read-only until it is resumed or reopened, after this failure: {cause}"
    )]
    #[non_exhaustive]
    Halted {
        /// The failure.
        cause: Arc<Error>,
    },

    /// The database was closed through another handle.
    #[error("the database is closed; open it again")]
    Closed,

    /// A read-only handle needs a file that the writer has since removed.
    #[error("stale: refresh this read-only handle, because the writer has removed {}", path.display())]
    #[non_exhaustive]
    Stale {
        /// The file.
        path: PathBuf,
    },

    /// Another commit changed what a transaction had read. Nothing was written.
    #[error("another commit changed what this transaction read; run it again")]
    Conflict,

    /// The keyspace is not there. Nothing was written.
    #[error("the keyspace {name:?} was dropped or never made; create it on a writable handle")]
    #[non_exhaustive]
    NoKeyspace {
        /// Its name.
        name: String,
    },

    /// The log no longer reaches back to this offset.
    #[error(
        "the change feed no longer holds offset {offset}, and now starts at {oldest}; start over from a snapshot, and keep a named cursor within the cap"
    )]
    #[non_exhaustive]
    FeedExpired {
        /// What was asked for.
        offset: LogOffset,
        /// The oldest offset that the log holds.
        oldest: LogOffset,
    },

    /// Stored bytes are intact, but are not an encoding of the type that was asked for.
    #[error("a stored {what} is not a {type_name}: {reason}; read it as the type that wrote it")]
    #[non_exhaustive]
    Decode {
        /// A key or a value.
        what: &'static str,
        /// The type that was asked for.
        type_name: &'static str,
        /// What does not fit.
        reason: String,
    },

    /// The database uses something that this build leaves out. Nothing is damaged.
    #[error("{} needs the cargo feature `{feature}`; build stormkeel with it", path.display())]
    #[non_exhaustive]
    MissingFeature {
        /// The file that calls for it.
        path: PathBuf,
        /// The feature's name.
        feature: &'static str,
    },

    /// The kernel's own work panicked, which has halted the database. A commit that gets this
    /// error, and not an [`Error::Halted`] around it, may or may not be there after a reopening.
    #[error(
        "the {task} task panicked: {message}; reopen the database to see what was committed, and report the bug"
    )]
    #[non_exhaustive]
    Panicked {
        /// The work that was cut short: `commit`, `log`, `flush`, `compaction` or `close`.
        task: &'static str,
        /// What the panic said.
        message: String,
    },
}

/// The kind of filesystem call that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoAction {
    /// Opening or mapping an existing file.
    Open,
    /// Making a file, a directory or a link.
    Create,
    /// Reading bytes, a length or a directory.
    Read,
    /// Writing bytes or a length.
    Write,
    /// Syncing a file or a directory.
    Sync,
    /// Renaming a file.
    Rename,
    /// Removing a file.
    Remove,
    /// Taking the writer's lock.
    Lock,
    /// Starting a background task.
    Spawn,
}

impl fmt::Display for IoAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            IoAction::Open => "open",
            IoAction::Create => "create",
            IoAction::Read => "read",
            IoAction::Write => "write",
            IoAction::Sync => "sync",
            IoAction::Rename => "rename",
            IoAction::Remove => "remove",
            IoAction::Lock => "lock",
            IoAction::Spawn => "start a task for",
        })
    }
}

impl Error {
    /// The failure behind an [`Error::Halted`]; any other error is its own cause.
    pub fn root_cause(&self) -> &Error {
        match self {
            Error::Halted { cause } => cause.root_cause(),
            other => other,
        }
    }

    /// Whether stored data is at fault: the root cause is an [`Error::Corruption`].
    pub fn is_damage(&self) -> bool {
        matches!(self.root_cause(), Error::Corruption { .. })
    }

    /// What the filesystem said, if the root cause is an [`Error::Io`].
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match self.root_cause() {
            Error::Io { error, .. } => Some(error.kind()),
            _ => None,
        }
    }

    /// Whether the root cause is that the disk, a quota or the database's own limit left no room.
    pub fn is_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self.io_kind(), Some(StorageFull | QuotaExceeded))
    }

    /// Whether a file could not be made or written for lack of room. No sync has failed then.
    pub(crate) fn is_write_without_room(&self) -> bool {
        use IoAction::{Create, Write};
        self.is_full()
            && matches!(
                self,
                Error::Io {
                    action: Create | Write,
                    ..
                }
            )
    }

    #[cold]
    pub(crate) fn io(
        action: IoAction,
        path: &Path,
        offset: Option<u64>,
        error: io::Error,
    ) -> Error {
        Error::Io {
            action,
            path: path.to_owned(),
            offset,
            error: Arc::new(error),
        }
    }

    #[cold]
    pub(crate) fn corruption(path: &Path, offset: u64, reason: impl Into<String>) -> Error {
        Error::Corruption {
            path: path.to_owned(),
            offset,
            reason: reason.into(),
        }
    }

    #[cold]
    pub(crate) fn missing(path: &Path) -> Error {
        Error::corruption(path, 0, "the file is missing")
    }

    #[cold]
    pub(crate) fn invalid(reason: impl Into<String>) -> Error {
        Error::Invalid {
            reason: reason.into(),
        }
    }
}

#[inline]
pub(crate) fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size > limit {
        let (size, limit) = (size as u64, limit as u64);
        return Err(Error::TooLarge { what, size, limit });
    }
    Ok(())
}

fn at(offset: Option<u64>) -> String {
    offset.map_or(String::new(), |offset| format!(" at offset {offset}"))
}

fn io_advice(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "the disk is full, so delete some data or free some space, and try again"
        }
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
            "check the permissions, or open read-only"
        }
        _ => {
            "mend the cause and try again, resuming or reopening the database if it has turned read-only"
        }
    }
}
