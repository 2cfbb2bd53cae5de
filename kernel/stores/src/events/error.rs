//! The store's one error type.

use crate::common::error::damage_methods;

/// What every fallible call of the event store returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Apart from some [`Kernel`](Error::Kernel) errors, nothing was written.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database failed.
    #[error(transparent)]
    Kernel(#[from] stormkeel::Error),

    /// A statement breaks the grammar. The message shows the line, with a mark under the place.
    #[error("line {line}, column {column}: {reason}\n{excerpt}")]
    #[non_exhaustive]
    Syntax {
        /// The line, from 1.
        line: usize,
        /// The character within it, from 1.
        column: usize,
        /// What was expected there.
        reason: String,
        /// The text around the place, and below it the mark.
        excerpt: String,
    },

    /// No event type has this name.
    #[error("there is no event type {name:?}; {}", listed("types", known))]
    #[non_exhaustive]
    UnknownType {
        /// The name.
        name: String,
        /// The types that there are.
        known: Vec<String>,
    },

    /// An event or a query names a field that its type does not have.
    #[error("{event_type} has no field {name:?}; {}", listed("fields", known))]
    #[non_exhaustive]
    UnknownField {
        /// The type.
        event_type: String,
        /// The name.
        name: String,
        /// The fields that it has.
        known: Vec<String>,
    },

    /// No remembered query has this name.
    #[error("no query is remembered as {name:?}; LIST REMEMBERED shows those that are")]
    #[non_exhaustive]
    NotRemembered {
        /// The name.
        name: String,
    },

    /// A value does not suit its field.
    #[error("the field {field:?} {reason}")]
    #[non_exhaustive]
    BadValue {
        /// The field.
        field: String,
        /// What it takes, and what it was given.
        reason: String,
    },

    /// A schema, a query, a setting or a snapshot makes no sense, or is past a limit.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong, and what would be right.
        reason: String,
    },

    /// This database already has an event store open for writing.
    #[error("the event store is already open for writing on this database; clone that handle")]
    AlreadyOpen,

    /// A later release wrote the store or the snapshot.
    #[error(
        "the events have a newer format (version {version}) than this release reads; upgrade stormkeel"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The version that they state.
        version: u32,
    },

    /// A record of the store is missing or makes no sense, as after a repair that gave up keys.
    #[error("the event store is damaged: {reason}; restore a backup or a snapshot")]
    #[non_exhaustive]
    Damaged {
        /// What is wrong.
        reason: String,
    },
}

impl Error {
    damage_methods!();

    pub(super) fn invalid(reason: impl Into<String>) -> Error {
        let reason = reason.into();
        Error::Invalid { reason }
    }

    pub(super) fn newer_format(version: u64) -> Error {
        let version = version.try_into().unwrap_or(u32::MAX);
        Error::NewerFormat { version }
    }

    pub(super) fn bad_value(field: &str, reason: impl Into<String>) -> Error {
        let (field, reason) = (field.to_owned(), reason.into());
        Error::BadValue { field, reason }
    }
}

/// Stored bytes break their layout. It carries nothing, so that decoding loops stay cheap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Malformed;

impl From<Malformed> for Error {
    fn from(_: Malformed) -> Error {
        Error::damaged("a stored record does not have the layout that its key calls for")
    }
}

fn listed(what: &str, names: &[String]) -> String {
    const SHOWN: usize = 40;
    match names.len() {
        0 => format!("no {what} are defined"),
        1..=SHOWN => format!("the {what} are {}", names.join(", ")),
        _ => format!("the {what} begin with {}", names[..SHOWN].join(", ")),
    }
}

/// The start of a user's text, for a message.
pub(super) fn shortened(mut text: String) -> String {
    if let Some((end, _)) = text.char_indices().nth(80) {
        text.replace_range(end.., "...");
    }
    text
}
