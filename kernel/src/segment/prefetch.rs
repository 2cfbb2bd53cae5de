//! Asking the processor for bytes before they are needed, so that their cache misses overlap.

const LINE_BYTES: usize = 64;
/// Past this, the processor's own prefetcher has caught on.
const MAX_BYTES: usize = 2048;

/// Only a hint: it reads nothing, and cannot fault.
#[inline]
pub(super) fn prefetch(bytes: &[u8]) {
    let bytes = &bytes[..bytes.len().min(MAX_BYTES)];
    for line in bytes.chunks(LINE_BYTES) {
        prefetch_line(line.as_ptr());
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn prefetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

    // SAFETY: every x86-64 processor has SSE, and a prefetch is sound at any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn prefetch_line(_address: *const u8) {}
