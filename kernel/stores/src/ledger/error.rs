//! Why the ledger refuses or fails a call.

use super::{AgentId, Hash, Quota};
use crate::common::error::damage_methods;
use crate::common::retry::StoreError;

/// What every fallible call of the ledger returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A write that fails with anything but [`Kernel`](Error::Kernel) wrote nothing.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Kernel(#[from] stormkeel::Error),

    /// A field is out of its range, or bytes are not what they should encode.
    #[error("the {what} {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The field, such as `weight` or `subject`.
        what: &'static str,
        /// What is wrong with it.
        reason: String,
    },

    /// The agent that a record names did not sign that record.
    #[error(
        "bad signature: agent {agent} did not sign the {kind} {hash}; it was changed after signing, or signed with another key"
    )]
    #[non_exhaustive]
    BadSignature {
        /// `assertion` or `vote`.
        kind: &'static str,
        /// The record's address.
        hash: Hash,
        /// The agent that it names.
        agent: AgentId,
    },

    /// A vote is on nothing.
    #[error("there is no assertion {hash} to vote on; submit the assertion first")]
    #[non_exhaustive]
    UnknownAssertion {
        /// What the vote names.
        hash: Hash,
    },

    /// An assertion or an epoch names an epoch that was never added.
    #[error("there is no epoch {name:?}; add the epoch first")]
    #[non_exhaustive]
    UnknownEpoch {
        /// Its name.
        name: String,
    },

    /// Another epoch has this name.
    #[error(
        "the epoch {name:?} exists with another time or predecessor, and an epoch never changes; add one that supersedes it"
    )]
    #[non_exhaustive]
    EpochExists {
        /// The name.
        name: String,
    },

    /// A query names a trust pack that is not there.
    #[error("there is no trust pack {name:?}")]
    #[non_exhaustive]
    UnknownPack {
        /// Its name.
        name: String,
    },

    /// An agent has submitted all that its quota allows.
    #[error("agent {agent} has spent its quota of {quota}")]
    #[non_exhaustive]
    QuotaSpent {
        /// The agent.
        agent: AgentId,
        /// Its quota.
        quota: Quota,
    },

    /// One entry of a [`Submission`](super::Submission) is refused, and so are all.
    #[error("entry {index} of the submission is refused: {cause}")]
    #[non_exhaustive]
    Entry {
        /// Its place, counted from 0.
        index: usize,
        /// Why.
        cause: Box<Error>,
    },

    /// The database has no ledger, and this handle may not make one.
    #[error("the database has no ledger; the first write to a ledger makes one")]
    NoLedger,

    /// The database has a [`Ledger`](super::Ledger) already, and there can be one indexer alone.
    #[error("the ledger of this database is open already; clone that handle")]
    AlreadyOpen,

    /// A later release wrote the ledger.
    #[error(
        "the ledger has a newer format (version {version}) than this release reads; upgrade stormkeel"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The version that it states.
        version: u32,
    },

    /// The database is whole, but an entry in it is not what the ledger wrote.
    #[error(
        "the ledger is damaged: {reason}; rebuild the indexes, or restore a backup if a record is at fault"
    )]
    #[non_exhaustive]
    Damaged {
        /// Which entry, and what is wrong with it.
        reason: String,
    },

    /// The indexer could not start, or has panicked.
    #[error("the indexer is not running ({reason}); open the ledger again")]
    #[non_exhaustive]
    NoIndexer {
        /// What became of it.
        reason: String,
    },
}

impl Error {
    damage_methods!();

    #[cold]
    pub(super) fn invalid(what: &'static str, reason: impl Into<String>) -> Error {
        let reason = reason.into();
        Error::Invalid { what, reason }
    }
}

impl StoreError for Error {
    fn is_conflict(&self) -> bool {
        matches!(self, Error::Kernel(stormkeel::Error::Conflict))
    }
}
