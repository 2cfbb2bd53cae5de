//! Why the harness could not run. A broken invariant is a finding, and no error.

use std::io;
use std::path::PathBuf;

/// What the harness's fallible calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a campaign or a replay could not run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A trace could not be read or saved.
    #[error("could not {action} {}: {error}", path.display())]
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
    BadTrace {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },

    /// A folder that was to be replayed has nothing to replay.
    #[error("{} holds no *.json trace", .0.display())]
    NoTraces(PathBuf),

    /// A file or directory holds no campaign's summary that this release can read.
    #[error("cannot report on {}: {reason}", path.display())]
    BadSummary {
        /// The file or directory.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },

    /// The workload has no [`restart`](crate::workload::Workload::restart).
    #[error("this workload cannot be swept: it has no operations that end and start a process")]
    NoSweep,

    /// No invariant broke, but none could have.
    #[error("nothing was checked: {0}")]
    NothingChecked(String),

    /// A thread could not be started.
    #[error("could not start a thread: {0}; try fewer jobs")]
    Spawn(io::Error),
}

/// Text that names no [`Sabotage`](crate::Sabotage) or [`FaultSet`](crate::FaultSet). The message
/// lists the names that there are.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{word:?} is no {kind}; choose from {choices}")]
pub struct ParseError {
    word: String,
    kind: &'static str,
    choices: String,
}

impl ParseError {
    pub(crate) fn new(word: &str, kind: &'static str, choices: String) -> ParseError {
        ParseError {
            word: word.to_owned(),
            kind,
            choices,
        }
    }
}
