//! The block cache: verified roots, filters, indexes and data blocks, within one budget.
//!
//! Each segment has a shard of its own, so a hit takes no lock that other segments share. Eviction
//! is second chance (CLOCK): one queue lists every block, and the oldest is evicted unless it has
//! been used since it was last at the front. The queue's lock is taken before a shard's, and a
//! shard changes only under both.
//!
//! The budget also pays for reservations, which are heap that cannot be evicted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::descriptors::Descriptors;
use super::index::SharedBlock;
use super::mappings::Mappings;
use crate::env::{Env, Mutex, RwLock};

/// Charged for each block on top of its bytes: its allocation and its queue and map entries.
const BLOCK_OVERHEAD_BYTES: usize = 192;
/// A full cache admits one in this many of the blocks offered. A hot block is offered often, so it
/// soon gets in, while most misses take no lock on the queue and evict nothing.
const ADMIT_ONE_IN: u64 = 8;
/// Reservations up to this size are paid for by the fixed part of the heap's bound.
const FREE_RESERVED_BYTES: u64 = 512 << 10;
/// Blocks keep one part in this many of the budget, since with none each read would go to a file.
const KEPT_SHARE: u64 = 8;
const STRIPES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CacheStats {
    pub hits: u64,
    pub misses: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub reserved_bytes: u64,
    pub open_files: usize,
    pub mappings: usize,
}

pub(crate) struct Cache {
    pub(super) env: Env,
    pub(super) mappings: Mappings,
    pub(super) descriptors: Descriptors,
    capacity_bytes: u64,
    /// Changes only under the queue's lock.
    bytes: AtomicU64,
    reserved_bytes: AtomicU64,
    queue: Mutex<VecDeque<QueueEntry>>,
    counters: [Counters; STRIPES],
}

#[derive(Default)]
#[repr(align(64))]
struct Counters {
    hits: AtomicU64,
    misses: AtomicU64,
    offers_when_full: AtomicU64,
}

/// Names a block within a shard.
#[derive(Clone, Copy)]
pub(super) enum CacheKey {
    /// By the number of its part.
    Filter(usize),
    /// By the number of its part.
    Index(usize),
    /// A data block of a compressed segment, by its offset.
    Data(u64),
}

struct QueueEntry {
    shard: Arc<Shard>,
    /// `None` for the root.
    cache_key: Option<CacheKey>,
    bytes: u64,
}

pub(super) struct Shard {
    pub contents: RwLock<CachedBlocks>,
    stripe: usize,
}

#[derive(Default)]
pub(super) struct CachedBlocks {
    root: Slot<SharedBlock>,
    /// A filter and an index for each part. They are charged with the root, and go with it.
    parts: Vec<[Slot<[u8]>; 2]>,
    parts_held: usize,
    data: BTreeMap<u64, Slot<[u8]>>,
}

struct Slot<T: ?Sized> {
    block: Option<Arc<T>>,
    used: AtomicBool,
}

impl<T: ?Sized> Default for Slot<T> {
    fn default() -> Slot<T> {
        Slot {
            block: None,
            used: AtomicBool::new(false),
        }
    }
}

impl<T: ?Sized> Slot<T> {
    #[inline]
    fn get(&self) -> Option<&Arc<T>> {
        let block = self.block.as_ref()?;
        // A store would take the cache line from other processors, so store only if needed.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        Some(block)
    }
}

impl CachedBlocks {
    #[inline]
    pub(super) fn root(&self) -> Option<&Arc<SharedBlock>> {
        self.root.get()
    }

    #[inline]
    pub(super) fn get(&self, cache_key: CacheKey) -> Option<&Arc<[u8]>> {
        match cache_key {
            CacheKey::Filter(part) => self.parts.get(part)?[0].get(),
            CacheKey::Index(part) => self.parts.get(part)?[1].get(),
            CacheKey::Data(offset) => self.data.get(&offset)?.get(),
        }
    }

    /// A part's index, without marking it as used. Empty if it is not here.
    #[inline]
    pub(super) fn peek_index(&self, part: usize) -> &[u8] {
        let slots = self.parts.get(part);
        slots
            .and_then(|[_, index]| index.block.as_deref())
            .unwrap_or_default()
    }

    /// `None` for a part whose root is not here.
    fn slot(&mut self, cache_key: CacheKey) -> Option<&mut Slot<[u8]>> {
        match cache_key {
            CacheKey::Filter(part) => Some(&mut self.parts.get_mut(part)?[0]),
            CacheKey::Index(part) => Some(&mut self.parts.get_mut(part)?[1]),
            CacheKey::Data(offset) => Some(self.data.entry(offset).or_default()),
        }
    }

    fn insert(&mut self, cache_key: CacheKey, block: Arc<[u8]>) -> bool {
        match self.slot(cache_key) {
            Some(slot) if slot.block.is_none() => slot.block = Some(block),
            _ => return false,
        }
        self.parts_held += usize::from(!matches!(cache_key, CacheKey::Data(_)));
        true
    }

    fn insert_root(&mut self, root: &Arc<SharedBlock>) -> bool {
        if self.root.block.is_some() {
            return false;
        }
        self.root.block = Some(root.clone());
        self.parts = (0..root.len()).map(|_| Default::default()).collect();
        true
    }

    /// Drops a block, unless it has been used since the last try or others depend on it.
    fn try_evict(&mut self, cache_key: Option<CacheKey>) -> bool {
        let Some(cache_key) = cache_key else {
            if self.root.used.swap(false, Relaxed) || self.parts_held > 0 {
                return false;
            }
            self.root.block = None;
            self.parts = Vec::new();
            return true;
        };
        match self.slot(cache_key) {
            Some(slot) if !slot.used.swap(false, Relaxed) => slot.block = None,
            _ => return false,
        }
        match cache_key {
            CacheKey::Data(offset) => drop(self.data.remove(&offset)),
            _ => self.parts_held -= 1,
        }
        true
    }
}

impl Cache {
    pub(crate) fn new(
        env: &Env,
        capacity_bytes: u64,
        max_open_files: usize,
        max_mappings: usize,
    ) -> Arc<Cache> {
        Arc::new(Cache {
            env: env.clone(),
            mappings: Mappings::new(max_mappings),
            descriptors: Descriptors::new(env, max_open_files),
            capacity_bytes,
            bytes: AtomicU64::new(0),
            reserved_bytes: AtomicU64::new(0),
            queue: Mutex::new(env, "segment.cache", VecDeque::new()),
            counters: Default::default(),
        })
    }

    pub(crate) fn stats(&self) -> CacheStats {
        let stripes = || self.counters.iter();
        CacheStats {
            hits: stripes().map(|stripe| stripe.hits.load(Relaxed)).sum(),
            misses: stripes().map(|stripe| stripe.misses.load(Relaxed)).sum(),
            bytes: self.bytes.load(Relaxed),
            capacity_bytes: self.capacity_bytes,
            reserved_bytes: self.reserved_bytes.load(Relaxed),
            open_files: self.descriptors.open_files(),
            mappings: self.mappings.held(),
        }
    }

    pub(super) fn new_shard(&self, segment_number: u64) -> Arc<Shard> {
        Arc::new(Shard {
            contents: RwLock::new(&self.env, "segment.shelf", CachedBlocks::default()),
            stripe: segment_number as usize % STRIPES,
        })
    }

    #[inline]
    pub(super) fn count_hits(&self, shard: &Shard, count: u64) {
        self.counters[shard.stripe].hits.fetch_add(count, Relaxed);
    }

    /// Looks a block up in a shard, counting the hit or the miss.
    #[inline]
    pub(super) fn find<T: ?Sized>(
        &self,
        shard: &Shard,
        choose: impl FnOnce(&CachedBlocks) -> Option<&Arc<T>>,
    ) -> Option<Arc<T>> {
        let block = choose(&shard.contents.read()).cloned();
        let counters = &self.counters[shard.stripe];
        match block {
            Some(_) => counters.hits.fetch_add(1, Relaxed),
            None => counters.misses.fetch_add(1, Relaxed),
        };
        block
    }

    /// Keeps a root if it can fit. Every read needs the root, so a full cache admits it at once.
    pub(super) fn offer_root(&self, shard: &Arc<Shard>, root: &Arc<SharedBlock>) {
        let slots = root.len() * size_of::<[Slot<[u8]>; 2]>();
        let bytes = root.bytes().len() + size_of::<SharedBlock>() + slots;
        let entry = QueueEntry::new(shard, None, bytes);
        self.admit(entry, |contents| contents.insert_root(root));
    }

    /// May keep the block that `share` gives, which has `length` bytes.
    pub(super) fn offer(
        &self,
        shard: &Arc<Shard>,
        cache_key: CacheKey,
        length: usize,
        share: impl FnOnce() -> Arc<[u8]>,
    ) {
        let offers_when_full = &self.counters[shard.stripe].offers_when_full;
        if self.fits((length + BLOCK_OVERHEAD_BYTES) as u64) || is_sampled(offers_when_full) {
            let entry = QueueEntry::new(shard, Some(cache_key), length);
            self.admit(entry, |contents| contents.insert(cache_key, share()));
        }
    }

    /// Removes a shard's blocks from the queue and from the budget.
    pub(super) fn release(&self, shard: &Arc<Shard>) {
        // Each queue entry holds a reference, so a shard with no other has nothing queued.
        if Arc::strong_count(shard) == 1 {
            return;
        }
        let mut queue = self.queue.lock();
        let mut freed = 0;
        queue.retain(|entry| {
            let goes = Arc::ptr_eq(&entry.shard, shard);
            freed += if goes { entry.bytes } else { 0 };
            !goes
        });
        let room = queue.len() * 2;
        queue.shrink_to(room);
        let charged = self.bytes.fetch_sub(freed, Relaxed);
        debug_assert!(freed <= charged, "only what was charged is given back");
    }

    /// Evicts blocks to pay for `bytes` more of reservations.
    pub(super) fn reserve(&self, bytes: u64) {
        self.reserved_bytes.fetch_add(bytes, Relaxed);
        if !self.fits(0) {
            let mut queue = self.queue.lock();
            self.make_room(&mut queue, 0);
            let room = queue.len() * 2;
            queue.shrink_to(room);
        }
    }

    pub(super) fn unreserve(&self, bytes: u64) {
        self.reserved_bytes.fetch_sub(bytes, Relaxed);
    }

    /// What the reservations leave for blocks.
    fn room_bytes(&self) -> u64 {
        let reserved = self.reserved_bytes.load(Relaxed);
        let left =
            (self.capacity_bytes).saturating_sub(reserved.saturating_sub(FREE_RESERVED_BYTES));
        left.max(self.capacity_bytes / KEPT_SHARE)
    }

    fn fits(&self, bytes: u64) -> bool {
        self.bytes.load(Relaxed) + bytes <= self.room_bytes()
    }

    /// Evicts until `bytes` more fit, and returns whether they do.
    fn make_room(&self, queue: &mut VecDeque<QueueEntry>, bytes: u64) -> bool {
        // Three passes free everything: one clears the used bits, one evicts filters and indexes,
        // and one evicts their roots. Give up after that, since readers keep setting the bits.
        let mut tries = 3 * queue.len();
        while !self.fits(bytes) {
            if tries == 0 {
                return false;
            }
            tries -= 1;
            let Some(oldest) = queue.pop_front() else {
                return false;
            };
            if oldest.shard.contents.write().try_evict(oldest.cache_key) {
                self.env.mark("segment.cache_evicted");
                self.bytes.fetch_sub(oldest.bytes, Relaxed);
            } else {
                queue.push_back(oldest);
            }
        }
        true
    }

    fn admit(&self, entry: QueueEntry, insert: impl FnOnce(&mut CachedBlocks) -> bool) {
        // One large block must not empty the cache.
        if entry.bytes > self.room_bytes() / 2 {
            return;
        }
        let mut queue = self.queue.lock();
        if !self.make_room(&mut queue, entry.bytes) {
            return;
        }
        if insert(&mut entry.shard.contents.write()) {
            let bytes = self.bytes.fetch_add(entry.bytes, Relaxed) + entry.bytes;
            debug_assert!(
                bytes <= self.capacity_bytes,
                "the cache stays within its budget"
            );
            queue.push_back(entry);
        }
    }
}

/// True for one call in [`ADMIT_ONE_IN`], with no period that a pattern of reads could match.
fn is_sampled(calls: &AtomicU64) -> bool {
    let call = calls.fetch_add(1, Relaxed);
    call.wrapping_mul(0x9E37_79B9_7F4A_7C15) <= u64::MAX / ADMIT_ONE_IN
}

impl QueueEntry {
    fn new(shard: &Arc<Shard>, cache_key: Option<CacheKey>, length: usize) -> QueueEntry {
        QueueEntry {
            shard: shard.clone(),
            cache_key,
            bytes: (length + BLOCK_OVERHEAD_BYTES) as u64,
        }
    }
}
