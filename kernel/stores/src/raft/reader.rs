//! Reads of a group's state, beside openraft.

use std::fmt;
use std::sync::Arc;

use stormkeel::{Bytes, Iter, KeyRange, Keyspace, Snapshot};

use super::generations::Generations;

/// Reads this node's copy of a group's state. Clones are cheap, and can be used from any thread.
///
/// The copy may lag. For a linearizable read, await `Raft::ensure_linearizable` first.
#[derive(Clone)]
pub struct Reader(pub(super) Arc<Generations>);

impl Reader {
    /// The state as it is now.
    pub fn view(&self) -> View {
        self.0.view()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}

/// A group's state after some whole entry, from [`Reader::view`]. Neither later entries nor a
/// snapshot change it. Its reads are the kernel's: they may wait for the disk, but not for a sync.
#[derive(Clone, Debug)]
pub struct View {
    snapshot: Snapshot,
    state: Keyspace,
}

impl View {
    pub(super) fn new(snapshot: Snapshot, state: Keyspace) -> View {
        View { snapshot, state }
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> stormkeel::Result<Option<Bytes>> {
        self.snapshot.get(&self.state, key)
    }

    /// Every entry.
    pub fn iter(&self) -> Iter {
        self.snapshot.iter(&self.state)
    }

    /// The entries in a range of keys.
    pub fn range(&self, range: impl KeyRange) -> Iter {
        self.snapshot.range(&self.state, range)
    }

    /// The entries whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.snapshot.prefix(&self.state, prefix)
    }
}
