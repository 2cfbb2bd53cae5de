//! The verified pieces that reading keeps, within one budget for all segments.
//!
//! Each segment has a shelf of its own, so a hit takes no lock that other segments share. One
//! queue lists every piece, and evicts the oldest that has not been used since its last turn.
//! The queue's lock comes before a shelf's, and a shelf changes only under both.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::descriptors::Descriptors;
use super::index::SharedBlock;
use super::source::ReadMode;
use crate::env::{Env, Mutex, RwLock};

/// Charged for each piece on top of its bytes: its allocation, its ticket and its map entry.
const PIECE_OVERHEAD_BYTES: usize = 192;
/// A full cache takes one piece in this many. What is hot soon gets in, and the other misses
/// skip the queue's lock and push nothing out.
const ADMIT_ONE_IN: u64 = 8;
const STRIPES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CacheStats {
    pub hits: u64,
    pub misses: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub open_files: usize,
}

pub(crate) struct Cache {
    pub(super) env: Env,
    pub(super) mode: ReadMode,
    pub(super) descriptors: Descriptors,
    capacity_bytes: u64,
    /// Changes only under the queue's lock.
    bytes: AtomicU64,
    queue: Mutex<VecDeque<Ticket>>,
    counters: [Counters; STRIPES],
}

#[derive(Default)]
#[repr(align(64))]
struct Counters {
    hits: AtomicU64,
    misses: AtomicU64,
    turned_away: AtomicU64,
}

/// Names a piece on a shelf.
#[derive(Clone, Copy)]
pub(super) enum Address {
    /// By the number of its part.
    Filter(usize),
    /// By the number of its part.
    Index(usize),
    /// A data block of a compressed segment, by its offset.
    Data(u64),
}

struct Ticket {
    shelf: Arc<Shelf>,
    /// `None` for the root.
    address: Option<Address>,
    bytes: u64,
}

pub(super) struct Shelf {
    pub contents: RwLock<Contents>,
    stripe: usize,
}

#[derive(Default)]
pub(super) struct Contents {
    root: Slot<SharedBlock>,
    /// A filter and an index for each part. They are charged with the root, and go with it.
    parts: Vec<[Slot<[u8]>; 2]>,
    parts_held: usize,
    data: BTreeMap<u64, Slot<[u8]>>,
}

struct Slot<T: ?Sized> {
    piece: Option<Arc<T>>,
    used: AtomicBool,
}

impl<T: ?Sized> Default for Slot<T> {
    fn default() -> Slot<T> {
        Slot {
            piece: None,
            used: AtomicBool::new(false),
        }
    }
}

impl<T: ?Sized> Slot<T> {
    #[inline]
    fn get(&self) -> Option<&Arc<T>> {
        let piece = self.piece.as_ref()?;
        // Looking first keeps the line shared between processors.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        Some(piece)
    }
}

impl Contents {
    #[inline]
    pub(super) fn root(&self) -> Option<&Arc<SharedBlock>> {
        self.root.get()
    }

    #[inline]
    pub(super) fn get(&self, address: Address) -> Option<&Arc<[u8]>> {
        match address {
            Address::Filter(part) => self.parts.get(part)?[0].get(),
            Address::Index(part) => self.parts.get(part)?[1].get(),
            Address::Data(offset) => self.data.get(&offset)?.get(),
        }
    }

    /// A part's index, without marking it as used. Empty if it is not here.
    #[inline]
    pub(super) fn peek_index(&self, part: usize) -> &[u8] {
        let slots = self.parts.get(part);
        slots
            .and_then(|[_, index]| index.piece.as_deref())
            .unwrap_or_default()
    }

    /// `None` for a part whose root is not here.
    fn slot(&mut self, address: Address) -> Option<&mut Slot<[u8]>> {
        match address {
            Address::Filter(part) => Some(&mut self.parts.get_mut(part)?[0]),
            Address::Index(part) => Some(&mut self.parts.get_mut(part)?[1]),
            Address::Data(offset) => Some(self.data.entry(offset).or_default()),
        }
    }

    fn insert(&mut self, address: Address, piece: Arc<[u8]>) -> bool {
        match self.slot(address) {
            Some(slot) if slot.piece.is_none() => slot.piece = Some(piece),
            _ => return false,
        }
        self.parts_held += usize::from(!matches!(address, Address::Data(_)));
        true
    }

    fn insert_root(&mut self, root: &Arc<SharedBlock>) -> bool {
        if self.root.piece.is_some() {
            return false;
        }
        self.root.piece = Some(root.clone());
        self.parts = (0..root.len()).map(|_| Default::default()).collect();
        true
    }

    /// Drops a piece, unless it has been used since the last try or others depend on it.
    fn try_evict(&mut self, address: Option<Address>) -> bool {
        let Some(address) = address else {
            if self.root.used.swap(false, Relaxed) || self.parts_held > 0 {
                return false;
            }
            self.root.piece = None;
            self.parts = Vec::new();
            return true;
        };
        match self.slot(address) {
            Some(slot) if !slot.used.swap(false, Relaxed) => slot.piece = None,
            _ => return false,
        }
        match address {
            Address::Data(offset) => drop(self.data.remove(&offset)),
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
        mode: ReadMode,
    ) -> Arc<Cache> {
        Arc::new(Cache {
            env: env.clone(),
            mode,
            descriptors: Descriptors::new(env, max_open_files),
            capacity_bytes,
            bytes: AtomicU64::new(0),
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
            open_files: self.descriptors.open_files(),
        }
    }

    pub(super) fn new_shelf(&self, segment_number: u64) -> Arc<Shelf> {
        Arc::new(Shelf {
            contents: RwLock::new(&self.env, "segment.shelf", Contents::default()),
            stripe: segment_number as usize % STRIPES,
        })
    }

    #[inline]
    pub(super) fn count_hits(&self, shelf: &Shelf, count: u64) {
        self.counters[shelf.stripe].hits.fetch_add(count, Relaxed);
    }

    /// Takes a piece off a shelf, counting the hit or the miss.
    #[inline]
    pub(super) fn find<T: ?Sized>(
        &self,
        shelf: &Shelf,
        choose: impl FnOnce(&Contents) -> Option<&Arc<T>>,
    ) -> Option<Arc<T>> {
        let piece = choose(&shelf.contents.read()).cloned();
        let counters = &self.counters[shelf.stripe];
        match piece {
            Some(_) => counters.hits.fetch_add(1, Relaxed),
            None => counters.misses.fetch_add(1, Relaxed),
        };
        piece
    }

    /// Keeps a root if it can fit. Every read needs the root, so it is not made to wait its turn.
    pub(super) fn offer_root(&self, shelf: &Arc<Shelf>, root: &Arc<SharedBlock>) {
        let slots = root.len() * size_of::<[Slot<[u8]>; 2]>();
        let bytes = root.bytes().len() + size_of::<SharedBlock>() + slots;
        let ticket = Ticket::new(shelf, None, bytes);
        self.admit(ticket, |contents| contents.insert_root(root));
    }

    /// May keep the piece that `share` gives, which has `length` bytes.
    pub(super) fn offer(
        &self,
        shelf: &Arc<Shelf>,
        address: Address,
        length: usize,
        share: impl FnOnce() -> Arc<[u8]>,
    ) {
        let turned_away = &self.counters[shelf.stripe].turned_away;
        if self.fits((length + PIECE_OVERHEAD_BYTES) as u64) || is_lucky(turned_away) {
            let ticket = Ticket::new(shelf, Some(address), length);
            self.admit(ticket, |contents| contents.insert(address, share()));
        }
    }

    /// Gives back all that a shelf holds.
    pub(super) fn release(&self, shelf: &Arc<Shelf>) {
        // Each ticket holds a reference.
        if Arc::strong_count(shelf) == 1 {
            return;
        }
        let mut queue = self.queue.lock();
        let mut freed = 0;
        queue.retain(|ticket| {
            let goes = Arc::ptr_eq(&ticket.shelf, shelf);
            freed += if goes { ticket.bytes } else { 0 };
            !goes
        });
        let room = queue.len() * 2;
        queue.shrink_to(room);
        self.bytes.fetch_sub(freed, Relaxed);
    }

    fn fits(&self, bytes: u64) -> bool {
        self.bytes.load(Relaxed) + bytes <= self.capacity_bytes
    }

    fn admit(&self, ticket: Ticket, insert: impl FnOnce(&mut Contents) -> bool) {
        // One large piece must not empty the cache.
        if ticket.bytes > self.capacity_bytes / 2 {
            return;
        }
        let mut queue = self.queue.lock();
        // Three rounds clear the marks, the parts and the roots, unless readers keep marking.
        let mut turns = 3 * queue.len();
        while !self.fits(ticket.bytes) {
            if turns == 0 {
                return;
            }
            turns -= 1;
            let Some(oldest) = queue.pop_front() else {
                return;
            };
            if oldest.shelf.contents.write().try_evict(oldest.address) {
                self.env.mark("segment.cache_evicted");
                self.bytes.fetch_sub(oldest.bytes, Relaxed);
            } else {
                queue.push_back(oldest);
            }
        }
        if insert(&mut ticket.shelf.contents.write()) {
            self.bytes.fetch_add(ticket.bytes, Relaxed);
            queue.push_back(ticket);
        }
    }
}

/// True for one call in [`ADMIT_ONE_IN`], with no period that a pattern of reads could match.
fn is_lucky(calls: &AtomicU64) -> bool {
    let call = calls.fetch_add(1, Relaxed);
    call.wrapping_mul(0x9E37_79B9_7F4A_7C15) <= u64::MAX / ADMIT_ONE_IN
}

impl Ticket {
    fn new(shelf: &Arc<Shelf>, address: Option<Address>, length: usize) -> Ticket {
        Ticket {
            shelf: shelf.clone(),
            address,
            bytes: (length + PIECE_OVERHEAD_BYTES) as u64,
        }
    }
}
