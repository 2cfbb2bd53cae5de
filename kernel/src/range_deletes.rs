//! A set of range deletes that answers which of them reach a key.
//!
//! It is an AVL tree ordered by start. Each node knows the furthest end and the span of sequence
//! numbers beneath it, so a search passes over the subtrees that cannot hold an answer. Recursion
//! goes no deeper than the tree, which is under 1.45 times the logarithm of its size.

use crate::bytes::Bytes;
use crate::ids::Seq;

/// Stands for a missing child. No node has this index.
const NONE: usize = usize::MAX;
const LEFT: usize = 0;
const RIGHT: usize = 1;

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
    fn lone(index: usize, seq: Seq) -> Summary {
        Summary {
            height: 1,
            furthest: index,
            oldest: seq,
            newest: seq,
        }
    }
}

/// Asks for a delete that ends after `key`, whose start passes `starts_in_time`, and whose sequence
/// number is in `above + 1..=at_most`.
struct Query<'a, F> {
    key: &'a [u8],
    /// Holds for the starts up to some point, and for none after it.
    starts_in_time: F,
    above: Seq,
    at_most: Seq,
}

impl RangeDeletes {
    pub(crate) fn insert(&mut self, delete: RangeDelete) {
        let index = self.nodes.len();
        self.key_bytes += (delete.start.heap_bytes() + delete.end.heap_bytes()) as u64;
        if index == 0 {
            // A vector starts with room for four, which is much of a small memtable.
            self.nodes.reserve_exact(1);
        }
        self.nodes.push(Node {
            subtree: Summary::lone(index, delete.seq),
            children: [NONE; 2],
            delete,
        });
        if index > 0 {
            self.root = self.attach(self.root, index);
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
        let query = Query {
            key,
            starts_in_time: |start: &[u8]| start <= key,
            above,
            at_most,
        };
        self.find(self.root, &query)
    }

    /// Whether a delete newer than `above` holds any key of `start..end`.
    pub(crate) fn overlapping(&self, start: &[u8], end: &[u8], above: Seq) -> bool {
        let query = Query {
            key: start,
            starts_in_time: |start: &[u8]| start < end,
            above,
            at_most: Seq::MAX,
        };
        start < end && self.find(self.root, &query).is_some()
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
        if !(query.starts_in_time)(&delete.start) {
            return self.find(node.children[LEFT], query);
        }
        let in_window = query.above < delete.seq && delete.seq <= query.at_most;
        if in_window && query.key < &*delete.end && delete.start < delete.end {
            return Some(delete);
        }
        self.find(node.children[LEFT], query)
            .or_else(|| self.find(node.children[RIGHT], query))
    }

    /// Hangs the node `new` in the subtree under `top`, and returns that subtree's new top.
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
            self.nodes[top].children[side] = self.raise(child, other);
        }
        self.raise(top, side)
    }

    /// Rotates the child on `side` into the place of `top`, and returns it.
    fn raise(&mut self, top: usize, side: usize) -> usize {
        let child = self.nodes[top].children[side];
        self.nodes[top].children[side] = self.nodes[child].children[1 - side];
        self.nodes[child].children[1 - side] = top;
        self.summarize(top);
        self.summarize(child);
        child
    }

    fn summarize(&mut self, index: usize) {
        let node = &self.nodes[index];
        let mut summary = Summary::lone(index, node.delete.seq);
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
        let mut all = RangeDeletes::default();
        for delete in deletes {
            all.insert(delete);
        }
        all
    }
}
