//! Several cursors read as one.
//!
//! The cursors that have an entry are kept in a min-heap. Its top node has a single child, so one
//! comparison tells whether the same cursor still comes first. The heap holds the first bytes of
//! each key, which settle most comparisons.

use crate::entry::{Cursor, Entry};
use crate::error::Result;
use crate::key_prefix::key_prefix;

/// Yields every entry of every child, in entry order.
pub(crate) struct Merge<C: Cursor> {
    children: Vec<C>,
    /// The parent of index `i` is index `i / 2`.
    heap: Vec<HeapEntry>,
    backward: bool,
}

#[derive(Clone, Copy)]
struct HeapEntry {
    /// The key's prefix, inverted when going backward so that the least always comes first. It
    /// is not updated while the heap has only one entry.
    rank: u128,
    child: usize,
}

impl<C: Cursor> Merge<C> {
    pub(crate) fn new(children: Vec<C>) -> Merge<C> {
        Merge {
            heap: Vec::with_capacity(children.len()),
            children,
            backward: false,
        }
    }

    /// Seeks `key` in each chosen child that stands before it. The merge must be going forward.
    pub(crate) fn skip_forward(&mut self, key: &[u8], which: impl Fn(&C) -> bool) -> Result<()> {
        debug_assert!(!self.backward);
        self.reposition(|child| {
            if child.entry().is_some_and(|entry| entry.key < key) && which(child) {
                child.seek(key)?;
            }
            Ok(())
        })
    }

    /// Seeks before `key` in each chosen child that stands at or after it. The merge must be going
    /// backward.
    pub(crate) fn skip_backward(&mut self, key: &[u8], which: impl Fn(&C) -> bool) -> Result<()> {
        debug_assert!(self.backward);
        self.reposition(|child| {
            if child.entry().is_some_and(|entry| entry.key >= key) && which(child) {
                child.seek_before(key)?;
            }
            Ok(())
        })
    }

    fn reposition(&mut self, place: impl FnMut(&mut C) -> Result<()>) -> Result<()> {
        self.heap.clear();
        self.children.iter_mut().try_for_each(place)?;
        for (child, cursor) in self.children.iter().enumerate() {
            if let Some(entry) = cursor.entry() {
                let rank = rank(entry.key, self.backward);
                self.heap.push(HeapEntry { rank, child });
            }
        }
        for place in (0..self.heap.len()).rev() {
            self.sift_down(place, self.heap[place]);
        }
        Ok(())
    }

    /// Steps the cursor at the top of the heap, and restores the heap's order.
    #[inline]
    fn advance(&mut self, step: impl FnOnce(&mut C) -> Result<()>) -> Result<()> {
        let Some(&HeapEntry { child, .. }) = self.heap.first() else {
            return Ok(());
        };
        let cursor = &mut self.children[child];
        step(cursor)?;
        let Some(entry) = cursor.entry() else {
            self.pop_top();
            return Ok(());
        };
        if let Some(&second) = self.heap.get(1) {
            let rank = rank(entry.key, self.backward);
            let moved = HeapEntry { rank, child };
            if self.precedes(moved, second) {
                self.heap[0] = moved;
            } else {
                self.heap[0] = second;
                self.sift_down(1, moved);
            }
        }
        Ok(())
    }

    #[cold]
    fn pop_top(&mut self) {
        self.heap.swap_remove(0);
        if let Some(&last) = self.heap.first() {
            self.sift_down(0, last);
        }
    }

    /// Puts `entry` at `place`, or as far below it as it belongs.
    #[inline(always)]
    fn sift_down(&mut self, mut place: usize, entry: HeapEntry) {
        loop {
            let mut below = (2 * place).max(1);
            if below >= self.heap.len() {
                break;
            }
            if place > 0 && below + 1 < self.heap.len() {
                below += usize::from(self.precedes(self.heap[below + 1], self.heap[below]));
            }
            if self.precedes(entry, self.heap[below]) {
                break;
            }
            self.heap[place] = self.heap[below];
            place = below;
        }
        self.heap[place] = entry;
    }

    #[inline(always)]
    fn precedes(&self, left: HeapEntry, right: HeapEntry) -> bool {
        if left.rank == right.rank {
            return self.entry_precedes(left.child, right.child);
        }
        left.rank < right.rank
    }

    #[inline(never)]
    fn entry_precedes(&self, left: usize, right: usize) -> bool {
        let [left, right] = [left, right].map(|child| self.children[child].entry());
        let (Some(left), Some(right)) = (left, right) else {
            unreachable!("a child in the heap has an entry");
        };
        let order = left.key.cmp(right.key).then(right.seq.cmp(&left.seq));
        order.is_lt() != self.backward
    }
}

#[inline]
fn rank(key: &[u8], backward: bool) -> u128 {
    let prefix = key_prefix(key);
    if backward { !prefix } else { prefix }
}

impl<C: Cursor> Cursor for Merge<C> {
    fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.backward = false;
        self.reposition(|child| child.seek(key))
    }

    fn seek_before(&mut self, key: &[u8]) -> Result<()> {
        self.backward = true;
        self.reposition(|child| child.seek_before(key))
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        debug_assert!(
            !self.backward || self.heap.is_empty(),
            "turning needs a seek"
        );
        self.advance(C::next)
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        debug_assert!(
            self.backward || self.heap.is_empty(),
            "turning needs a seek"
        );
        self.advance(C::prev)
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        self.children[self.heap.first()?.child].entry()
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::path::Path;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::entry::Kind;
    use crate::error::Error;
    use crate::ids::Seq;
    use crate::testing::awkward_key;

    #[derive(Default)]
    struct List<'a> {
        entries: Vec<Entry<'a>>,
        position: Option<usize>,
        broken: bool,
    }

    impl List<'_> {
        fn go_to(&mut self, position: Option<usize>) -> Result<()> {
            self.position = position;
            if self.broken {
                return Err(Error::corruption(Path::new("list"), 0, "it is broken"));
            }
            Ok(())
        }

        fn count_before(&self, key: &[u8]) -> usize {
            self.entries.partition_point(|entry| entry.key < key)
        }
    }

    impl Cursor for List<'_> {
        fn seek(&mut self, key: &[u8]) -> Result<()> {
            self.go_to(Some(self.count_before(key)))
        }

        fn seek_before(&mut self, key: &[u8]) -> Result<()> {
            self.go_to(self.count_before(key).checked_sub(1))
        }

        fn next(&mut self) -> Result<()> {
            self.go_to(Some(self.position.unwrap() + 1))
        }

        fn prev(&mut self) -> Result<()> {
            self.go_to(self.position.unwrap().checked_sub(1))
        }

        fn entry(&self) -> Option<Entry<'_>> {
            self.entries.get(self.position?).copied()
        }
    }

    fn entry(key: &[u8], seq: u64) -> Entry<'_> {
        Entry {
            key,
            seq: Seq(seq),
            kind: Kind::Put,
            value: &[],
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn yields_what_one_sorted_list_would(
            children in prop_oneof![1..6u64, 6..32u64],
            keys in vec(awkward_key(), 0..150),
            walks in vec((any::<bool>(), awkward_key(), 0..20usize, awkward_key()), 8),
        ) {
            let child_of = |entry: &Entry| entry.seq.0 % children;
            let skips = |entry: &Entry| child_of(entry) % 3 != 1;
            let mut all: Vec<_> = keys.iter().zip(0..).map(|(key, seq)| entry(key, seq)).collect();
            all.sort_by_key(|entry| (entry.key, Reverse(entry.seq)));
            let lists = (0..children).map(|child| List {
                entries: all.iter().copied().filter(|entry| child_of(entry) == child).collect(),
                ..List::default()
            });
            let mut merge = Merge::new(lists.collect());
            prop_assert_eq!(merge.entry(), None);

            for (backward, from, skip_after, skip_to) in walks {
                let reached = |entry: &Entry, key: &[u8]| (entry.key < key) == backward;
                // What is still to come, with the nearest last.
                let mut ahead = all.clone();
                ahead.retain(|entry| reached(entry, &from));
                if backward {
                    merge.seek_before(&from)?;
                } else {
                    merge.seek(&from)?;
                    ahead.reverse();
                }
                for steps in 0.. {
                    if steps == skip_after {
                        ahead.retain(|entry| reached(entry, &skip_to) || !skips(entry));
                        let which = |list: &List| skips(&list.entries[0]);
                        if backward {
                            merge.skip_backward(&skip_to, which)?;
                        } else {
                            merge.skip_forward(&skip_to, which)?;
                        }
                    }
                    prop_assert_eq!(merge.entry(), ahead.last().copied());
                    match ahead.pop() {
                        Some(_) if backward => merge.prev()?,
                        Some(_) => merge.next()?,
                        None => break,
                    }
                }
            }
        }
    }

    #[test]
    fn no_children_yield_nothing() {
        let mut merge = Merge::<List>::new(Vec::new());
        merge.seek(b"").unwrap();
        assert_eq!(merge.entry(), None);
        merge.seek_before(b"z").unwrap();
        assert_eq!(merge.entry(), None);
    }

    #[test]
    fn a_childs_error_is_passed_on_and_a_seek_recovers() {
        let list = |key, seq| List {
            entries: vec![entry(key, seq)],
            ..List::default()
        };
        let mut merge = Merge::new(vec![list(b"b", 1), list(b"a", 2)]);
        merge.seek(b"").unwrap();
        merge.children[1].broken = true;
        assert!(merge.next().is_err());
        assert!(merge.seek(b"").is_err());
        merge.children[1].broken = false;
        merge.seek(b"").unwrap();
        assert_eq!(merge.entry(), Some(entry(b"a", 2)));
    }
}
