//! The pieces that stored records are made of. Reading trusts no length.

use super::error::Malformed;
use super::{Timestamp, ValueRef};
use crate::common::codec;

/// Appends pieces to a record.
pub(super) trait Put {
    /// Seven bits a byte, the lowest first.
    fn put_number(&mut self, number: u64);
    /// Zigzag, so that small negative numbers are short.
    fn put_signed(&mut self, number: i64);
    /// A length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
    /// A tag, then the value.
    fn put_value(&mut self, value: ValueRef<'_>);
    /// A length, then an LZ4 block that expands to it.
    fn put_compressed(&mut self, bytes: &[u8]);
}

impl Put for Vec<u8> {
    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn put_signed(&mut self, number: i64) {
        self.put_number(((number << 1) ^ (number >> 63)) as u64);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    fn put_value(&mut self, value: ValueRef<'_>) {
        match value {
            ValueRef::Null => self.push(0),
            ValueRef::Bool(value) => self.push(1 + u8::from(value)),
            ValueRef::Int(value) => {
                self.push(3);
                self.put_signed(value);
            }
            ValueRef::Float(value) => {
                self.push(4);
                self.extend_from_slice(&value.to_le_bytes());
            }
            ValueRef::Text(value) => {
                self.push(5);
                self.put_bytes(value.as_bytes());
            }
            ValueRef::Datetime(value) => {
                self.push(6);
                self.put_signed(value.micros());
            }
        }
    }

    fn put_compressed(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(&lz4_flex::block::compress(bytes));
    }
}

/// What is left of a record.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        codec::take(&mut self.0, count).ok_or(Malformed)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        Ok(self.take(1)?[0])
    }

    #[inline]
    pub fn word(&mut self) -> Result<u64, Malformed> {
        let bytes = codec::take_array(&mut self.0).ok_or(Malformed)?;
        Ok(u64::from_le_bytes(bytes))
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    /// A number that may be no more than `most`.
    #[inline]
    pub fn count(&mut self, most: usize) -> Result<usize, Malformed> {
        let count = self.number()?;
        (count <= most as u64)
            .then_some(count as usize)
            .ok_or(Malformed)
    }

    #[inline]
    pub fn signed(&mut self) -> Result<i64, Malformed> {
        let number = self.number()?;
        Ok((number >> 1) as i64 ^ -((number & 1) as i64))
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.count(self.0.len())?;
        self.take(length)
    }

    #[inline]
    pub fn value(&mut self) -> Result<ValueRef<'a>, Malformed> {
        Ok(match self.byte()? {
            0 => ValueRef::Null,
            1 => ValueRef::Bool(false),
            2 => ValueRef::Bool(true),
            3 => ValueRef::Int(self.signed()?),
            4 => ValueRef::Float(f64::from_bits(self.word()?)),
            5 => ValueRef::Text(str::from_utf8(self.bytes()?).map_err(|_| Malformed)?),
            6 => ValueRef::Datetime(Timestamp::from_micros(self.signed()?).ok_or(Malformed)?),
            _ => return Err(Malformed),
        })
    }

    /// Expands all the rest. LZ4 cannot grow by more than 255 times, which bounds the room.
    pub fn decompress(mut self) -> Result<Vec<u8>, Malformed> {
        let length = self.count(self.0.len().saturating_mul(255))?;
        let bytes = lz4_flex::block::decompress(self.0, length).map_err(|_| Malformed)?;
        (bytes.len() == length).then_some(bytes).ok_or(Malformed)
    }
}
