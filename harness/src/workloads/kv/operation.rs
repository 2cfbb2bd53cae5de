//! What a client of the key-value workload can do.
//!
//! Any sequence of operations is valid: one that names an empty slot reads the present state or
//! does nothing, and a write creates its keyspace. So the shrinker may remove whatever it likes.

use serde::{Deserialize, Deserializer, Serialize, de};
use stormkeel::MAX_NAME_BYTES;

use super::data::{Key, Keys, Space, Value};

/// The most writes that a trace may ask of one [`Operation::Bulk`].
const MAX_BULK_WRITES: u32 = 1 << 17;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Operation {
    Put {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
        value: Value,
    },
    Delete {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
    },
    Batch {
        #[serde(default, skip_serializing_if = "is_default")]
        buffered: bool,
        writes: Vec<Edit>,
    },
    Get {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
        #[serde(default, skip_serializing_if = "is_default")]
        snapshot: Option<u8>,
    },
    /// Takes `steps` entries from a new iterator, or all, and leaves it in the slot `keep`.
    Scan {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        #[serde(default, skip_serializing_if = "is_default")]
        keys: Keys,
        #[serde(default, skip_serializing_if = "is_default")]
        from: End,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
        #[serde(default, skip_serializing_if = "is_default")]
        snapshot: Option<u8>,
        #[serde(default, skip_serializing_if = "is_default")]
        keep: Option<u8>,
    },
    /// Goes on with a kept iterator.
    Advance {
        slot: u8,
        #[serde(default, skip_serializing_if = "is_default")]
        from: End,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
    },
    /// Takes a snapshot, and may read everything through it at once.
    Snapshot {
        slot: u8,
        #[serde(default, skip_serializing_if = "is_default")]
        read: bool,
        /// Whether the feed of half this slot's number starts from its offset.
        #[serde(default, skip_serializing_if = "is_default")]
        follow: bool,
    },
    /// Drops the snapshot, the iterator and the transaction in a slot.
    Release {
        slot: u8,
    },
    Keyspace {
        keyspace: Space,
    },
    DropKeyspace {
        keyspace: Space,
    },
    Keyspaces,
    /// Does `then` with the handles of dropped keyspaces, where there are any.
    Stale {
        then: Box<Operation>,
    },
    /// Deletes a range, or clears the keyspace if that is all of it.
    DeleteRange {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        #[serde(default, skip_serializing_if = "is_default")]
        keys: Keys,
    },
    /// Goes on with the transaction in a slot, or starts one. Unless it commits, it stays there.
    Transaction {
        slot: u8,
        steps: Vec<Step>,
        #[serde(default, skip_serializing_if = "is_default")]
        commit: Option<Commit>,
    },
    /// A transaction that is run again after each conflict.
    Transact {
        steps: Vec<Step>,
    },
    /// A transaction that also reads the key of `rival`, which is written during each attempt.
    Contend {
        steps: Vec<Step>,
        rival: Change,
    },
    /// Compare-and-swap. It expects what a get finds just before, or else that the key is absent.
    Swap {
        change: Change,
        #[serde(default, skip_serializing_if = "is_default")]
        expects_absent: bool,
    },
    /// Submits all the batches, and only then asks how they went.
    Tickets {
        batches: Vec<Submission>,
        #[serde(default, skip_serializing_if = "is_default")]
        wait: Wait,
    },
    /// Puts a new feed into a slot, or drops the one there if `from` is nowhere.
    Feed {
        slot: u8,
        from: Place,
    },
    /// Reads `steps` commits from the feed in a slot, or all. An empty slot gets a feed from its
    /// cursor. At the end it waits `wait_ms`, or submits `wake` and waits for that.
    Follow {
        slot: u8,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
        #[serde(default, skip_serializing_if = "is_default")]
        wait_ms: u16,
        #[serde(default, skip_serializing_if = "is_default")]
        wake: Option<Change>,
    },
    /// A batch that also moves the cursor of a slot.
    Cursor {
        slot: u8,
        to: Place,
        #[serde(default, skip_serializing_if = "is_default")]
        buffered: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        writes: Vec<Edit>,
        /// The writes that come after the move.
        #[serde(default, skip_serializing_if = "is_default")]
        later: Vec<Edit>,
    },
    /// A read-only handle in another process refreshes, and reads all or follows its feed.
    Follower {
        #[serde(default, skip_serializing_if = "is_default")]
        feed: bool,
        /// Whether the feed starts over from the snapshot of its last look, if that is durable.
        #[serde(default, skip_serializing_if = "is_default")]
        from_snapshot: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        wait_ms: u16,
    },
    /// Does `then` through typed keyspaces. A plan has this around all of its operations or around
    /// none, since a typed scan cannot read what a plain write has left.
    Typed {
        then: Box<Operation>,
    },
    /// A batch of `writes` puts, which take turns among `keys` keys.
    Bulk {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        #[serde(deserialize_with = "bulk_writes")]
        writes: u32,
        keys: u16,
        value: Value,
    },
    /// Sees to it that there are `count` empty keyspaces with names of this length.
    Crowd {
        count: u16,
        #[serde(deserialize_with = "name_bytes")]
        name_bytes: u16,
    },
    /// Sets or removes a cursor that no feed follows.
    IdleCursor {
        #[serde(deserialize_with = "name_bytes")]
        name_bytes: u16,
        #[serde(default, skip_serializing_if = "is_default")]
        remove: bool,
    },
    /// Offers input that is one byte past a limit, in one commit with `writes`.
    Oversize {
        excess: Excess,
        route: Route,
        #[serde(default, skip_serializing_if = "is_default")]
        writes: Vec<Edit>,
    },
}

impl Operation {
    /// Its writes as a buffered batch, if it is a put or a batch.
    pub(super) fn buffered(self) -> Option<Operation> {
        let writes = match self {
            Operation::Typed { then } => {
                let then = Box::new(then.buffered()?);
                return Some(Operation::Typed { then });
            }
            Operation::Put {
                keyspace,
                key,
                value,
            } => {
                let value = Some(value);
                vec![Edit::Key(Change {
                    keyspace,
                    key,
                    value,
                })]
            }
            Operation::Batch { writes, .. } => writes,
            _ => return None,
        };
        let buffered = true;
        Some(Operation::Batch { buffered, writes })
    }
}

/// What is too long.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Excess {
    Key,
    DeletedKey,
    RangeStart,
    RangeEnd,
    Value,
    CursorName,
    KeyspaceName,
}

/// How a write reaches the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Route {
    Alone,
    Batch,
    Ticket,
    Transaction,
}

/// A place in the change feed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Place {
    Oldest,
    Newest,
    /// For a feed, where its slot's cursor stands. For a cursor, where its slot's feed does.
    Kept,
    Nowhere,
}

/// One step of a transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Step {
    Write(Edit),
    Get {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        key: Key,
    },
    Scan {
        #[serde(default, skip_serializing_if = "is_default")]
        keyspace: Space,
        #[serde(default, skip_serializing_if = "is_default")]
        keys: Keys,
        #[serde(default, skip_serializing_if = "is_default")]
        from: End,
        #[serde(default, skip_serializing_if = "is_default")]
        steps: Option<u32>,
    },
}

/// How a transaction commits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Commit {
    Sync,
    Buffered,
    /// It is submitted, and its ticket is awaited.
    Ticket,
}

/// The batch of one ticket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Submission {
    #[serde(default, skip_serializing_if = "is_default")]
    pub buffered: bool,
    pub writes: Vec<Edit>,
}

/// How a client hears of its tickets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Wait {
    #[default]
    InOrder,
    LastFirst,
    /// It polls them as futures.
    Poll,
    /// It drops the last, waits for the others, and syncs.
    Drop,
    /// The waker of the first panics.
    WakerPanics,
    /// The waker of the first blocks until the others have been awaited.
    WakerBlocks,
    /// The waker of the first commits the last.
    WakerCommits,
}

/// One write of a batch or a transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "a write with a `key`, or a range delete with `keys`"
)]
pub enum Edit {
    Key(Change),
    Range(Removal),
}

impl Edit {
    pub fn keyspace(&self) -> Space {
        match self {
            Edit::Key(Change { keyspace, .. }) | Edit::Range(Removal { keyspace, .. }) => *keyspace,
        }
    }
}

/// A range delete.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyspace: Space,
    pub keys: Keys,
}

/// A write to one key. With no value, it deletes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyspace: Space,
    pub key: Key,
    #[serde(default, skip_serializing_if = "is_default")]
    pub value: Option<Value>,
}

/// Which end of an iterator is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum End {
    #[default]
    Front,
    Back,
    Both,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn bulk_writes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        count @ ..=MAX_BULK_WRITES => Ok(count),
        count => Err(de::Error::custom(format!(
            "{count} writes are past the workload's limit of {MAX_BULK_WRITES}"
        ))),
    }
}

fn name_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u16, D::Error> {
    match u16::deserialize(deserializer)? {
        bytes if usize::from(bytes) <= MAX_NAME_BYTES => Ok(bytes),
        _ => Err(de::Error::custom("a name is past the kernel's limit")),
    }
}
