//! The batch that a state machine's function fills.

use std::fmt;
use std::ops::Bound;

use stormkeel::{Bytes, KeyRange, Keyspace, Transaction, TransactionIter};

use super::Result;

/// What a state machine's function may fail with. Any error stops the node, and the same entry is
/// tried at its next start. So a command that is merely wrong gets a response that says so.
pub type ApplyError = Box<dyn std::error::Error + Send + Sync>;

/// A kernel batch on a group's state, which commits together with the applied position.
///
/// Reads see every earlier entry, and this one's writes so far. A write past the kernel's limits
/// fails the batch, which stops the node as an [`ApplyError`] does.
pub struct Changes {
    transaction: Transaction,
    state: Keyspace,
    pub(super) index: u64,
    /// Roughly what the writes take up.
    pub(super) bytes: usize,
}

impl Changes {
    pub(super) fn new(state: Keyspace) -> Changes {
        Changes {
            transaction: state.db().transaction(),
            state,
            index: 0,
            bytes: 0,
        }
    }

    /// The log index of the entry that is being applied.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> stormkeel::Result<Option<Bytes>> {
        self.transaction.get(&self.state, key)
    }

    /// The entries in a range of keys.
    pub fn range(&self, range: impl KeyRange) -> TransactionIter<'_> {
        self.transaction.range(&self.state, range)
    }

    /// The entries whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> TransactionIter<'_> {
        self.transaction.prefix(&self.state, prefix)
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.count(key.as_ref().len() + value.as_ref().len());
        self.transaction.put(&self.state, key, value);
    }

    /// Removes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.count(key.as_ref().len());
        self.transaction.delete(&self.state, key);
    }

    /// Removes every key in a range.
    pub fn delete_range(&mut self, range: impl KeyRange) {
        for bound in <[_; 2]>::from(range.bounds()) {
            if let Bound::Included(key) | Bound::Excluded(key) = bound {
                self.count(key.len());
            }
        }
        self.transaction.delete_range(&self.state, range);
    }

    /// Commits durably, with one more record in another keyspace.
    pub(super) fn commit_with(mut self, other: &Keyspace, key: &str, value: &[u8]) -> Result<()> {
        self.transaction.put(other, key, value);
        self.transaction.commit()?;
        Ok(())
    }

    fn count(&mut self, bytes: usize) {
        self.bytes += bytes + size_of::<(Vec<u8>, Bytes)>();
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes")
            .field("index", &self.index)
            .finish_non_exhaustive()
    }
}
