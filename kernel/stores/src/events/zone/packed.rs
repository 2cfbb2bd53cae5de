//! Numbers as `base + step × code`, with every code in the same few bits.
//!
//! Codes keep the order of their numbers, and any one can be read without the others.

use std::ops::Range;

use crate::events::bytes::{Cursor, Put};
use crate::events::error::Malformed;

/// Codes of up to this many bits can be unpacked in bulk.
const NARROW_BITS: u32 = 16;

/// A wider code could straddle nine bytes, so it gets all 64 bits.
const UNALIGNED_BITS: u32 = 56;

/// How numbers map to codes.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub base: i64,
    pub step: u64,
    pub bits: u32,
}

impl Scale {
    /// The tightest for these numbers, which are in ascending order.
    pub fn of(sorted: &[i64]) -> Scale {
        let base = sorted.first().copied().unwrap_or(0);
        let mut step = 0;
        for pair in sorted.windows(2) {
            step = greatest_common_divisor(step, pair[1].abs_diff(pair[0]));
            if step == 1 {
                break;
            }
        }
        let step = step.max(1);
        let greatest = sorted.last().map_or(0, |last| last.abs_diff(base)) / step;
        Scale {
            base,
            step,
            bits: bits_for(greatest),
        }
    }

    /// For the numbers below `count`, each its own code.
    pub fn below(count: usize) -> Scale {
        Scale {
            base: 0,
            step: 1,
            bits: bits_for(count.saturating_sub(1) as u64),
        }
    }

    #[inline]
    pub fn number(&self, code: u64) -> i64 {
        self.base.wrapping_add(self.step.wrapping_mul(code) as i64)
    }

    /// How many codes stand for numbers below `bound`.
    pub fn codes_below(&self, bound: i128) -> u128 {
        let distance = bound.saturating_sub(self.base.into()).max(0) as u128;
        distance.div_ceil(self.step.into()).min(1 << self.bits)
    }

    pub fn write(&self, numbers: &[i64], out: &mut Vec<u8>) {
        out.put_signed(self.base);
        out.put_number(self.step);
        out.push(self.bits as u8);
        if self.bits == 0 {
            return;
        }
        out.reserve((numbers.len() * self.bits as usize).div_ceil(8));
        let (mut pending, mut filled) = (0_u64, 0);
        for number in numbers {
            let distance = number.wrapping_sub(self.base) as u64;
            let code = match self.step {
                1 => distance,
                step => distance / step,
            };
            pending |= code << filled;
            filled += self.bits;
            if filled >= 64 {
                out.extend_from_slice(&pending.to_le_bytes());
                filled -= 64;
                pending = code.checked_shr(self.bits - filled).unwrap_or(0);
            }
        }
        out.extend_from_slice(&pending.to_le_bytes()[..filled.div_ceil(8) as usize]);
    }
}

/// Where packed numbers lie in a record.
#[derive(Clone, Debug)]
pub struct Packed {
    pub scale: Scale,
    pub count: usize,
    place: Range<usize>,
}

impl Packed {
    /// `cursor` is the end of a record of `record_bytes`.
    pub fn read(
        cursor: &mut Cursor<'_>,
        record_bytes: usize,
        count: usize,
    ) -> Result<Packed, Malformed> {
        let (base, step, bits) = (cursor.signed()?, cursor.number()?, cursor.byte()?.into());
        if step == 0 || (bits > UNALIGNED_BITS && bits != 64) {
            return Err(Malformed);
        }
        let start = record_bytes - cursor.0.len();
        let length = cursor.take((count * bits as usize).div_ceil(8))?.len();
        Ok(Packed {
            scale: Scale { base, step, bits },
            count,
            place: start..start + length,
        })
    }

    /// Past the end, codes are zero.
    #[inline]
    pub fn code(&self, record: &[u8], index: usize) -> u64 {
        let (bytes, bits) = (&record[self.place.clone()], self.scale.bits);
        let position = index * bits as usize;
        let word = u64::from_le_bytes(window(bytes, position / 8));
        (word >> (position % 8)) & u64::MAX.checked_shr(64 - bits).unwrap_or(0)
    }

    #[inline]
    pub fn number(&self, record: &[u8], index: usize) -> i64 {
        self.scale.number(self.code(record, index))
    }

    /// All the codes, padded with zeros to a multiple of 64, unless they are too wide.
    pub fn unpack(&self, record: &[u8]) -> Option<Vec<u16>> {
        if self.scale.bits > NARROW_BITS {
            return None;
        }
        let mut codes = vec![0; self.count.next_multiple_of(64)];
        let bytes = &record[self.place.clone()];
        macro_rules! by_width {
            ($($bits:literal)*) => {
                match self.scale.bits {
                    $($bits => unpack::<$bits>(bytes, &mut codes),)*
                    _ => {}
                }
            };
        }
        by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
        Some(codes)
    }
}

/// Eight codes fill `BITS` bytes, so with the width known every shift is a constant.
fn unpack<const BITS: usize>(bytes: &[u8], codes: &mut [u16]) {
    let mask = (1_u64 << BITS) - 1;
    // Spreads four codes over the four quarters of a word.
    let spread = |four: u64| {
        let pairs = (four & ((1 << (2 * BITS)) - 1)) | (four >> (2 * BITS) << 32);
        let both = mask | mask << 32;
        (pairs & both) | (pairs >> BITS & both) << 16
    };
    for (group, eight) in codes.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let word = u128::from_le_bytes(window(bytes, group * BITS));
        let (low, high) = (spread(word as u64), spread((word >> (4 * BITS)) as u64));
        for partition in 0..4 {
            eight[partition] = (low >> (16 * partition)) as u16;
            eight[4 + partition] = (high >> (16 * partition)) as u16;
        }
    }
}

/// The `N` bytes at `start`, with zeros for those past the end.
#[inline(always)]
fn window<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    let rest = bytes.get(start..).unwrap_or_default();
    match rest.first_chunk() {
        Some(whole) => *whole,
        None => padded(rest),
    }
}

#[cold]
fn padded<const N: usize>(rest: &[u8]) -> [u8; N] {
    let mut window = [0; N];
    window[..rest.len()].copy_from_slice(rest);
    window
}

fn bits_for(greatest: u64) -> u32 {
    match u64::BITS - greatest.leading_zeros() {
        bits @ ..=UNALIGNED_BITS => bits,
        _ => 64,
    }
}

fn greatest_common_divisor(mut a: u64, mut b: u64) -> u64 {
    while a != 0 {
        (a, b) = (b % a, a);
    }
    b
}
