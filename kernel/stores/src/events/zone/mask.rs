//! A set of the rows of one zone. No bit past the last row is ever set.

use crate::events::bytes::Cursor;
use crate::events::error::Malformed;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mask(Vec<u64>);

impl Mask {
    pub fn none(rows: usize) -> Mask {
        Mask(vec![0; rows.div_ceil(64)])
    }

    pub fn all(rows: usize) -> Mask {
        let mut words = vec![u64::MAX; rows / 64];
        if !rows.is_multiple_of(64) {
            words.push((1 << (rows % 64)) - 1);
        }
        Mask(words)
    }

    pub fn read(cursor: &mut Cursor<'_>, rows: usize) -> Result<Mask, Malformed> {
        let mut mask = Mask::all(rows);
        let (words, _) = cursor.take(mask.0.len() * 8)?.as_chunks();
        for (word, bytes) in mask.0.iter_mut().zip(words) {
            *word &= u64::from_le_bytes(*bytes);
        }
        Ok(mask)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|word| word.to_le_bytes()));
    }

    #[inline]
    pub fn has(&self, row: usize) -> bool {
        self.0[row / 64] >> (row % 64) & 1 == 1
    }

    #[inline]
    pub fn insert(&mut self, row: usize) {
        self.0[row / 64] |= 1 << (row % 64);
    }

    pub fn clear(&mut self) {
        self.0.fill(0);
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn intersect(&mut self, other: &Mask) {
        self.combine(other, |own, other| own & other);
    }

    pub fn unite(&mut self, other: &Mask) {
        self.combine(other, |own, other| own | other);
    }

    pub fn subtract(&mut self, other: &Mask) {
        self.combine(other, |own, other| own & !other);
    }

    /// Visits the rows in ascending order.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (index, &word) in self.0.iter().enumerate() {
            let mut rest = word;
            while rest != 0 {
                visit(index * 64 + rest.trailing_zeros() as usize);
                rest &= rest - 1;
            }
        }
    }

    pub fn to_vec(&self) -> Vec<usize> {
        let mut rows = Vec::with_capacity(self.count());
        self.for_each(|row| rows.push(row));
        rows
    }

    /// Asks about each row that is in the set, which suits a sparse one.
    #[inline]
    pub fn retain(&mut self, keeps: impl Fn(usize) -> bool) {
        for (index, word) in self.0.iter_mut().enumerate() {
            let mut rest = *word;
            while rest != 0 {
                let bit = rest.trailing_zeros();
                *word &= !(u64::from(!keeps(index * 64 + bit as usize)) << bit);
                rest &= rest - 1;
            }
        }
    }

    /// Asks about the code of every row, 64 at a time and with no branch, so that the compiler can
    /// use vector instructions. `codes` is padded to a multiple of 64.
    #[inline]
    pub fn retain_codes(&mut self, codes: &[u16], keeps: impl Fn(u16) -> bool) {
        /// Moves the lowest bit of each byte into the top byte.
        const GATHER: u64 = 0x0102_0408_1020_4080;
        for (word, codes) in self.0.iter_mut().zip(codes.as_chunks::<64>().0) {
            let mut flags = [0; 64];
            for (flag, code) in flags.iter_mut().zip(codes) {
                *flag = u8::from(keeps(*code));
            }
            let mut kept = 0;
            for (index, eight) in flags.as_chunks().0.iter().enumerate() {
                kept |= u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56 << (8 * index);
            }
            *word &= kept;
        }
    }

    #[inline]
    fn combine(&mut self, other: &Mask, combine: impl Fn(u64, u64) -> u64) {
        for (own, other) in self.0.iter_mut().zip(&other.0) {
            *own = combine(*own, *other);
        }
    }
}
