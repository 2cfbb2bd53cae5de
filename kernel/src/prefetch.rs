//! Asking the processor for bytes before they are needed, so that their cache misses overlap.
//!
//! These are only hints: they read nothing, cannot fault, and do nothing off x86-64.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};

pub(crate) const CACHE_LINE_BYTES: usize = 64;
/// Past this, the processor's own prefetcher has caught on.
const MAX_BYTES: usize = 2048;

/// Starts loading `bytes` into the first-level cache, for a read that is about to come.
#[inline]
pub(crate) fn prefetch(bytes: &[u8]) {
    let bytes = &bytes[..bytes.len().min(MAX_BYTES)];
    for line in bytes.chunks(CACHE_LINE_BYTES) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch faults on no address.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast());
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
    // SAFETY: every x86-64 processor has SSE, and a prefetch faults on no address.
    unsafe {
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
