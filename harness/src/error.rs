//! Why the harness could not run. A broken invariant is a finding, and no error.

use std::io;
use std::path::PathBuf;

/// What the harness's fallible calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a campaign or a replay could not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A trace could not be read or saved.
    #[error("could not {action} {}: {error}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// On which file or directory.
        path: PathBuf,
        /// What the filesystem said.
        error: io::Error,
    },

    /// A file is not a trace that this release can run.
    #[error("{} is not a usable trace: {reason}", path.display())]
    #[non_exhaustive]
    BadTrace {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },

    /// A file or directory holds no campaign's summary that this release can read.
    #[error("cannot report on {}: {reason}", path.display())]
    #[non_exhaustive]
    BadSummary {
        /// The file or directory.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },

    /// The workload has no [`restart`](crate::Workload::restart).
    #[error("this workload cannot be swept: it has no operations that end and start a process")]
    NoSweep,

    /// A thread could not be started.
    #[error("could not start a thread: {0}; try fewer jobs")]
    Spawn(io::Error),
}
