//! Heap that cannot be evicted, and so takes the place of blocks in the cache.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::Cache;

/// A share of the cache's budget, given back on drop. No shard's lock may be held while it grows.
pub(super) struct Reservation {
    cache: Arc<Cache>,
    bytes: AtomicU64,
}

impl Reservation {
    pub(super) fn new(cache: &Arc<Cache>, bytes: u64) -> Reservation {
        cache.reserve(bytes);
        Reservation {
            cache: cache.clone(),
            bytes: AtomicU64::new(bytes),
        }
    }

    pub(super) fn resize(&self, bytes: u64) {
        let before = self.bytes.swap(bytes, Relaxed);
        if bytes > before {
            self.cache.reserve(bytes - before);
        } else if bytes < before {
            self.cache.unreserve(before - bytes);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
