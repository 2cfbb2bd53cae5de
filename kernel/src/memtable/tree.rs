//! The B+tree that keeps a memtable's records in entry order.
//!
//! Nothing is ever removed. A branch's separators are the first records of its children, all but
//! the first, and a target goes to the right of those that come before it. So every leaf but the
//! leftmost keeps its first record for good, and that record comes before any target led there.

use super::arena::Record;
use super::node::{Node, Target};
use crate::prefetch::prefetch_line;

/// The most records that one call inserts.
pub(super) const GROUP_RECORDS: usize = 32;

/// Stands for a missing leaf. No leaf has this index.
const NONE: usize = usize::MAX;

/// Takes one cache line.
#[repr(align(64))]
struct Leaf {
    records: Node,
    next: usize,
}

struct Branch {
    separators: Node,
    /// Leaves on the lowest level of branches, and branches above it.
    children: Vec<usize>,
}

impl Branch {
    #[inline]
    fn child(&self, target: &Target) -> usize {
        self.children[self.separators.position(target)]
    }

    fn heap_bytes(&self) -> usize {
        self.separators.heap_bytes() + self.children.capacity() * size_of::<usize>()
    }
}

/// The right part of a node that was split, for its parent to take in.
struct Sibling {
    separator: Record,
    index: usize,
}

pub(super) struct Tree {
    leaves: Vec<Leaf>,
    branches: Vec<Branch>,
    root: usize,
    /// The levels of branches.
    height: usize,
    /// A node splits when it has this many records.
    width: usize,
    /// What the leaves and branches own.
    node_bytes: usize,
}

impl Tree {
    /// `width` is at least 8, and a power of two so that a full node has no spare room.
    pub(super) fn new(width: usize) -> Tree {
        assert!(width >= 8 && width.is_power_of_two());
        Tree {
            leaves: Vec::new(),
            branches: Vec::new(),
            root: 0,
            height: 0,
            width,
            node_bytes: 0,
        }
    }

    pub(super) fn heap_bytes(&self) -> u64 {
        let leaves = self.leaves.capacity() * size_of::<Leaf>();
        let branches = self.branches.capacity() * size_of::<Branch>();
        (leaves + branches + self.node_bytes) as u64
    }

    #[cfg(all(test, loom))]
    pub(super) fn height(&self) -> usize {
        self.height
    }

    /// The first record after `target`.
    #[inline]
    pub(super) fn first_after(&self, target: &Target) -> Option<Record> {
        let (leaf, position) = self.locate(target)?;
        let in_next_leaf = || self.leaves.get(leaf.next)?.records.records(0).next();
        leaf.records.records(position).next().or_else(in_next_leaf)
    }

    /// Appends to `out` the records after `target`, until it holds `limit` or there are no more.
    pub(super) fn collect_after(&self, target: &Target, limit: usize, out: &mut Vec<Record>) {
        let mut place = self.locate(target);
        while let Some((leaf, position)) = place.filter(|_| out.len() < limit) {
            out.extend(leaf.records.records(position).take(limit - out.len()));
            place = self.leaves.get(leaf.next).map(|next| (next, 0));
        }
    }

    /// Appends to `out` some of the records before `target`, nearest first: at most `limit`, and
    /// none only if there are none.
    pub(super) fn collect_before(&self, target: &Target, limit: usize, out: &mut Vec<Record>) {
        if let Some((leaf, position)) = self.locate(target) {
            out.extend(leaf.records.records_before(position).take(limit));
        }
    }

    /// Every record, in no useful order.
    pub(super) fn records(&self) -> impl Iterator<Item = Record> {
        self.leaves.iter().flat_map(|leaf| leaf.records.records(0))
    }

    /// Inserts up to [`GROUP_RECORDS`] records. It finds all of their leaves before it touches
    /// any, so that the cache misses overlap.
    pub(super) fn insert_group(&mut self, records: &[Record]) {
        if self.leaves.is_empty() {
            self.leaves = vec![Leaf {
                records: Node::default(),
                next: NONE,
            }];
        }
        let mut leaves = [0; GROUP_RECORDS];
        let leaves = &mut leaves[..records.len()];
        for (leaf, record) in leaves.iter_mut().zip(records) {
            *leaf = self.descend(&Target::of(record));
            prefetch_line(&self.leaves[*leaf]);
        }
        for &leaf in leaves.iter() {
            self.leaves[leaf].records.prefetch();
        }
        for (done, record) in records.iter().enumerate() {
            let leaf = leaves[done];
            let Some(sibling) = self.insert_in_leaf(leaf, record) else {
                continue;
            };
            self.link_leaf(sibling);
            for (later, record) in leaves.iter_mut().zip(records).skip(done + 1) {
                if *later == leaf {
                    *later = self.descend(&Target::of(record));
                }
            }
        }
    }

    #[inline]
    fn locate(&self, target: &Target) -> Option<(&Leaf, usize)> {
        let leaf = self.leaves.get(self.descend(target))?;
        leaf.records.prefetch();
        Some((leaf, leaf.records.position(target)))
    }

    /// The index of the leaf that `target` belongs in.
    #[inline]
    fn descend(&self, target: &Target) -> usize {
        let mut index = self.root;
        for _ in 0..self.height {
            index = self.branches[index].child(target);
        }
        index
    }

    #[inline]
    fn insert_in_leaf(&mut self, index: usize, record: &Record) -> Option<Sibling> {
        let new_index = self.leaves.len();
        let leaf = &mut self.leaves[index];
        self.node_bytes -= leaf.records.heap_bytes();
        let position = leaf.records.insert(&Target::of(record), *record);
        self.node_bytes += leaf.records.heap_bytes();
        if leaf.records.len() < self.width {
            return None;
        }
        let records = leaf.records.split_off(split_point(self.width, position));
        let next = std::mem::replace(&mut leaf.next, new_index);
        let separator = records.records(0).next();
        self.node_bytes += records.heap_bytes();
        self.leaves.push(Leaf { records, next });
        Some(Sibling {
            separator: separator.expect("a split leaves records on both sides"),
            index: new_index,
        })
    }

    /// Links a new leaf into the branches.
    fn link_leaf(&mut self, leaf: Sibling) {
        let Some(sibling) = self.link_leaf_under(self.root, self.height, leaf) else {
            return;
        };
        let mut separators = Node::default();
        separators.insert(&Target::of(&sibling.separator), sibling.separator);
        self.root = self.add_branch(separators, vec![self.root, sibling.index]);
        self.height += 1;
    }

    /// Links a new leaf in beneath the node `index`, and returns the sibling which that node gains.
    fn link_leaf_under(&mut self, index: usize, height: usize, leaf: Sibling) -> Option<Sibling> {
        if height == 0 {
            return Some(leaf);
        }
        let branch = &self.branches[index];
        let position = branch.separators.position(&Target::of(&leaf.separator));
        let child = self.link_leaf_under(branch.children[position], height - 1, leaf)?;

        let branch = &mut self.branches[index];
        self.node_bytes -= branch.heap_bytes();
        let target = Target::of(&child.separator);
        branch.separators.insert(&target, child.separator);
        branch.children.insert(position + 1, child.index);
        debug_assert_eq!(branch.children.len(), branch.separators.len() + 1);
        self.node_bytes += branch.heap_bytes();
        if branch.children.len() < self.width {
            return None;
        }
        let middle = self.width / 2;
        let children = branch.children.split_off(middle);
        let separators = branch.separators.split_off(middle);
        Some(Sibling {
            separator: branch.separators.pop(),
            index: self.add_branch(separators, children),
        })
    }

    fn add_branch(&mut self, separators: Node, children: Vec<usize>) -> usize {
        let branch = Branch {
            separators,
            children,
        };
        self.node_bytes += branch.heap_bytes();
        self.branches.push(branch);
        self.branches.len() - 1
    }
}

/// Where to split a leaf that an insert at `position` has filled. An insert at the very end suggests
/// ascending keys, which will add nothing more to the left part, so that part is left nearly full.
fn split_point(width: usize, position: usize) -> usize {
    if position == width - 1 {
        width - width / 8
    } else {
        width / 2
    }
}
