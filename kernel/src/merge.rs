//! Several cursors read as one.
//!
//! The children that have an entry stand in a heap whose top has a single child, so that one
//! comparison tells whether the same cursor wins again. Most comparisons are settled by the start
//! of each key, which the heap holds.

use crate::entry::{Cursor, Entry};
use crate::error::Result;
use crate::key_prefix::key_prefix;

/// Yields every entry of every child, in entry order.
pub(crate) struct Merge<C: Cursor> {
    children: Vec<C>,
    /// The parent of place `i` is place `i / 2`.
    heap: Vec<Contender>,
    backward: bool,
}

#[derive(Clone, Copy)]
struct Contender {
    /// The key's prefix, inverted when going backward so that the least always comes first. A
    /// lone contender's is not kept up.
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
                self.heap.push(Contender { rank, child });
            }
        }
        for place in (0..self.heap.len()).rev() {
            self.sink(place, self.heap[place]);
        }
        Ok(())
    }

    /// Moves the winning child on, and finds the next winner.
    #[inline]
    fn advance(&mut self, step: impl FnOnce(&mut C) -> Result<()>) -> Result<()> {
        let Some(&Contender { child, .. }) = self.heap.first() else {
            return Ok(());
        };
        let cursor = &mut self.children[child];
        step(cursor)?;
        let Some(entry) = cursor.entry() else {
            self.retire_winner();
            return Ok(());
        };
        if let Some(&runner_up) = self.heap.get(1) {
            let rank = rank(entry.key, self.backward);
            let moved = Contender { rank, child };
            if self.precedes(moved, runner_up) {
                self.heap[0] = moved;
            } else {
                self.heap[0] = runner_up;
                self.sink(1, moved);
            }
        }
        Ok(())
    }

    #[cold]
    fn retire_winner(&mut self) {
        self.heap.swap_remove(0);
        if let Some(&last) = self.heap.first() {
            self.sink(0, last);
        }
    }

    /// Puts `contender` at `place`, or as far below it as it belongs.
    #[inline(always)]
    fn sink(&mut self, mut place: usize, contender: Contender) {
        loop {
            let mut below = (2 * place).max(1);
            if below >= self.heap.len() {
                break;
            }
            if place > 0 && below + 1 < self.heap.len() {
                below += usize::from(self.precedes(self.heap[below + 1], self.heap[below]));
            }
            if self.precedes(contender, self.heap[below]) {
                break;
            }
            self.heap[place] = self.heap[below];
            place = below;
        }
        self.heap[place] = contender;
    }

    #[inline(always)]
    fn precedes(&self, left: Contender, right: Contender) -> bool {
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
        self.advance(C::next)
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        self.advance(C::prev)
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        self.children[self.heap.first()?.child].entry()
    }
}
