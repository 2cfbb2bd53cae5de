//! Keys and values. A value follows from its key, so any answer can be checked on the spot.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

const SHARED_PREFIX: &[u8; 64] =
    b"tenant/0000000042/region/europe-west/bucket/invoices/year/2026/-";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Shape {
    /// 16 random bytes
    Random,
    /// 16 bytes that count up
    Sequential,
    /// 64 bytes that all keys share, then 16 random ones
    Prefixed,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Data {
    pub shape: Shape,
    /// Even, and at least 16. The second half repeats the first.
    pub value_bytes: usize,
}

/// Scrambles a number, one to one.
pub fn mix(number: u64) -> u64 {
    let mut mixed = number.wrapping_add(1).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    mixed = (mixed ^ (mixed >> 32)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    mixed ^ (mixed >> 32)
}

fn seed_of(key: &[u8]) -> u64 {
    key.last_chunk().copied().map_or(0, u64::from_le_bytes)
}

impl Data {
    pub fn key(&self, index: u64, out: &mut Vec<u8>) {
        self.any_key(2 * index, out);
    }

    /// A key that is never written, from among those that are.
    pub fn absent_key(&self, index: u64, out: &mut Vec<u8>) {
        self.any_key(2 * index + 1, out);
    }

    fn any_key(&self, number: u64, out: &mut Vec<u8>) {
        out.clear();
        if self.shape == Shape::Prefixed {
            out.extend_from_slice(SHARED_PREFIX);
        }
        let halves = match self.shape {
            Shape::Sequential => [0, number],
            Shape::Random | Shape::Prefixed => [mix(number), mix(!number)],
        };
        out.extend_from_slice(halves.map(u64::to_be_bytes).as_flattened());
    }

    pub fn value(&self, key: &[u8], out: &mut Vec<u8>) {
        out.clear();
        let mut word = seed_of(key);
        while out.len() < self.value_bytes / 2 {
            word = mix(word);
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.truncate(self.value_bytes / 2);
        out.extend_from_within(..);
    }

    /// Checks the length and the start of each half, which is quick enough to do while timing.
    #[inline]
    pub fn is_right(&self, key: &[u8], value: &[u8]) -> bool {
        let start = mix(seed_of(key)).to_le_bytes();
        value.len() == self.value_bytes
            && value.first_chunk() == Some(&start)
            && value[self.value_bytes / 2..].first_chunk() == Some(&start)
    }
}

pub fn expect(is_right: bool, what: &str) -> Result<()> {
    ensure!(is_right, "wrong answer: {what}");
    Ok(())
}
