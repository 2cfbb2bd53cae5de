//! Reading a block: sorted rows, each with a key, a number, a kind and a value.
//!
//! Data, indexes and roots are all blocks. The keys' common prefix is stored once, and rows have
//! one width, so any row is reached directly. Every access is checked: bytes that make no sense
//! give `None`.

use std::cmp::Ordering;
use std::ops::{Deref, Range};

use crate::codec::Decoder;
use crate::entry::{Kind, MAX_TREE_KEY_BYTES, MAX_VALUE_BYTES};
use crate::ids::Seq;

/// A flag in the block's header: it stores a [`head`] for each key, to speed up searches.
pub(super) const HAS_HEADS: u8 = 0x10;
/// Up to this many heads are scanned instead of bisected, so that their cache misses overlap.
const COUNTED_HEADS: usize = 128;

#[derive(Clone, Default)]
pub(super) struct Block<B> {
    bytes: B,
    count: usize,
    base: u64,
    // Where each section starts in `bytes`. One ends where the next starts.
    prefix: usize,
    heads: usize,
    rows: usize,
    suffixes: usize,
    values: usize,
    row_bytes: usize,
    key_bits: u32,
    value_bits: u32,
    number_mask: u64,
}

/// Where an entry's key and value lie in the block's bytes. Both are known to be in bounds.
#[derive(Clone)]
pub(super) struct Row {
    pub suffix: Range<usize>,
    pub value: Range<usize>,
    pub seq: Seq,
    pub kind: Kind,
}

/// The first four bytes, padded with zeros. Where two heads differ, they order their suffixes.
#[inline]
pub(super) fn head(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => u32::from_be_bytes(std::array::from_fn(|at| *suffix.get(at).unwrap_or(&0))),
    }
}

/// Eight bytes from `offset`, with zeros for those past the end.
#[inline(always)]
fn word(bytes: &[u8], offset: usize) -> u64 {
    match bytes.get(offset..).and_then(<[u8]>::first_chunk) {
        Some(word) => u64::from_le_bytes(*word),
        None => short_word(bytes.get(offset..).unwrap_or_default()),
    }
}

#[cold]
fn short_word(bytes: &[u8]) -> u64 {
    (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte))
}

impl<B: Deref<Target = [u8]>> Block<B> {
    /// The block that takes up `bytes` from `start` on.
    #[inline(always)]
    pub(super) fn parse(bytes: B, start: usize) -> Option<Block<B>> {
        let mut decoder = Decoder::new(bytes.get(start..)?);
        let count = usize::try_from(decoder.varint()?).ok()?;
        let [ends, flags] = decoder.array()?;
        let (key_bytes, value_bytes, number_bytes) = (ends & 15, ends >> 4, flags & !HAS_HEADS);
        if !(1..=4).contains(&key_bytes) || value_bytes > 4 || number_bytes > 8 {
            return None;
        }
        let row_bytes = usize::from(key_bytes + value_bytes + number_bytes);
        let base = decoder.varint()?;
        let prefix_bytes = decoder.bytes()?.len();
        let heads = bytes.len() - decoder.rest().len();
        if flags & HAS_HEADS != 0 {
            decoder.take(count.checked_mul(4)?)?;
        }
        let rows = bytes.len() - decoder.rest().len();
        let suffixes = rows + decoder.take(count.checked_mul(row_bytes)?)?.len();
        let mut block = Block {
            bytes,
            count,
            base,
            prefix: heads - prefix_bytes,
            heads,
            rows,
            suffixes,
            values: suffixes,
            row_bytes,
            key_bits: u32::from(key_bytes) * 8,
            value_bits: u32::from(value_bytes) * 8,
            number_mask: ((1u128 << (number_bytes * 8)) - 1) as u64,
        };
        let (suffix_bytes, value_field) = block.starts(count);
        block.values = suffixes.checked_add(suffix_bytes)?;
        (block.values.checked_add(value_field >> 2)? == block.bytes.len()).then_some(block)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn into_bytes(self) -> B {
        self.bytes
    }

    /// The base that is added to the number stored in each row.
    #[inline]
    pub(super) fn base(&self) -> u64 {
        self.base
    }

    #[inline]
    pub(super) fn prefix(&self) -> &[u8] {
        &self.bytes[self.prefix..self.heads]
    }

    /// Where a row's key suffix ends, and the field that packs its value's end with its kind.
    #[inline(always)]
    fn ends(&self, row: usize) -> (usize, usize) {
        let word = word(&self.bytes, self.rows + row * self.row_bytes);
        let suffix_end = word & ((1 << self.key_bits) - 1);
        let value_field = (word >> self.key_bits) & ((1 << self.value_bits) - 1);
        (suffix_end as usize, value_field as usize)
    }

    #[inline(always)]
    fn starts(&self, row: usize) -> (usize, usize) {
        if row == 0 { (0, 0) } else { self.ends(row - 1) }
    }

    #[inline(always)]
    pub(super) fn number(&self, row: usize) -> Option<u64> {
        if row >= self.count {
            return None;
        }
        let skipped = ((self.key_bits + self.value_bits) / 8) as usize;
        let word = word(&self.bytes, self.rows + row * self.row_bytes + skipped);
        self.base.checked_add(word & self.number_mask)
    }

    /// Requires `row < self.len()`.
    #[inline(always)]
    pub(super) fn suffix(&self, row: usize) -> Option<&[u8]> {
        let suffixes = self.bytes.get(self.suffixes..self.values)?;
        suffixes.get(self.starts(row).0..self.ends(row).0)
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> Option<Row> {
        let seq = Seq(self.number(row)?);
        let (suffix_start, previous_field) = self.starts(row);
        let (suffix_end, value_field) = self.ends(row);
        let (value_start, value_end) = (previous_field >> 2, value_field >> 2);
        let key_bytes = suffix_end.checked_sub(suffix_start)? + (self.heads - self.prefix);
        let sound = suffix_end <= self.values - self.suffixes
            && value_end <= self.bytes.len() - self.values
            && key_bytes <= MAX_TREE_KEY_BYTES
            && value_end.checked_sub(value_start)? <= MAX_VALUE_BYTES;
        sound.then_some(Row {
            suffix: self.suffixes + suffix_start..self.suffixes + suffix_end,
            value: self.values + value_start..self.values + value_end,
            seq,
            kind: Kind::from_byte(value_field as u8 & 3)?,
        })
    }

    /// A row's value alone. Requires `row < self.len()`.
    #[inline]
    pub(super) fn value(&self, row: usize) -> Option<&[u8]> {
        let values = self.bytes.get(self.values..)?;
        values.get(self.starts(row).1 >> 2..self.ends(row).1 >> 2)
    }

    pub(super) fn has_heads(&self) -> bool {
        self.heads < self.rows
    }

    pub(super) fn stored_head(&self, row: usize) -> Option<u32> {
        let (heads, _) = self.bytes[self.heads..self.rows].as_chunks();
        heads.get(row).copied().map(u32::from_le_bytes)
    }

    /// How many keys are less than `key`.
    #[inline]
    pub(super) fn count_below(&self, key: &[u8]) -> Option<usize> {
        self.partition(key, Ordering::is_lt)
    }

    /// How many keys are at most `key`.
    #[inline]
    pub(super) fn count_through(&self, key: &[u8]) -> Option<usize> {
        self.partition(key, Ordering::is_le)
    }

    #[inline]
    fn partition(&self, key: &[u8], counts: impl Fn(Ordering) -> bool) -> Option<usize> {
        let prefix = self.prefix();
        let Some(suffix) = key.strip_prefix(prefix) else {
            return Some(if key < prefix { 0 } else { self.count });
        };
        let Range { mut start, mut end } = self.rows_with_head(head(suffix));
        while start < end {
            let middle = start + (end - start) / 2;
            if counts(self.suffix(middle)?.cmp(suffix)) {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        Some(start)
    }

    /// The rows whose head equals that of `wanted`. Only these need their whole keys compared.
    #[inline]
    fn rows_with_head(&self, wanted: u32) -> Range<usize> {
        let (heads, _) = self.bytes[self.heads..self.rows].as_chunks::<4>();
        if heads.is_empty() {
            return 0..self.count;
        }
        let below = |head: &[u8; 4]| u32::from_le_bytes(*head) < wanted;
        let start = if heads.len() <= COUNTED_HEADS {
            heads.iter().map(|head| u32::from(below(head))).sum::<u32>() as usize
        } else {
            heads.partition_point(below)
        };
        let equal = |head: &[u8; 4]| u32::from_le_bytes(*head) == wanted;
        let rest = &heads[start..];
        if !rest.first().is_some_and(equal) {
            return start..start;
        }
        start..start + rest.partition_point(equal)
    }
}
