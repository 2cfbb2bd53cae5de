//! One column of a zone, read in place.
//!
//! Each row has a code, and codes compare as their values do. So a filter is turned into ranges of
//! codes once, and no value is decoded to test it.

use std::ops::Range;

use stormkeel::Bytes;

use super::mask::Mask;
use super::packed::{Packed, Scale};
use crate::events::ValueRef;
use crate::events::bytes::Cursor;
use crate::events::error::Malformed;
use crate::events::key::{Class, Key};

/// The bits of a column's first byte.
pub(super) mod flag {
    pub const NULLS: u8 = 1;
    pub const DICTIONARY: u8 = 2;
    pub const COMPRESSED: u8 = 4;
}

/// With fewer than one row in this many left, testing each beats unpacking all.
const SPARSE_RATIO: usize = 12;

pub struct Column {
    class: Class,
    record: Bytes,
    nulls: Option<Mask>,
    dictionary: Dictionary,
    codes: Packed,
}

/// The distinct values in ascending order, if codes are places among them.
enum Dictionary {
    None,
    Numbers(Packed),
    Texts { ends: Packed, text: Range<usize> },
}

impl Column {
    pub fn read(mut record: Bytes, class: Class, rows: usize) -> Result<Column, Malformed> {
        let mut cursor = Cursor(&record);
        let flags = cursor.byte()?;
        if flags & flag::COMPRESSED != 0 {
            record = cursor.decompress()?[..].into();
            cursor = Cursor(&record);
        }
        let length = record.len();
        let has_nulls = flags & flag::NULLS != 0;
        let nulls = has_nulls
            .then(|| Mask::read(&mut cursor, rows))
            .transpose()?;
        let dictionary = match (flags & flag::DICTIONARY != 0, class) {
            (false, Class::Text) => return Err(Malformed),
            (false, _) => Dictionary::None,
            (true, _) => {
                let count = cursor.count(rows)?;
                let entries = Packed::read(&mut cursor, length, count)?;
                if class == Class::Text {
                    let text_bytes = cursor.bytes()?.len();
                    let end = length - cursor.0.len();
                    let (ends, text) = (entries, end - text_bytes..end);
                    Dictionary::Texts { ends, text }
                } else {
                    Dictionary::Numbers(entries)
                }
            }
        };
        let codes = Packed::read(&mut cursor, length, rows)?;
        Ok(Column {
            class,
            record,
            nulls,
            dictionary,
            codes,
        })
    }

    /// Adds to every number of a column that has no dictionary.
    pub fn shift(&mut self, by: u64) {
        self.codes.scale.base = self.codes.scale.base.wrapping_add_unsigned(by);
    }

    pub fn class(&self) -> Class {
        self.class
    }

    pub fn nulls(&self) -> Option<&Mask> {
        self.nulls.as_ref()
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.has(row))
    }

    /// Every code is below two to the power of this.
    pub fn code_bits(&self) -> u32 {
        self.codes.scale.bits
    }

    /// How codes map to numbers, if they do so with no dictionary.
    pub fn scale(&self) -> Option<Scale> {
        matches!(self.dictionary, Dictionary::None).then_some(self.codes.scale)
    }

    /// The code of a null row means nothing.
    #[inline]
    pub fn code(&self, row: usize) -> u64 {
        self.codes.code(&self.record, row)
    }

    /// The codes of all rows and some padding, if each fits 16 bits.
    pub fn unpack(&self) -> Option<Vec<u16>> {
        self.codes.unpack(&self.record)
    }

    /// The number that a code of a column other than text stands for.
    #[inline]
    pub fn number(&self, code: u64) -> i64 {
        match &self.dictionary {
            Dictionary::Numbers(numbers) => {
                let place = code.min(numbers.count as u64) as usize;
                numbers.number(&self.record, place)
            }
            _ => self.codes.scale.number(code),
        }
    }

    pub fn key(&self, code: u64) -> Result<Key, Malformed> {
        Ok(match self.class {
            Class::Text => Key::Text(self.text(code)?.to_vec()),
            _ => Key::number(self.number(code)),
        })
    }

    #[inline]
    pub fn value(&self, row: usize) -> Result<ValueRef<'_>, Malformed> {
        if self.is_null(row) {
            return Ok(ValueRef::Null);
        }
        let code = self.code(row);
        if self.class != Class::Text {
            return self.class.value_of(self.number(code));
        }
        let text = str::from_utf8(self.text(code)?);
        text.map(ValueRef::Text).map_err(|_| Malformed)
    }

    /// How many codes stand for values below `bound`.
    pub fn codes_below(&self, bound: &Key) -> Result<u128, Malformed> {
        let count = match (&self.dictionary, bound) {
            (Dictionary::None, Key::Number(bound)) => {
                return Ok(self.codes.scale.codes_below(*bound));
            }
            (Dictionary::Numbers(entries) | Dictionary::Texts { ends: entries, .. }, _) => {
                entries.count
            }
            (Dictionary::None, Key::Text(_)) => return Err(Malformed),
        };
        let (mut low, mut high) = (0, count as u64);
        while low < high {
            let middle = (low + high) / 2;
            let is_below = match bound {
                Key::Number(bound) => i128::from(self.number(middle)) < *bound,
                Key::Text(bound) => self.text(middle)? < &bound[..],
            };
            (low, high) = if is_below {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        Ok(low.into())
    }

    /// Keeps the rows whose code lies in one of `ranges`, which are ascending and inclusive.
    pub fn retain(&self, rows: &mut Mask, ranges: &[(u64, u64)]) {
        if ranges.is_empty() {
            return rows.clear();
        }
        let holds = |code: u64| {
            let after = ranges.partition_point(|(low, _)| *low <= code);
            after > 0 && code <= ranges[after - 1].1
        };
        let is_dense = rows.count() * SPARSE_RATIO >= self.codes.count;
        match (is_dense.then(|| self.unpack()).flatten(), ranges) {
            (Some(codes), &[(low, high)]) if high <= u64::from(u16::MAX) => {
                let (low, span) = (low as u16, (high - low) as u16);
                rows.retain_codes(&codes, |code| code.wrapping_sub(low) <= span);
            }
            (Some(codes), _) => {
                let mut table = vec![false; 1 << self.code_bits()];
                for &(low, high) in ranges {
                    let end = (high as usize + 1).min(table.len());
                    table[(low as usize).min(end)..end].fill(true);
                }
                rows.retain_codes(&codes, |code| table[usize::from(code)]);
            }
            (None, _) => rows.retain(|row| holds(self.code(row))),
        }
    }

    #[inline]
    fn text(&self, code: u64) -> Result<&[u8], Malformed> {
        let Dictionary::Texts { ends, text } = &self.dictionary else {
            return Err(Malformed);
        };
        if code >= ends.count as u64 {
            return Err(Malformed);
        }
        let end_of = |place: usize| ends.number(&self.record, place) as usize;
        let start = (code as usize).checked_sub(1).map_or(0, end_of);
        let text = &self.record[text.clone()];
        text.get(start..end_of(code as usize)).ok_or(Malformed)
    }
}
