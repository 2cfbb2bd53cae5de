//! Snapshots, and the list of them that flushes and compactions respect.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::keys::Span;
use super::tree::Tree;
use super::{Db, Iter, KeyRange, Keyspace};
use crate::bytes::Bytes;
use crate::env::{Env, Mutex};
use crate::error::Result;
use crate::ids::Seq;

/// How many snapshots stand at each sequence number.
pub(super) struct Snapshots(Mutex<BTreeMap<Seq, usize>>);

impl Snapshots {
    pub(super) fn new(env: &Env) -> Snapshots {
        Snapshots(Mutex::new(env, "snapshots", BTreeMap::new()))
    }

    /// The number is read under the lock. So a merge that did not find it in the list has only
    /// older entries, and keeps the newest of those.
    fn register(&self, tree: &Tree) -> Seq {
        let mut counts = self.0.lock();
        let seq = tree.visible();
        *counts.entry(seq).or_default() += 1;
        seq
    }

    fn release(&self, seq: Seq) {
        let mut counts = self.0.lock();
        let count = counts.get_mut(&seq).expect("a snapshot is registered");
        *count -= 1;
        if *count == 0 {
            counts.remove(&seq);
        }
    }

    /// Ascending.
    pub(super) fn list(&self) -> Vec<Seq> {
        self.0.lock().keys().copied().collect()
    }

    pub(super) fn oldest(&self) -> Seq {
        self.0.lock().keys().next().copied().unwrap_or(Seq::MAX)
    }
}

/// The whole database at one moment, from [`Db::snapshot`]. It gives the same answers for as long
/// as it lives, and meanwhile keeps overwritten values on disk and the database open.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let stock = db.keyspace("stock")?;
/// stock.put("pears", "3")?;
/// let before = db.snapshot();
/// stock.put("pears", "0")?;
/// assert_eq!(before.get(&stock, "pears")?.unwrap(), "3");
/// assert_eq!(before.iter(&stock).count(), 1);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Clone)]
pub struct Snapshot(Arc<Registered>);

struct Registered {
    db: Db,
    seq: Seq,
    /// On a read-only handle. Its writer knows of no snapshot, so this keeps the files of its day.
    tree: Option<Arc<Tree>>,
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.db.core().snapshots.release(self.seq);
    }
}

impl Snapshot {
    pub(super) fn new(db: &Db) -> Snapshot {
        let core = db.core();
        let tree = core.tree();
        Snapshot(Arc::new(Registered {
            db: db.clone(),
            seq: core.snapshots.register(&tree),
            tree: core.options.read_only.then_some(tree),
        }))
    }

    /// The last commit that it shows.
    pub fn seq(&self) -> Seq {
        self.0.seq
    }

    /// The value that `key` had.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let Registered { db, seq, .. } = &*self.0;
        keyspace.check_belongs_to(db)?;
        db.core().get(
            &self.tree(),
            Some(*seq),
            keyspace.tree_prefix(),
            key.as_ref(),
        )
    }

    /// All that the keyspace held.
    pub fn iter(&self, keyspace: &Keyspace) -> Iter {
        self.range(keyspace, ..)
    }

    /// What the keyspace held in a range of keys.
    pub fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Iter {
        self.scan(keyspace, keyspace.tree_prefix().range(&range))
    }

    /// What the keyspace held under keys that start with `prefix`.
    pub fn prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(
            keyspace,
            keyspace.tree_prefix().starting_with(prefix.as_ref()),
        )
    }

    pub(super) fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        let Registered { db, seq, .. } = &*self.0;
        let iter = Iter::new(db.clone(), self.tree(), *seq, keyspace.tree_prefix(), span);
        iter.unless(keyspace.check_belongs_to(db))
    }

    fn tree(&self) -> Arc<Tree> {
        self.0
            .tree
            .clone()
            .unwrap_or_else(|| self.0.db.core().tree())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("seq", &self.0.seq)
            .finish_non_exhaustive()
    }
}
