//! A sorted run of records that is searched mostly without reading them.
//!
//! A node knows how many bytes all of its keys share, and keeps beside each record the four that
//! come next: its head. Only records whose heads tie with a target's are read.

use std::cmp::Ordering;

use super::arena::Record;
use crate::ids::Seq;
use crate::key_prefix::{KEY_PREFIX_BYTES, key_prefix};
use crate::prefetch::{CACHE_LINE_BYTES, prefetch_line};

/// A place in entry order: just before the newest version of `key` at or below `seq`.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    key: &'a [u8],
    prefix: u128,
    seq: Seq,
}

impl<'a> Target<'a> {
    #[inline]
    pub(super) fn new(key: &'a [u8], seq: Seq) -> Target<'a> {
        let prefix = key_prefix(key);
        Target { key, prefix, seq }
    }

    /// Just before `record`.
    #[inline]
    pub(super) fn of(record: &'a Record) -> Target<'a> {
        let entry = record.entry();
        Target::new(entry.key, entry.seq)
    }

    #[inline]
    fn follows(&self, record: Record) -> bool {
        let entry = record.entry();
        let order = entry.key.cmp(self.key).then(self.seq.cmp(&entry.seq));
        order.is_lt()
    }
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Slot {
    head: u32,
    record: Record,
}

#[derive(Default)]
pub(super) struct Node {
    slots: Vec<Slot>,
    shared_bytes: usize,
    /// As much of the shared bytes as fits. The rest is read from the first record.
    prefix: u128,
}

impl Node {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.slots.capacity() * size_of::<Slot>()
    }

    #[inline]
    pub(super) fn records(&self, from: usize) -> impl DoubleEndedIterator<Item = Record> {
        self.slots[from..].iter().map(|slot| slot.record)
    }

    #[inline]
    pub(super) fn records_before(&self, end: usize) -> impl Iterator<Item = Record> {
        self.slots[..end].iter().rev().map(|slot| slot.record)
    }

    /// Starts loading what a search reads.
    #[inline]
    pub(super) fn prefetch(&self) {
        let start = self.slots.as_ptr().cast::<u8>();
        let bytes = size_of_val(&self.slots[..]);
        for line in 0..=bytes / CACHE_LINE_BYTES {
            prefetch_line(start.wrapping_add(line * CACHE_LINE_BYTES));
        }
        if self.shared_bytes > KEY_PREFIX_BYTES {
            { self.slots[0].record }.prefetch(2);
        }
    }

    /// How many records come before `target`.
    #[inline]
    pub(super) fn position(&self, target: &Target) -> usize {
        match self.compare_shared(target) {
            Ordering::Less => 0,
            Ordering::Equal => self.search(target),
            Ordering::Greater => self.len(),
        }
    }

    /// Adds `record`, whose key and sequence number are those of `target`. Returns its position.
    #[inline]
    pub(super) fn insert(&mut self, target: &Target, record: Record) -> usize {
        let order = self.compare_shared(target);
        let position = match order {
            Ordering::Less => 0,
            Ordering::Equal => self.search(target),
            Ordering::Greater => self.len(),
        };
        debug_assert!(
            self.records_before(position)
                .take(1)
                .all(|before| target.follows(before))
                && self
                    .records(position)
                    .take(1)
                    .all(|after| !target.follows(after)),
            "a node's records are in order"
        );
        let head = head(target.key, self.shared_bytes);
        self.slots.insert(position, Slot { head, record });
        if order.is_ne() || self.len() == 1 {
            self.refresh();
        }
        position
    }

    /// Moves the records from `position` on to a new node, leaving some in both.
    pub(super) fn split_off(&mut self, position: usize) -> Node {
        debug_assert!(0 < position && position < self.len());
        let mut slots = Vec::with_capacity(self.slots.capacity());
        slots.extend(self.slots.drain(position..));
        let mut right = Node { slots, ..*self };
        self.tighten();
        right.tighten();
        right
    }

    /// Takes the last record out, leaving at least one.
    pub(super) fn pop(&mut self) -> Record {
        self.slots.remove(self.len() - 1).record
    }

    /// Equal if the target's key starts with the shared bytes; else how it compares to every key.
    #[inline]
    fn compare_shared(&self, target: &Target) -> Ordering {
        if self.shared_bytes > KEY_PREFIX_BYTES {
            let first = self.slots[0].record;
            let start = target.key.get(..self.shared_bytes).unwrap_or(target.key);
            return start.cmp(&first.entry().key[..self.shared_bytes]);
        }
        let start = target.prefix & PREFIX_MASKS[self.shared_bytes];
        if start != self.prefix {
            start.cmp(&self.prefix)
        } else if target.key.len() < self.shared_bytes {
            Ordering::Less
        } else {
            Ordering::Equal
        }
    }

    /// The position of a target that starts with the shared bytes.
    #[inline]
    fn search(&self, target: &Target) -> usize {
        let head = head(target.key, self.shared_bytes);
        let below = self.slots.partition_point(|slot| slot.head < head);
        let rest = &self.slots[below..];
        if rest.first().is_none_or(|slot| slot.head != head) {
            return below;
        }
        below + rest.partition_point(|slot| slot.head == head && target.follows(slot.record))
    }

    /// Lengthens the shared prefix, if the keys that a split has left here have more in common.
    fn tighten(&mut self) {
        let [first, last] = self.ends();
        let heads_start_alike = (first.head ^ last.head).leading_zeros() >= 8;
        if heads_start_alike && self.count_shared_bytes() > self.shared_bytes {
            self.refresh();
        }
    }

    /// Works out the shared bytes and every head from the records.
    #[cold]
    fn refresh(&mut self) {
        self.records(0).for_each(|record| record.prefetch(1));
        self.shared_bytes = self.count_shared_bytes();
        let first = self.slots[0].record;
        self.prefix = key_prefix(&first.entry().key[..self.shared_bytes]);
        for slot in &mut self.slots {
            slot.head = head({ slot.record }.entry().key, self.shared_bytes);
        }
    }

    fn count_shared_bytes(&self) -> usize {
        let [first, last] = self.ends().map(|slot| slot.record);
        let pairs = first.entry().key.iter().zip(last.entry().key);
        pairs.take_while(|(left, right)| left == right).count()
    }

    fn ends(&self) -> [Slot; 2] {
        [self.slots[0], self.slots[self.len() - 1]]
    }
}

/// For each length, the bits of a key's prefix that its first bytes take.
static PREFIX_MASKS: [u128; KEY_PREFIX_BYTES + 1] = {
    let mut masks = [0; KEY_PREFIX_BYTES + 1];
    let mut bytes = 1;
    while bytes <= KEY_PREFIX_BYTES {
        masks[bytes] = u128::MAX << (8 * (KEY_PREFIX_BYTES - bytes));
        bytes += 1;
    }
    masks
};

/// The four bytes after the shared ones, padded with zeros.
#[inline]
fn head(key: &[u8], shared_bytes: usize) -> u32 {
    let rest = key.get(shared_bytes..).unwrap_or_default();
    match *rest {
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [] => 0,
    }
}
