//! Why the store refuses or fails a call.

use std::io;

use openraft::{AnyError, ErrorSubject, ErrorVerb, NodeId, StorageError, StorageIOError};

use crate::common::error::damage_methods;

/// What the store's own fallible calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Through openraft's traits, its message comes back in a [`StorageError`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Kernel(#[from] stormkeel::Error),

    /// An argument cannot be stored. Nothing was written.
    #[error("the {what} {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The argument, such as `group name`.
        what: &'static str,
        /// What is wrong with it.
        reason: String,
    },

    /// The database has no such group, and this handle may not make one.
    #[error("the database has no raft group {group:?}; open it for writing to make one")]
    #[non_exhaustive]
    NoGroup {
        /// Its name.
        group: String,
    },

    /// A handle from an earlier open of the group still lives.
    #[error("the raft group {group:?} is open already; drop every handle of it first")]
    #[non_exhaustive]
    AlreadyOpen {
        /// Its name.
        group: String,
    },

    /// A later release wrote the group, or sent the snapshot.
    #[error(
        "the {what} has a newer format (version {version}) than this release reads; upgrade stormkeel"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// `raft group` or `snapshot`.
        what: &'static str,
        /// The version that it states.
        version: u32,
    },

    /// The database is whole, but the group's records are missing or contradict each other.
    #[error(
        "the raft group is damaged: {reason}; replace this node with an empty one under a new id"
    )]
    #[non_exhaustive]
    Damaged {
        /// Which record, and what is wrong with it.
        reason: String,
    },

    /// A record is intact, but not of the types that the group was opened with.
    #[error(
        "a stored {what} does not decode: {reason}; open the group with the types that wrote it"
    )]
    #[non_exhaustive]
    Decode {
        /// The record, such as `vote` or `log entry`.
        what: &'static str,
        /// What does not fit.
        reason: String,
    },

    /// What arrived is not a whole snapshot. The state is unchanged.
    #[error("the snapshot is refused: {reason}; send it again from its start")]
    #[non_exhaustive]
    BadSnapshot {
        /// What is wrong with it.
        reason: String,
    },

    /// The state machine's function returned an error. The entry is not applied.
    #[error("the state machine failed at log index {index}: {reason}")]
    #[non_exhaustive]
    Apply {
        /// The entry's index.
        index: u64,
        /// The function's error.
        reason: String,
    },

    /// A task of the store could not start, or has panicked.
    #[error("a task of the raft store {reason}; open the group again")]
    #[non_exhaustive]
    Task {
        /// What became of it.
        reason: String,
    },
}

impl Error {
    damage_methods!();

    #[cold]
    pub(super) fn bad_snapshot(reason: impl Into<String>) -> Error {
        let reason = reason.into();
        Error::BadSnapshot { reason }
    }

    pub(super) fn into_io(self) -> io::Error {
        let kind = match &self {
            Error::Kernel(error) => error.io_kind().unwrap_or(io::ErrorKind::Other),
            Error::BadSnapshot { .. } | Error::NewerFormat { .. } => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, self)
    }
}

/// Turns an error into openraft's, which says what was being done.
pub(super) fn during<N: NodeId>(
    verb: ErrorVerb,
    subject: ErrorSubject<N>,
) -> impl FnOnce(Error) -> StorageError<N> {
    move |error| StorageIOError::new(subject, verb, AnyError::new(&error)).into()
}
