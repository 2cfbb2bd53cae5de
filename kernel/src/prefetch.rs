//! Asking the processor for bytes before they are needed, so that their cache misses overlap.
//!
//! These are only hints: they read nothing, cannot fault, and do nothing off x86-64.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};

pub(crate) const CACHE_LINE_BYTES: usize = 64;
/// After this many bytes in a row, the processor's own prefetcher takes over.
const MAX_BYTES: usize = 2048;

/// Starts loading `bytes` into the first-level cache, for a read that is about to come.
#[inline]
pub(crate) fn prefetch(bytes: &[u8]) {
    prefetch_span(bytes.as_ptr(), bytes.len());
}

/// Like [`prefetch`], for `length` bytes at `start` to which no reference may be made.
#[inline]
pub(crate) fn prefetch_span(start: *const u8, length: usize) {
    for index in 0..length.min(MAX_BYTES).div_ceil(CACHE_LINE_BYTES) {
        let line = start.wrapping_add(index * CACHE_LINE_BYTES);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch never faults, whatever the address.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(line.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
}

/// Starts loading the cache line at `address`. It aims at the second-level cache, which can have
/// more loads under way than the first.
#[inline]
pub(crate) fn prefetch_line<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults, whatever the address.
    unsafe {
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
