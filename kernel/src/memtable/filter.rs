//! A Bloom filter that is read with no lock while one writer adds to it.
//!
//! All of a key's bits lie in one word, so a lookup costs at most one cache miss.

use std::sync::atomic::Ordering::Relaxed;

use super::sync::AtomicU64;
use crate::key_prefix::{KEY_PREFIX_BYTES, key_prefix};
use crate::prefetch::prefetch_line;

const BITS_FOR_A_KEY: u32 = 5;

pub(super) struct Filter(Box<[AtomicU64]>);

/// What the filter knows a key by.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(super) fn of(key: &[u8]) -> KeyHash {
        const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
        let mix = |word: u64| {
            let product = u128::from(word) * u128::from(ODD);
            (product >> 64) as u64 ^ product as u64
        };
        let mut hash = ODD ^ key.len() as u64;
        for piece in key.chunks(KEY_PREFIX_BYTES).map(key_prefix) {
            hash = mix(mix(hash ^ (piece >> 64) as u64) ^ piece as u64);
        }
        KeyHash(mix(hash))
    }

    #[inline]
    fn bits(self) -> u64 {
        (0..BITS_FOR_A_KEY).fold(0, |bits, turn| bits | 1 << ((self.0 >> (6 * turn)) & 63))
    }
}

impl Filter {
    /// `words` is at least one.
    pub(super) fn new(words: usize) -> Filter {
        Filter((0..words).map(|_| AtomicU64::new(0)).collect())
    }

    pub(super) fn heap_bytes(&self) -> u64 {
        size_of_val(&*self.0) as u64
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        prefetch_line(self.word(hash));
    }

    /// Only one task may add at a time.
    #[inline]
    pub(super) fn add(&self, hash: KeyHash) {
        let word = self.word(hash);
        word.store(word.load(Relaxed) | hash.bits(), Relaxed);
    }

    #[inline]
    pub(super) fn may_hold(&self, hash: KeyHash) -> bool {
        hash.bits() & !self.word(hash).load(Relaxed) == 0
    }

    #[inline]
    fn word(&self, hash: KeyHash) -> &AtomicU64 {
        &self.0[(((hash.0 >> 32) * self.0.len() as u64) >> 32) as usize]
    }
}
