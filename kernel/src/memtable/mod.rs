//! The newest writes, sorted in memory until a flush makes a segment of them.
//!
//! Entries are copied into an arena, and a B+tree orders them. The lock guards only the tree and
//! the range deletes: keys and values are copied in and out with it released. An entry can be found
//! as soon as it is inserted; callers hide what is not yet committed by its sequence number.

mod arena;
mod cursor;
mod filter;
mod index;
#[cfg(all(test, loom))]
mod loom_tests;
mod node;
mod sync;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::atomic::Ordering::{Acquire, Release};

use self::arena::{Arena, Record};
pub(crate) use self::cursor::MemtableCursor;
use self::filter::{Filter, KeyHash};
use self::index::Index;
use self::sync::{AtomicBool, AtomicU64, Mutex, OnceLock, RwLock};
use self::tree::{GROUP_RECORDS, Tree};
use crate::entry::{Entry, Found, Kind};
use crate::env::Env;
use crate::ids::Seq;
use crate::range_deletes::{RangeDelete, RangeDeletes};

/// The filter takes a 64th of the capacity, up to 64 MiB.
const CAPACITY_BYTES_FOR_A_FILTER_WORD: u64 = 512;
const MAX_FILTER_WORDS: u64 = 8 << 20;
/// The filter is built once there is a record for this many of its words. Until then the tree is
/// small enough to search, and a memtable that stays nearly empty never pays for one.
const FILTER_WORDS_FOR_A_RECORD: usize = 64;

pub(crate) struct Memtable {
    index: RwLock<Index>,
    /// Readers never take this lock. A writer takes it before the lock on `index`.
    writer: Mutex<Writer>,
    /// Once set, it holds every key of the index.
    filter: OnceLock<Filter>,
    filter_words: usize,
    has_records: AtomicBool,
    has_range_deletes: AtomicBool,
    heap_bytes: AtomicU64,
    deletes: AtomicU64,
    longest_key_bytes: AtomicU64,
    max_seq: AtomicU64,
}

struct Writer {
    arena: Arena,
    /// In the arena, and not yet in the index.
    group: Vec<Record>,
    records: usize,
    deletes: u64,
    index_bytes: u64,
}

impl Memtable {
    /// `capacity_bytes` sizes the filter and the nodes. It is no limit.
    pub(crate) fn new(env: &Env, capacity_bytes: u64) -> Memtable {
        // Narrow nodes keep a small memtable's heap from growing in large steps.
        let width = if capacity_bytes < 64 << 10 { 8 } else { 64 };
        let index = Index::new(width);
        let writer = Writer {
            arena: Arena::new(),
            group: Vec::new(),
            records: 0,
            deletes: 0,
            index_bytes: 0,
        };
        let filter_words = capacity_bytes / CAPACITY_BYTES_FOR_A_FILTER_WORD;
        Memtable {
            index: RwLock::new(env, "memtable", index),
            writer: Mutex::new(env, "memtable writer", writer),
            filter: OnceLock::new(),
            filter_words: filter_words.clamp(1, MAX_FILTER_WORDS) as usize,
            has_records: AtomicBool::new(false),
            has_range_deletes: AtomicBool::new(false),
            heap_bytes: AtomicU64::new(0),
            deletes: AtomicU64::new(0),
            longest_key_bytes: AtomicU64::new(0),
            max_seq: AtomicU64::new(0),
        }
    }

    /// Inserts entries whose sequence numbers ascend. The lock on the index is released after
    /// every few dozen, so that a large batch does not starve readers.
    pub(crate) fn insert_all<'a>(&self, entries: impl Iterator<Item = Entry<'a>>) {
        let writer = &mut *self.writer.lock();
        let mut max_seq = self.max_seq();
        let mut longest_key_bytes = self.longest_key_bytes();
        for entry in entries {
            longest_key_bytes = longest_key_bytes.max(entry.key.len() as u64);
            max_seq = max_seq.max(entry.seq);
            if entry.kind == Kind::DeleteRange {
                self.insert_range_delete(writer, entry);
                continue;
            }
            writer.deletes += u64::from(entry.kind == Kind::Delete);
            // SAFETY: the arena lives as long as the memtable. Records are kept only in the
            // memtable, whose fields read none as they drop, in cursors, which hold an `Arc` of
            // it, and in calls that borrow it.
            let record = unsafe { writer.arena.append(entry) };
            writer.group.push(record);
            if writer.group.len() == GROUP_RECORDS {
                self.insert_group(writer);
            }
        }
        if !writer.group.is_empty() {
            self.insert_group(writer);
        }
        let heap_bytes = writer.arena.heap_bytes()
            + (writer.group.capacity() * size_of::<Record>()) as u64
            + writer.index_bytes
            + self.filter.get().map_or(0, Filter::heap_bytes);
        self.heap_bytes.store(heap_bytes, Release);
        self.deletes.store(writer.deletes, Release);
        self.longest_key_bytes.store(longest_key_bytes, Release);
        // Stored last: a reader that sees this number also sees all that was inserted up to it.
        self.max_seq.store(max_seq.0, Release);
    }

    /// The newest put or delete of `key` at or below `at`. Range deletes are not looked at.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], at: Seq) -> Option<Found> {
        if !self.has_records.load(Acquire) {
            return None;
        }
        let hash = KeyHash::of(key);
        let may_hold = self.filter.get().is_none_or(|filter| filter.may_hold(hash));
        if may_hold {
            self.search(key, hash, at)
        } else {
            None
        }
    }

    /// Calls `read` with the lock held, unless there are no range deletes.
    #[inline]
    pub(crate) fn with_range_deletes<R>(&self, read: impl FnOnce(&RangeDeletes) -> R) -> Option<R> {
        let any = self.has_range_deletes.load(Acquire);
        any.then(|| read(&self.index.read().range_deletes))
    }

    /// Gives `read` every write from `first` on, in the order in which they were made.
    pub(crate) fn with_writes_from<R>(
        &self,
        first: Seq,
        read: impl FnOnce(&mut dyn Iterator<Item = Entry<'_>>) -> R,
    ) -> R {
        let mut records = Vec::new();
        self.with_tree(|tree| {
            records.extend(tree.records().filter(|record| record.entry().seq >= first));
        });
        records.sort_unstable_by_key(|record| record.entry().seq);
        let range_deletes = self.with_range_deletes(|all| {
            Vec::from_iter(all.iter().filter(|delete| delete.seq >= first).cloned())
        });
        let mut range_deletes = range_deletes.unwrap_or_default();
        range_deletes.sort_unstable_by_key(|delete| delete.seq);

        let mut points = records.iter().map(Record::entry).peekable();
        let mut ranges = range_deletes.iter().map(RangeDelete::entry).peekable();
        read(&mut std::iter::from_fn(|| {
            let is_first =
                |point: &Entry<'_>| ranges.peek().is_none_or(|range| point.seq < range.seq);
            points.next_if(is_first).or_else(|| ranges.next())
        }))
    }

    /// All that the memtable has allocated, as of the last finished insert.
    pub(crate) fn heap_bytes(&self) -> u64 {
        self.heap_bytes.load(Acquire)
    }

    /// Whether it holds no entry of any kind.
    pub(crate) fn is_empty(&self) -> bool {
        !self.has_records.load(Acquire) && !self.has_range_deletes.load(Acquire)
    }

    /// How many deletes of single keys it holds.
    pub(crate) fn deletes(&self) -> u64 {
        self.deletes.load(Acquire)
    }

    pub(crate) fn longest_key_bytes(&self) -> u64 {
        self.longest_key_bytes.load(Acquire)
    }

    /// Zero while it is empty.
    pub(crate) fn max_seq(&self) -> Seq {
        Seq(self.max_seq.load(Acquire))
    }

    fn search(&self, key: &[u8], hash: KeyHash, at: Seq) -> Option<Found> {
        let record = self.index.read().find(key, hash, at)?;
        let entry = record.entry();
        Some(Found {
            seq: entry.seq,
            value: (entry.kind == Kind::Put).then(|| entry.value.into()),
        })
    }

    /// Calls `read` with the lock held, on a tree that has every record.
    #[inline]
    fn with_tree(&self, read: impl FnOnce(&Tree)) {
        let index = self.index.read();
        if let Some(tree) = index.merged_tree() {
            return read(tree);
        }
        drop(index);
        read(self.index.write().merge_pending());
    }

    fn insert_range_delete(&self, writer: &mut Writer, entry: Entry<'_>) {
        let delete = RangeDelete {
            start: entry.key.into(),
            end: entry.value.into(),
            seq: entry.seq,
        };
        let mut index = self.index.write();
        index.range_deletes.insert(delete);
        writer.index_bytes = index.heap_bytes();
        self.has_range_deletes.store(true, Release);
    }

    fn insert_group(&self, writer: &mut Writer) {
        // Prefetch the filter's words now, so that they arrive while the index is being updated.
        let filter = self.filter.get();
        let mut hashes = [KeyHash::default(); GROUP_RECORDS];
        let hashes = &mut hashes[..writer.group.len()];
        for (hash, record) in hashes.iter_mut().zip(&writer.group) {
            *hash = KeyHash::of(record.entry().key);
            filter.inspect(|filter| filter.prefetch(*hash));
        }

        let mut index = self.index.write();
        for (&record, &hash) in writer.group.iter().zip(&*hashes) {
            index.add(record, hash);
        }
        writer.index_bytes = index.heap_bytes();
        if let Some(filter) = filter {
            hashes.iter().for_each(|&hash| filter.add(hash));
        }
        drop(index);

        if writer.records == 0 {
            self.has_records.store(true, Release);
        }
        writer.records += writer.group.len();
        writer.group.clear();
        if filter.is_none() && writer.records > self.filter_words / FILTER_WORDS_FOR_A_RECORD {
            self.build_filter();
        }
    }

    #[cold]
    fn build_filter(&self) {
        debug_assert!(self.filter.get().is_none(), "the filter is built once");
        let filter = Filter::new(self.filter_words);
        self.with_tree(|tree| {
            for record in tree.records() {
                filter.add(KeyHash::of(record.entry().key));
            }
        });
        self.filter.get_or_init(|| filter);
    }
}
