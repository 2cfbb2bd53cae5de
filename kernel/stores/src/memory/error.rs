//! What can go wrong in the memory store.

use super::{Id, MAX_DIMENSION, MAX_LABEL_BYTES, MAX_METADATA_DEPTH};
use crate::common::error::damage_methods;
use crate::common::retry::StoreError;

/// What every fallible call returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The kernel failed.
    #[error(transparent)]
    Kernel(#[from] stormkeel::Error),

    /// A write or a query is not acceptable. Nothing was written.
    #[error("{cause}")]
    #[non_exhaustive]
    Refused {
        /// Which step of a batch, counted from 0. It is 0 for a call that takes no batch.
        step: usize,
        /// What is wrong with it.
        cause: Refusal,
    },

    /// A setting is out of range, or is not the one that the store was created with.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong, and what would be right.
        reason: String,
    },

    /// The store's records are unreadable or contradict each other, as they may after a repair.
    #[error(
        "the memory store is damaged: {reason}; restore a backup, or keep what is left with `stormkeel memory reindex`"
    )]
    #[non_exhaustive]
    Damaged {
        /// What was found.
        reason: String,
    },

    /// A later release wrote this store.
    #[error(
        "the memory store has a newer format (version {version}) than this release reads; upgrade stormkeel"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The version that it states.
        version: u32,
    },
}

/// What is wrong with a write or a query.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// An embedding is not as long as the store's.
    #[error("the embedding has dimension {found}, and the store has dimension {expected}")]
    #[non_exhaustive]
    WrongDimension {
        /// The store's dimension.
        expected: usize,
        /// The embedding's.
        found: usize,
    },

    /// An embedding is empty, or longer than [`MAX_DIMENSION`].
    #[error("the embedding has dimension {0}, and it must be from 1 to {MAX_DIMENSION}")]
    DimensionOutOfRange(usize),

    /// An embedding holds a NaN or an infinity.
    #[error("the embedding has {value} at index {index}, and every number must be finite")]
    #[non_exhaustive]
    NotFinite {
        /// Where, counted from 0.
        index: usize,
        /// What is there.
        value: f32,
    },

    /// An embedding is all zeros, and the metric is cosine.
    #[error("the embedding is a zero vector, which has no direction for cosine to compare")]
    ZeroVector,

    /// A confidence is not from 0 to 1.
    #[error("the confidence is {0}, and must be from 0 to 1")]
    Confidence(f32),

    /// An edge's weight is a NaN or an infinity.
    #[error("the edge's weight is {0}, and must be finite")]
    Weight(f32),

    /// A relation or a status is longer than [`MAX_LABEL_BYTES`].
    #[error("the {what} has {bytes} bytes, and the limit is {MAX_LABEL_BYTES}")]
    #[non_exhaustive]
    LabelTooLong {
        /// `relation` or `status`.
        what: &'static str,
        /// Its length.
        bytes: usize,
    },

    /// A metadata value nests deeper than [`MAX_METADATA_DEPTH`].
    #[error("the metadata nests more than {MAX_METADATA_DEPTH} levels deep")]
    MetadataTooDeep,

    /// An insert names an id that is taken.
    #[error("there is already an entry {0}")]
    AlreadyExists(Id),

    /// The entry that a call is about is not there.
    #[error("there is no entry {0}")]
    NoSuchEntry(Id),

    /// One end of an edge is not there.
    #[error("an edge needs an entry at both ends, and there is no entry {0}")]
    EdgeToNothing(Id),

    /// An update does not say which entry it is for.
    #[error("an update needs the id of its entry")]
    NoId,

    /// The entry that a search starts from has no embedding.
    #[error("the entry {0} has no embedding to compare others with")]
    NoEmbedding(Id),
}

impl From<Refusal> for Error {
    fn from(cause: Refusal) -> Error {
        Error::Refused { step: 0, cause }
    }
}

impl Error {
    damage_methods!();
}

impl StoreError for Error {
    fn is_conflict(&self) -> bool {
        matches!(self, Error::Kernel(stormkeel::Error::Conflict))
    }
}
