//! The sequence numbers of the live snapshots, whose entries flushes and compactions must keep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Version, VersionSet};
use crate::env::{Env, Mutex};
use crate::ids::{LogOffset, Seq};

pub(crate) struct Snapshots {
    env: Env,
    held: Mutex<BTreeMap<Seq, Held>>,
}

/// The snapshots at one sequence number.
struct Held {
    count: u64,
    since: Duration,
}

/// The live snapshots, for the statistics.
pub(crate) struct Census {
    pub count: u64,
    /// The lowest sequence number, and for how long it has been held.
    pub oldest: Option<(Seq, Duration)>,
}

impl Snapshots {
    pub(super) fn new(env: &Env) -> Snapshots {
        Snapshots {
            env: env.clone(),
            held: Mutex::new(env, "snapshots", BTreeMap::new()),
        }
    }

    /// The number is read under the lock. So a merge that did not find it in the list has only
    /// older entries, and keeps the newest of those.
    pub(crate) fn register(&self, version: &Version) -> (Seq, LogOffset) {
        let since = self.env.now();
        let mut held = self.held.lock();
        let (seq, offset) = version.position();
        held.entry(seq).or_insert(Held { count: 0, since }).count += 1;
        (seq, offset)
    }

    pub(crate) fn release(&self, seq: Seq) {
        let mut held = self.held.lock();
        let count = &mut held.get_mut(&seq).expect("a snapshot is registered").count;
        *count -= 1;
        if *count == 0 {
            held.remove(&seq);
        }
    }

    /// Ascending.
    pub(crate) fn list(&self) -> Vec<Seq> {
        self.held.lock().keys().copied().collect()
    }

    pub(crate) fn oldest(&self) -> Seq {
        self.held.lock().keys().next().copied().unwrap_or(Seq::MAX)
    }

    pub(crate) fn census(&self) -> Census {
        let held = self.held.lock();
        let age = |held: &Held| self.env.now().saturating_sub(held.since);
        Census {
            count: held.values().map(|held| held.count).sum(),
            oldest: held.first_key_value().map(|(&seq, held)| (seq, age(held))),
        }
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
        let mut held = versions.snapshots().held.lock();
        held.get_mut(&seq).expect("a snapshot is registered").count += 1;
        let versions = versions.clone();
        SnapshotPin { versions, seq }
    }
}

impl Drop for SnapshotPin {
    fn drop(&mut self) {
        self.versions.snapshots().release(self.seq);
    }
}
