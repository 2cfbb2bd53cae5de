//! A scan inside a transaction: the snapshot's entries under the transaction's own writes.

use std::cmp::Ordering;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;

use super::{Iter, Transaction};
use crate::bytes::Bytes;
use crate::db::keys::{Prefix, Span};
use crate::error::Result;

type Pair = (Bytes, Bytes);

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

/// Like [`Iter`], for a [`Transaction`]. Only the part that it has gone through counts as read.
#[must_use]
pub struct TransactionIter<'a> {
    transaction: &'a Transaction,
    prefix: Prefix,
    stored: Iter,
    /// For each end, a stored entry that waits for its turn.
    peeked: [Option<Pair>; 2],
    /// The keys that neither end has gone through.
    left: Span,
    /// The transaction's read spans at this index and the next grow from the two ends.
    read_index: usize,
    done: bool,
}

impl<'a> TransactionIter<'a> {
    pub(super) fn new(
        transaction: &'a Transaction,
        prefix: Prefix,
        span: Span,
        stored: Iter,
    ) -> Self {
        let mut read = transaction.read.borrow_mut();
        let read_index = read.len();
        read.extend([&span.start, &span.end].map(|edge| Span {
            start: edge.clone(),
            end: edge.clone(),
        }));
        TransactionIter {
            transaction,
            prefix,
            stored,
            peeked: [None, None],
            left: span,
            read_index,
            done: false,
        }
    }

    fn step(&mut self, end: End) -> Option<Result<Pair>> {
        if self.done {
            return None;
        }
        let found = self.find(end).transpose();
        if !matches!(found, Some(Ok(_))) {
            self.done = true;
            self.left.start.clone_from(&self.left.end);
        }
        let mut read = self.transaction.read.borrow_mut();
        read[self.read_index].end.clone_from(&self.left.start);
        read[self.read_index + 1].start.clone_from(&self.left.end);
        found
    }

    fn find(&mut self, end: End) -> Result<Option<Pair>> {
        loop {
            self.peek(end)?;
            let own = self.next_own(end);
            let stored_key = self.peeked[end as usize].as_ref().map(|(key, _)| &**key);
            let own_comes = match (own, stored_key, end) {
                (None, None, _) => return Ok(None),
                (Some(_), None, _) => Ordering::Less,
                (None, Some(_), _) => Ordering::Greater,
                (Some((key, _)), Some(stored), End::Front) => key.cmp(stored),
                (Some((key, _)), Some(stored), End::Back) => stored.cmp(key),
            };
            let stored = self.peeked[end as usize].take_if(|_| own_comes.is_ge());
            let (key, value) = match (own.filter(|_| own_comes.is_le()), stored) {
                (Some((key, value)), _) => (Bytes::from(key), value.clone()),
                (None, Some((key, value))) => {
                    let cleared = self
                        .prefix
                        .with_key(&key, |key| self.transaction.has_cleared(key));
                    (key, (!cleared).then_some(value))
                }
                (None, None) => unreachable!("one of the two comes first"),
            };
            let passed = self.prefix.range(&(&key..=&key));
            match end {
                End::Front => self.left.start = passed.end,
                End::Back => self.left.end = passed.start,
            }
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
        }
    }

    fn peek(&mut self, end: End) -> Result<()> {
        if self.peeked[end as usize].is_none() {
            let next = match end {
                End::Front => self.stored.next(),
                End::Back => self.stored.next_back(),
            };
            // The last stored entry may be waiting at the other end.
            self.peeked[end as usize] = next
                .transpose()?
                .or_else(|| self.peeked[1 - end as usize].take());
        }
        Ok(())
    }

    /// The transaction's nearest write, by the user's key.
    fn next_own(&self, end: End) -> Option<(&'a [u8], &'a Option<Bytes>)> {
        if self.left.is_empty() {
            return None;
        }
        let bounds = (
            Bound::Included(&self.left.start[..]),
            Bound::Excluded(&self.left.end[..]),
        );
        let mut own = self.transaction.written.range::<[u8], _>(bounds);
        let (key, value) = match end {
            End::Front => own.next()?,
            End::Back => own.next_back()?,
        };
        Some((&key[self.prefix.len()..], value))
    }
}

impl Iterator for TransactionIter<'_> {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(End::Front)
    }
}

impl DoubleEndedIterator for TransactionIter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(End::Back)
    }
}

impl FusedIterator for TransactionIter<'_> {}

impl fmt::Debug for TransactionIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionIter").finish_non_exhaustive()
    }
}
