//! The sequence numbers of the live snapshots, whose entries flushes and compactions must keep.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Version, VersionSet};
use crate::env::{Env, Mutex};
use crate::ids::Seq;

/// How many snapshots stand at each sequence number.
pub(crate) struct Snapshots(Mutex<BTreeMap<Seq, usize>>);

impl Snapshots {
    pub(super) fn new(env: &Env) -> Snapshots {
        Snapshots(Mutex::new(env, "snapshots", BTreeMap::new()))
    }

    /// The number is read under the lock. So a merge that did not find it in the list has only
    /// older entries, and keeps the newest of those.
    pub(crate) fn register(&self, version: &Version) -> Seq {
        let mut counts = self.0.lock();
        let seq = version.visible();
        *counts.entry(seq).or_default() += 1;
        seq
    }

    pub(crate) fn release(&self, seq: Seq) {
        let mut counts = self.0.lock();
        let count = counts.get_mut(&seq).expect("a snapshot is registered");
        *count -= 1;
        if *count == 0 {
            counts.remove(&seq);
        }
    }

    /// Ascending.
    pub(crate) fn list(&self) -> Vec<Seq> {
        self.0.lock().keys().copied().collect()
    }

    pub(crate) fn oldest(&self) -> Seq {
        self.0.lock().keys().next().copied().unwrap_or(Seq::MAX)
    }
}

/// Keeps what a snapshot shows, as the snapshot does. It is no handle, so the leader may drop it.
pub(crate) struct SnapshotPin {
    versions: Arc<VersionSet>,
    seq: Seq,
}

impl SnapshotPin {
    /// A snapshot must be registered at `seq`.
    pub(crate) fn new(versions: &Arc<VersionSet>, seq: Seq) -> SnapshotPin {
        let mut counts = versions.snapshots().0.lock();
        *counts.get_mut(&seq).expect("a snapshot is registered") += 1;
        let versions = versions.clone();
        SnapshotPin { versions, seq }
    }
}

impl Drop for SnapshotPin {
    fn drop(&mut self) {
        self.versions.snapshots().release(self.seq);
    }
}
