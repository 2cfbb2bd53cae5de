//! A set of range deletes that answers which of them cover a key.
//!
//! It is an AVL tree ordered by start. Each node knows the furthest end and the span of sequence
//! numbers beneath it, so a search passes over the subtrees that cannot hold an answer. Recursion
//! goes no deeper than the tree, which is under 1.45 times the logarithm of its size.

use crate::bytes::Bytes;
use crate::entry::{Entry, Kind};
use crate::ids::Seq;

/// Stands for a missing child. No node has this index.
const NONE: usize = usize::MAX;
const LEFT: usize = 0;
const RIGHT: usize = 1;
/// A flush or a compaction that changes a set has up to this many copies of it beside the set.
const COPIES: u64 = 3;
/// The copies of a set this small are paid for by the fixed part of the heap's bound.
const FREELY_COPIED_BYTES: u64 = 64 << 10;

/// Deletes the entries older than `seq` from `start` up to, and not including, `end`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RangeDelete {
    pub start: Bytes,
    pub end: Bytes,
    pub seq: Seq,
}

#[derive(Clone, Default)]
pub(crate) struct RangeDeletes {
    nodes: Vec<Node>,
    /// Past the end of `nodes` while there are none.
    root: usize,
    key_bytes: u64,
    /// Whether some node is older than the one before it in `nodes`.
    is_out_of_seq_order: bool,
}

#[derive(Clone)]
struct Node {
    delete: RangeDelete,
    children: [usize; 2],
    subtree: Summary,
}

#[derive(Clone, Copy)]
struct Summary {
    height: u8,
    /// The node whose delete ends last.
    furthest: usize,
    oldest: Seq,
    newest: Seq,
}

impl Summary {
    fn leaf(index: usize, seq: Seq) -> Summary {
        Summary {
            height: 1,
            furthest: index,
            oldest: seq,
            newest: seq,
        }
    }
}

/// Asks for a delete that ends after `key`, whose start passes `accepts_start`, and whose sequence
/// number is in `above + 1..=at_most`.
struct Query<'a, F> {
    key: &'a [u8],
    /// Holds for the starts up to some point, and for none after it.
    accepts_start: F,
    above: Seq,
    at_most: Seq,
}

impl RangeDelete {
    pub(crate) fn entry(&self) -> Entry<'_> {
        Entry {
            key: &self.start,
            seq: self.seq,
            kind: Kind::DeleteRange,
            value: &self.end,
        }
    }
}

impl RangeDeletes {
    pub(crate) fn insert(&mut self, delete: RangeDelete) {
        let index = self.nodes.len();
        self.key_bytes += (delete.start.heap_bytes() + delete.end.heap_bytes()) as u64;
        self.is_out_of_seq_order |= self
            .nodes
            .last()
            .is_some_and(|last| last.delete.seq > delete.seq);
        if self.nodes.capacity() == 0 {
            // A vector starts with room for four, which is much of a small memtable.
            self.nodes.reserve_exact(1);
        }
        self.nodes.push(Node {
            subtree: Summary::leaf(index, delete.seq),
            children: [NONE; 2],
            delete,
        });
        if index > 0 {
            self.root = self.attach(self.root, index);
            let [left, right] = [LEFT, RIGHT].map(|side| self.height(self.root, side));
            debug_assert!(left.abs_diff(right) <= 1, "the tree is balanced");
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn heap_bytes(&self) -> u64 {
        (self.nodes.capacity() * size_of::<Node>()) as u64 + self.key_bytes
    }

    /// What the set counts for against the heap's bound: itself, and room for its copies.
    pub(crate) fn budget_bytes(&self) -> u64 {
        let bytes = self.heap_bytes();
        bytes + COPIES * bytes.saturating_sub(FREELY_COPIED_BYTES)
    }

    /// By start, and within a start from the newest to the oldest.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &RangeDelete> {
        let mut ancestors = Vec::new();
        let mut index = self.root;
        std::iter::from_fn(move || {
            while let Some(node) = self.nodes.get(index) {
                ancestors.push(node);
                index = node.children[LEFT];
            }
            let node = ancestors.pop()?;
            index = node.children[RIGHT];
            Some(&node.delete)
        })
    }

    /// Any delete that holds `key`, is newer than `above`, and is no newer than `at_most`.
    pub(crate) fn covering(&self, key: &[u8], above: Seq, at_most: Seq) -> Option<&RangeDelete> {
        if above >= at_most {
            return None;
        }
        if let Some(window) = self.narrow_window(above, at_most) {
            let mut deletes = window.iter().map(|node| &node.delete);
            return deletes.find(|delete| &*delete.start <= key && key < &*delete.end);
        }
        let query = Query {
            key,
            accepts_start: |start: &[u8]| start <= key,
            above,
            at_most,
        };
        self.find(self.root, &query)
    }

    /// Whether a delete newer than `above` holds any key of `start..end`.
    pub(crate) fn overlapping(&self, start: &[u8], end: &[u8], above: Seq) -> bool {
        let query = Query {
            key: start,
            accepts_start: |start: &[u8]| start < end,
            above,
            at_most: Seq::MAX,
        };
        start < end && self.find(self.root, &query).is_some()
    }

    /// The nodes in `above + 1..=at_most`, if they are few and newer ones exist. Scanning them
    /// beats the tree, which cannot skip a subtree that has both older and newer deletes.
    fn narrow_window(&self, above: Seq, at_most: Seq) -> Option<&[Node]> {
        if self.is_out_of_seq_order || self.nodes.last()?.delete.seq <= at_most {
            return None;
        }
        let count_up_to = |seq| self.nodes.partition_point(|node| node.delete.seq <= seq);
        let window = &self.nodes[count_up_to(above)..count_up_to(at_most)];
        (window.len() <= self.len().isqrt()).then_some(window)
    }

    fn find(&self, top: usize, query: &Query<impl Fn(&[u8]) -> bool>) -> Option<&RangeDelete> {
        let node = self.nodes.get(top)?;
        let (delete, subtree) = (&node.delete, &node.subtree);
        if subtree.newest <= query.above
            || subtree.oldest > query.at_most
            || self.end(subtree.furthest) <= query.key
        {
            return None;
        }
        if !(query.accepts_start)(&delete.start) {
            return self.find(node.children[LEFT], query);
        }
        let in_window = query.above < delete.seq && delete.seq <= query.at_most;
        if in_window && query.key < &*delete.end && delete.start < delete.end {
            return Some(delete);
        }
        self.find(node.children[LEFT], query)
            .or_else(|| self.find(node.children[RIGHT], query))
    }

    /// Inserts the node `new` into the subtree rooted at `top`, and returns that subtree's new root.
    fn attach(&mut self, top: usize, new: usize) -> usize {
        let Some(node) = self.nodes.get(top) else {
            return new;
        };
        let (held, added) = (&node.delete, &self.nodes[new].delete);
        let goes_left = (&added.start, held.seq) < (&held.start, added.seq);
        let (side, other) = if goes_left {
            (LEFT, RIGHT)
        } else {
            (RIGHT, LEFT)
        };
        let child = self.attach(node.children[side], new);
        self.nodes[top].children[side] = child;

        if self.height(top, side) <= self.height(top, other) + 1 {
            self.summarize(top);
            return top;
        }
        if self.height(child, other) > self.height(child, side) {
            self.nodes[top].children[side] = self.rotate(child, other);
        }
        self.rotate(top, side)
    }

    /// Rotates the child on `side` into the place of `top`, and returns it.
    fn rotate(&mut self, top: usize, side: usize) -> usize {
        let child = self.nodes[top].children[side];
        self.nodes[top].children[side] = self.nodes[child].children[1 - side];
        self.nodes[child].children[1 - side] = top;
        self.summarize(top);
        self.summarize(child);
        child
    }

    fn summarize(&mut self, index: usize) {
        let node = &self.nodes[index];
        let mut summary = Summary::leaf(index, node.delete.seq);
        for child in node.children {
            let Some(Node { subtree, .. }) = self.nodes.get(child) else {
                continue;
            };
            summary.height = summary.height.max(subtree.height + 1);
            summary.oldest = summary.oldest.min(subtree.oldest);
            summary.newest = summary.newest.max(subtree.newest);
            if self.end(subtree.furthest) > self.end(summary.furthest) {
                summary.furthest = subtree.furthest;
            }
        }
        self.nodes[index].subtree = summary;
    }

    fn height(&self, parent: usize, side: usize) -> u8 {
        let child = self.nodes.get(self.nodes[parent].children[side]);
        child.map_or(0, |child| child.subtree.height)
    }

    fn end(&self, index: usize) -> &[u8] {
        &self.nodes[index].delete.end
    }
}

impl FromIterator<RangeDelete> for RangeDeletes {
    fn from_iter<I: IntoIterator<Item = RangeDelete>>(deletes: I) -> RangeDeletes {
        let mut deletes = Vec::from_iter(deletes);
        deletes.sort_by_key(|delete| delete.seq);
        let mut all = RangeDeletes::default();
        all.nodes.reserve_exact(deletes.len());
        for delete in deletes {
            all.insert(delete);
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::awkward_key;

    fn delete(start: &[u8], end: &[u8], seq: u64) -> RangeDelete {
        let (start, end, seq) = (start.into(), end.into(), Seq(seq));
        RangeDelete { start, end, seq }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn answers_as_a_plain_list_does(
            ranges in vec((awkward_key(), awkward_key(), 0..40u64), 0..60),
            queries in vec((awkward_key(), awkward_key(), 0..40u64, 0..12u64), 60),
            collected: bool,
        ) {
            let mut list: Vec<_> = ranges.iter().map(|(a, b, seq)| delete(a, b, *seq)).collect();
            let mut deletes = RangeDeletes::default();
            if collected {
                deletes = list.iter().cloned().collect();
            } else {
                list.iter().for_each(|delete| deletes.insert(delete.clone()));
            }
            list.sort_by_key(|delete| (delete.start.clone(), Reverse(delete.seq)));
            prop_assert!(deletes.iter().eq(&list));
            prop_assert_eq!((deletes.len(), deletes.is_empty()), (list.len(), list.is_empty()));

            for (key, end, above, span) in &queries {
                let (key, end) = (&key[..], &end[..]);
                let (above, at_most) = (Seq(*above), Seq(above + span));
                let covers = |delete: &RangeDelete| {
                    (&*delete.start..&*delete.end).contains(&key)
                        && above < delete.seq
                        && delete.seq <= at_most
                };
                let found = deletes.covering(key, above, at_most);
                prop_assert_eq!(found.map(covers), list.iter().any(covers).then_some(true));

                let overlaps = |delete: &RangeDelete| {
                    delete.seq > above && key.max(&delete.start) < end.min(&delete.end)
                };
                prop_assert_eq!(deletes.overlapping(key, end, above), list.iter().any(overlaps));
            }
        }
    }

    #[test]
    fn stays_shallow_in_any_order_of_insertion() {
        let orders: [fn(u32) -> u32; 4] = [
            |n| n,
            |n| !n,
            |n| if n % 2 == 0 { n } else { !n },
            |n| n.wrapping_mul(0x9E37_79B9),
        ];
        for order in orders {
            let deletes: RangeDeletes = (0..4096)
                .map(|n| delete(&order(n).to_be_bytes(), &[0xFF; 5], n.into()))
                .collect();
            assert_eq!(deletes.iter().count(), 4096);
            assert!(deletes.nodes[deletes.root].subtree.height <= 17);
        }
    }
}
