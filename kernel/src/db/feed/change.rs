//! What the change feed delivers.

use std::fmt;

use crate::db::keys::{Prefix, tag};
use crate::entry::{Entry, Kind};
use crate::ids::{LogOffset, Seq};
use crate::wal::{Commit, Writes};

/// Stands for one keyspace for good: one that is dropped and made again gets another.
/// See [`Keyspace::id`](crate::Keyspace::id).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyspaceId(u32);

impl KeyspaceId {
    pub(crate) fn of(prefix: Prefix) -> KeyspaceId {
        KeyspaceId(prefix.id())
    }

    /// As a plain number.
    pub const fn get(self) -> u32 {
        self.0
    }
}

/// One write of a [`FeedCommit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<'a> {
    /// A key got a value.
    #[non_exhaustive]
    Put {
        /// Where.
        keyspace: KeyspaceId,
        /// The key.
        key: &'a [u8],
        /// Its new value.
        value: &'a [u8],
    },
    /// A key was removed, if it was there.
    #[non_exhaustive]
    Delete {
        /// Where.
        keyspace: KeyspaceId,
        /// The key.
        key: &'a [u8],
    },
    /// A range of keys was removed. Clearing or dropping a keyspace removes all of its keys.
    #[non_exhaustive]
    DeleteRange {
        /// Where.
        keyspace: KeyspaceId,
        /// The first key of the range.
        start: &'a [u8],
        /// The first key past the range, if there is one.
        end: Option<&'a [u8]>,
    },
    /// A keyspace was made.
    #[non_exhaustive]
    CreateKeyspace {
        /// Its id.
        keyspace: KeyspaceId,
        /// Its name.
        name: &'a str,
    },
    /// A keyspace was dropped.
    #[non_exhaustive]
    DropKeyspace {
        /// The name that it had.
        name: &'a str,
    },
}

impl<'a> Change<'a> {
    /// `None` for the kernel's bookkeeping, which cursors are part of.
    fn of(entry: Entry<'a>) -> Option<Change<'a>> {
        let (prefix, key) = Prefix::split(entry.key)?;
        if prefix == Prefix::SYSTEM {
            let name = str::from_utf8(key.strip_prefix(&[tag::KEYSPACE])?).ok()?;
            return Some(match entry.value.try_into() {
                Ok(id) => Change::CreateKeyspace {
                    keyspace: KeyspaceId(u32::from_le_bytes(id)),
                    name,
                },
                Err(_) => Change::DropKeyspace { name },
            });
        }
        let keyspace = KeyspaceId::of(prefix);
        Some(match entry.kind {
            Kind::Put => Change::Put {
                keyspace,
                key,
                value: entry.value,
            },
            Kind::Delete => Change::Delete { keyspace, key },
            Kind::DeleteRange => Change::DeleteRange {
                keyspace,
                start: key,
                end: entry.value.strip_prefix(&*prefix),
            },
        })
    }
}

/// One durable commit, from a [`Feed`](crate::Feed).
#[derive(Clone)]
pub struct FeedCommit {
    writes: Writes,
    seq: Seq,
    offset: LogOffset,
}

impl FeedCommit {
    /// `None` if the commit has nothing to deliver.
    pub(crate) fn new(commit: &Commit<'_>, offset: LogOffset) -> Option<FeedCommit> {
        commit.entries().find_map(Change::of)?;
        Some(FeedCommit {
            writes: commit.to_writes(),
            seq: commit.last_seq,
            offset,
        })
    }

    /// As in the commit's [`Receipt`](crate::Receipt).
    pub fn seq(&self) -> Seq {
        self.seq
    }

    /// The log offset just past it: where a feed or a cursor goes on from once it is dealt with.
    pub fn offset(&self) -> LogOffset {
        self.offset
    }

    /// Its writes, in order.
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.writes.entries().filter_map(Change::of)
    }
}

impl fmt::Debug for FeedCommit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedCommit")
            .field("seq", &self.seq)
            .field("offset", &self.offset)
            .field("changes", &self.changes().collect::<Vec<_>>())
            .finish()
    }
}
