//! What the memtable's lock guards: the order of its records, and its range deletes.
//!
//! Inserting one record into the tree waits for one cache miss after another, while inserting a
//! group overlaps the misses. So the newest records stay in a short pending list until there are
//! enough of them, or until a cursor needs them in the tree.

use super::arena::Record;
use super::filter::KeyHash;
use super::node::Target;
use super::tree::{GROUP_RECORDS, Tree};
use crate::ids::Seq;
use crate::range_deletes::RangeDeletes;

pub(super) struct Index {
    tree: Tree,
    /// Newer than all of the tree, the oldest first, with the hash of each key beside it.
    pending: Vec<Record>,
    hashes: Vec<KeyHash>,
    max_pending: usize,
    pub range_deletes: RangeDeletes,
}

impl Index {
    pub(super) fn new(node_width: usize) -> Index {
        Index {
            tree: Tree::new(node_width),
            pending: Vec::new(),
            hashes: Vec::new(),
            max_pending: GROUP_RECORDS.min(node_width / 2),
            range_deletes: RangeDeletes::default(),
        }
    }

    pub(super) fn heap_bytes(&self) -> u64 {
        let pending = self.pending.capacity() * (size_of::<Record>() + size_of::<KeyHash>());
        self.tree.heap_bytes() + pending as u64 + self.range_deletes.budget_bytes()
    }

    #[inline]
    pub(super) fn add(&mut self, record: Record, hash: KeyHash) {
        debug_assert!(self.pending.len() < self.max_pending);
        debug_assert_eq!(self.pending.len(), self.hashes.len());
        self.pending.push(record);
        self.hashes.push(hash);
        if self.pending.len() == self.max_pending {
            self.merge_pending();
        }
    }

    /// The newest version of `key` at or below `at`.
    #[inline]
    pub(super) fn find(&self, key: &[u8], hash: KeyHash, at: Seq) -> Option<Record> {
        let is_it = |record: &Record| record.entry().key == key && record.entry().seq <= at;
        let pending = self.pending.iter().zip(&self.hashes).rev();
        let mut alike = pending
            .filter(|(_, other)| **other == hash)
            .map(|(record, _)| *record);
        alike
            .find(is_it)
            .or_else(|| self.tree.first_after(&Target::new(key, at)).filter(is_it))
    }

    /// The tree, if it holds every record.
    #[inline]
    pub(super) fn merged_tree(&self) -> Option<&Tree> {
        self.pending.is_empty().then_some(&self.tree)
    }

    /// Puts the pending records into the tree.
    pub(super) fn merge_pending(&mut self) -> &Tree {
        if !self.pending.is_empty() {
            self.tree.insert_group(&self.pending);
            self.pending.clear();
            self.hashes.clear();
        }
        &self.tree
    }
}
