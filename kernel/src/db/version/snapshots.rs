//! The sequence numbers of the live snapshots, whose entries flushes and compactions must keep.

use std::collections::BTreeMap;

use super::Version;
use crate::env::{Env, Mutex};
use crate::ids::{LogOffset, Seq};

/// How many snapshots stand at each sequence number.
pub(crate) struct Snapshots(Mutex<BTreeMap<Seq, usize>>);

impl Snapshots {
    pub(super) fn new(env: &Env) -> Snapshots {
        Snapshots(Mutex::new(env, "snapshots", BTreeMap::new()))
    }

    /// The number is read under the lock. So a merge that did not find it in the list has only
    /// older entries, and keeps the newest of those.
    pub(crate) fn register(&self, version: &Version) -> (Seq, LogOffset) {
        let mut counts = self.0.lock();
        let (seq, offset) = version.position();
        *counts.entry(seq).or_default() += 1;
        (seq, offset)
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
