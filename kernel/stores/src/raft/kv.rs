//! A key-value state machine, ready for [`Store::open`](super::Store::open).

use serde::{Deserialize, Serialize};
use stormkeel::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::{ApplyError, Changes, SnapshotStream};

openraft::declare_raft_types!(
    /// [`Command`] and [`Response`], with openraft's defaults: `u64` ids, `BasicNode` and tokio.
    pub Types:
        D = Command,
        R = Response,
        SnapshotData = SnapshotStream,
);

/// A change to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Command {
    /// From [`Command::put`].
    #[non_exhaustive]
    Put {
        /// The key.
        #[serde(with = "serde_bytes")]
        key: Vec<u8>,
        /// Its new value.
        #[serde(with = "serde_bytes")]
        value: Vec<u8>,
    },
    /// From [`Command::delete`].
    #[non_exhaustive]
    Delete {
        /// The key.
        #[serde(with = "serde_bytes")]
        key: Vec<u8>,
    },
    /// From [`Command::compare_and_swap`].
    #[non_exhaustive]
    CompareAndSwap {
        /// The key.
        #[serde(with = "serde_bytes")]
        key: Vec<u8>,
        /// What it must hold.
        #[serde(with = "serde_bytes")]
        expected: Option<Vec<u8>>,
        /// What it then gets.
        #[serde(with = "serde_bytes")]
        new: Option<Vec<u8>>,
    },
}

impl Command {
    /// Sets the value of `key`.
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Command {
        let (key, value) = (key.as_ref().to_vec(), value.as_ref().to_vec());
        Command::Put { key, value }
    }

    /// Removes `key`. It need not exist.
    pub fn delete(key: impl AsRef<[u8]>) -> Command {
        let key = key.as_ref().to_vec();
        Command::Delete { key }
    }

    /// Changes `key` to `new` if its value is `expected`. `None` stands for absent.
    pub fn compare_and_swap(
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Command {
        Command::CompareAndSwap {
            key: key.as_ref().to_vec(),
            expected: expected.map(<[u8]>::to_vec),
            new: new.map(<[u8]>::to_vec),
        }
    }
}

/// What became of a [`Command`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Response {
    /// It took effect.
    #[default]
    Done,
    /// The key did not have the expected value, and is unchanged.
    #[non_exhaustive]
    Mismatch {
        /// What it holds.
        #[serde(with = "serde_bytes")]
        current: Option<Vec<u8>>,
    },
    /// The key or the value is past the kernel's limit, and nothing is changed.
    #[non_exhaustive]
    Refused {
        /// Which, and by how much.
        reason: String,
    },
}

/// The state machine. Keys and values are stored as they are, for a [`Reader`](super::Reader).
pub fn apply(command: Command, changes: &mut Changes) -> Result<Response, ApplyError> {
    let (key, condition, new) = match command {
        Command::Put { key, value } => (key, None, Some(value)),
        Command::Delete { key } => (key, None, None),
        Command::CompareAndSwap { key, expected, new } => (key, Some(expected), new),
    };
    let sizes = [
        ("key", key.len(), MAX_KEY_BYTES),
        ("value", new.as_ref().map_or(0, Vec::len), MAX_VALUE_BYTES),
    ];
    if let Some((what, size, limit)) = sizes.iter().find(|(_, size, limit)| size > limit) {
        let reason = format!("the {what} is too large: {size} bytes, and the limit is {limit}");
        return Ok(Response::Refused { reason });
    }
    if let Some(expected) = condition {
        let current = changes.get(&key)?.map(Vec::from);
        if current != expected {
            return Ok(Response::Mismatch { current });
        }
    }
    match new {
        Some(value) => changes.put(key, value),
        None => changes.delete(key),
    }
    Ok(Response::Done)
}
