//! What the memtable's lock guards: the order of its records, and its range deletes.
//!
//! A lone insert into the tree waits for one cache miss after another, and a group overlaps them.
//! So the newest records wait in a short list until there are enough, or a cursor needs them.

use super::arena::Record;
use super::filter::KeyHash;
use super::node::Target;
use super::tree::{GROUP_RECORDS, Tree};
use crate::ids::Seq;
use crate::range_deletes::RangeDeletes;

pub(super) struct Index {
    tree: Tree,
    /// Newer than all of the tree, the oldest first, with the hash of each key beside it.
    waiting: Vec<Record>,
    hashes: Vec<KeyHash>,
    most_waiting: usize,
    pub range_deletes: RangeDeletes,
}

impl Index {
    pub(super) fn new(node_width: usize) -> Index {
        Index {
            tree: Tree::new(node_width),
            waiting: Vec::new(),
            hashes: Vec::new(),
            most_waiting: GROUP_RECORDS.min(node_width / 2),
            range_deletes: RangeDeletes::default(),
        }
    }

    pub(super) fn heap_bytes(&self) -> u64 {
        let waiting = self.waiting.capacity() * (size_of::<Record>() + size_of::<KeyHash>());
        self.tree.heap_bytes() + waiting as u64 + self.range_deletes.heap_bytes()
    }

    #[inline]
    pub(super) fn add(&mut self, record: Record, hash: KeyHash) {
        self.waiting.push(record);
        self.hashes.push(hash);
        if self.waiting.len() == self.most_waiting {
            self.settle();
        }
    }

    /// The newest version of `key` at or below `at`.
    #[inline]
    pub(super) fn find(&self, key: &[u8], hash: KeyHash, at: Seq) -> Option<Record> {
        let is_it = |record: &Record| record.entry().key == key && record.entry().seq <= at;
        let waiting = self.waiting.iter().zip(&self.hashes).rev();
        let mut alike = waiting
            .filter(|(_, other)| **other == hash)
            .map(|(record, _)| *record);
        alike
            .find(is_it)
            .or_else(|| self.tree.first_after(&Target::new(key, at)).filter(is_it))
    }

    /// The tree, if it holds every record.
    #[inline]
    pub(super) fn settled(&self) -> Option<&Tree> {
        self.waiting.is_empty().then_some(&self.tree)
    }

    /// Puts the waiting records into the tree.
    pub(super) fn settle(&mut self) -> &Tree {
        if !self.waiting.is_empty() {
            self.tree.insert_group(&self.waiting);
            self.waiting.clear();
            self.hashes.clear();
        }
        &self.tree
    }
}
