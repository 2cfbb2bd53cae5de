//! Writing a block. Rows are gathered first, because their widths depend on all of them.

use super::block::{HAS_HEADS, head};
use crate::codec::{put_bytes, put_varint};
use crate::entry::Kind;

#[derive(Default)]
pub(super) struct BlockBuilder {
    keys: Vec<u8>,
    values: Vec<u8>,
    rows: Vec<PendingRow>,
}

struct PendingRow {
    key_end: usize,
    /// Where the value ends, times four, plus the kind.
    value_field: u64,
    number: u64,
}

#[inline]
pub(super) fn shared_bytes(left: &[u8], right: &[u8]) -> usize {
    let mut shared = 0;
    for (left, right) in left.as_chunks().0.iter().zip(right.as_chunks().0) {
        let difference = u64::from_le_bytes(*left) ^ u64::from_le_bytes(*right);
        if difference != 0 {
            return shared + difference.trailing_zeros() as usize / 8;
        }
        shared += 8;
    }
    let rest = left[shared..].iter().zip(&right[shared..]);
    shared + rest.take_while(|(left, right)| left == right).count()
}

fn width(largest: u64) -> usize {
    (u64::BITS - largest.leading_zeros()).div_ceil(8) as usize
}

/// Appends the low `width` bytes. A copy of fixed size is much the quicker.
#[inline]
fn put_narrow(out: &mut Vec<u8>, number: u64, width: usize) {
    let end = out.len() + width;
    out.extend_from_slice(&number.to_le_bytes());
    out.truncate(end);
}

impl BlockBuilder {
    /// Keys must not decrease.
    #[inline]
    pub(super) fn add(&mut self, key: &[u8], number: u64, kind: Kind, value: &[u8]) {
        debug_assert!(self.last_key() <= key, "keys are added in order");
        self.keys.extend_from_slice(key);
        self.values.extend_from_slice(value);
        self.rows.push(PendingRow {
            key_end: self.keys.len(),
            value_field: (self.values.len() as u64) << 2 | kind as u64,
            number,
        });
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Roughly the size of the block.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.keys.len() + self.values.len() + 4 * self.rows.len()
    }

    /// Appends a block of entries, and starts afresh.
    pub(super) fn finish_data(&mut self, out: &mut Vec<u8>) {
        let base = self.rows.iter().map(|row| row.number).min();
        self.finish(out, base.unwrap_or(0), 0);
    }

    /// Appends a block with heads, and starts afresh. No number may be less than `base`.
    pub(super) fn finish_index(&mut self, out: &mut Vec<u8>, base: u64) {
        self.finish(out, base, HAS_HEADS);
    }

    fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.rows.iter().map(move |row| {
            let key = &self.keys[start..row.key_end];
            start = row.key_end;
            key
        })
    }

    /// Empty if there is no row.
    fn last_key(&self) -> &[u8] {
        let before_last = self.rows.iter().nth_back(1);
        &self.keys[before_last.map_or(0, |row| row.key_end)..]
    }

    fn prefix(&self) -> &[u8] {
        match &self.rows[..] {
            [] | [_] => &self.keys,
            rows @ [first, ..] => {
                let first = &self.keys[..first.key_end];
                let last = &self.keys[rows[rows.len() - 2].key_end..];
                &first[..shared_bytes(first, last)]
            }
        }
    }

    fn finish(&mut self, out: &mut Vec<u8>, base: u64, flags: u8) {
        debug_assert!(self.rows.iter().all(|row| row.number >= base));
        let prefix = self.prefix();
        let suffix_bytes = self.keys.len() - prefix.len() * self.rows.len();
        let key_width = width(suffix_bytes as u64).max(1);
        let value_width = width(self.rows.iter().fold(0, |all, row| all | row.value_field));
        let number_width = width(
            self.rows
                .iter()
                .fold(0, |all, row| all | (row.number - base)),
        );

        put_varint(out, self.rows.len() as u64);
        out.push((value_width << 4 | key_width) as u8);
        out.push(flags | number_width as u8);
        put_varint(out, base);
        put_bytes(out, prefix);
        if flags & HAS_HEADS != 0 {
            for key in self.keys() {
                out.extend_from_slice(&head(&key[prefix.len()..]).to_le_bytes());
            }
        }
        for (index, row) in self.rows.iter().enumerate() {
            let suffix_end = (row.key_end - prefix.len() * (index + 1)) as u64;
            let ends = row.value_field << (8 * key_width) | suffix_end;
            put_narrow(out, ends, key_width + value_width);
            put_narrow(out, row.number - base, number_width);
        }
        for key in self.keys() {
            out.extend_from_slice(&key[prefix.len()..]);
        }
        out.extend_from_slice(&self.values);

        self.keys.clear();
        self.values.clear();
        self.rows.clear();
    }
}
