//! The write-ahead log: numbered files under one global offset.
//!
//! Invariant: a log is synced to its end before its successor starts, and nothing is appended to
//! a log after a crash. So only the last log can have a torn tail.
//!
//! An offset is *vouched for* when something on disk says that the log was synced up to it: the
//! checkpoint, the header of the next log, or a later record, since each record holds the synced
//! offset at the time of its writing. Recovery tells corruption from a torn tail by that.

mod commit;
mod header;
mod reader;
mod record;
mod replay;
mod salvage;
mod survey;
mod verdict;
mod writer;

pub(crate) use commit::{Commit, Writes};
pub(crate) use reader::{Reader, Record, Step};
pub(crate) use record::{BLOCK_BYTES, RecordKind};
pub(crate) use replay::{Chain, Tail};
pub(crate) use salvage::{Extent, Found, SpareFate};
pub(crate) use writer::{Tuning, Writer};

use crate::ids::{LogId, LogOffset, Salt};

/// A log that has started. It ends where its successor starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Log {
    pub id: LogId,
    pub salt: Salt,
    pub start: LogOffset,
}

/// An empty file that a checkpoint lists as the next log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spare {
    pub id: LogId,
    pub salt: Salt,
}

impl Spare {
    pub(crate) fn starting_at(self, start: LogOffset) -> Log {
        let Spare { id, salt } = self;
        Log { id, salt, start }
    }
}

impl Log {
    /// Where `offset` lies in the file. The first block is the header's, and the others line up
    /// with the global offset, so a record that is copied to another file is split into the
    /// same fragments there.
    pub(crate) fn position(&self, offset: LogOffset) -> u64 {
        debug_assert!(offset >= self.start, "the offset is in an earlier log");
        BLOCK_BYTES + self.start.0 % BLOCK_BYTES + (offset.0 - self.start.0)
    }
}

#[cfg(test)]
mod tests;
