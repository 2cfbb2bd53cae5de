//! The append-only storage for a memtable's entries.
//!
//! An entry is written once, into a chunk that never moves, and is not touched again until the
//! arena is dropped. So whoever has its [`Record`] reads it with no lock.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::slice;

use crate::entry::{Entry, Kind};
use crate::ids::Seq;
use crate::prefetch::{CACHE_LINE_BYTES, prefetch_line};

const MIN_CHUNK_BYTES: u64 = 128;
const MAX_CHUNK_BYTES: u64 = 256 << 10;

/// What a record starts with. The key and the value follow it.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Header {
    seq: u64,
    value_bytes: u16,
    key_bytes: u8,
}

/// In [`Header::key_bytes`], says that [`LongLengths`] come between the header and the key.
const LONG: u8 = u8::MAX;
/// In [`Header::value_bytes`], marks a delete.
const DELETE: u16 = u16::MAX;
/// The lengths of the key and of the value, when either is too long for the header.
type LongLengths = [usize; 2];

type Chunk = NonNull<[MaybeUninit<u8>]>;

pub(super) struct Arena {
    chunks: Vec<Chunk>,
    chunk_bytes: u64,
    /// The unwritten end of one chunk.
    free: NonNull<u8>,
    free_bytes: usize,
}

// SAFETY: the arena owns its chunks, which are plain bytes that any thread may write or free.
unsafe impl Send for Arena {}

impl Arena {
    pub(super) fn new() -> Arena {
        Arena {
            chunks: Vec::new(),
            chunk_bytes: 0,
            free: NonNull::dangling(),
            free_bytes: 0,
        }
    }

    pub(super) fn heap_bytes(&self) -> u64 {
        self.chunk_bytes + (self.chunks.capacity() * size_of::<Chunk>()) as u64
    }

    /// Copies in a put or a delete.
    ///
    /// # Safety
    ///
    /// Neither the record nor a copy of it may be read once the arena is dropped.
    #[inline]
    pub(super) unsafe fn append(&mut self, entry: Entry<'_>) -> Record {
        let Entry { key, value, .. } = entry;
        let is_long = key.len() >= LONG.into() || value.len() >= DELETE.into();
        let header = Header {
            seq: entry.seq.0,
            value_bytes: match entry.kind {
                Kind::Delete => DELETE,
                _ if is_long => 0,
                _ => value.len() as u16,
            },
            key_bytes: if is_long { LONG } else { key.len() as u8 },
        };
        let key_offset = size_of::<Header>() + usize::from(is_long) * size_of::<LongLengths>();
        let record = self.allocate(key_offset + key.len() + value.len());
        // SAFETY: the writes are unaligned, and fill exactly the bytes just allocated, to which
        // nothing else points.
        unsafe {
            record.cast().write_unaligned(header);
            if is_long {
                let lengths = record.add(size_of::<Header>()).cast::<LongLengths>();
                lengths.write_unaligned([key.len(), value.len()]);
            }
            let body = record.add(key_offset).as_ptr();
            ptr::copy_nonoverlapping(key.as_ptr(), body, key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), body.add(key.len()), value.len());
        }
        Record(record)
    }

    #[inline]
    fn allocate(&mut self, bytes: usize) -> NonNull<u8> {
        if bytes > self.free_bytes {
            // Chunks grow with the arena, so that the unwritten part is always a small share.
            let next_bytes =
                (self.chunk_bytes / 8).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES) as usize;
            if bytes > next_bytes / 8 {
                return self.add_chunk(bytes);
            }
            self.free = self.add_chunk(next_bytes);
            self.free_bytes = next_bytes;
        }
        let start = self.free;
        // SAFETY: the chunk has `free_bytes` left after `free`, and that is at least `bytes`: either
        // it was already, or the new chunk is at least eight times as large.
        self.free = unsafe { start.add(bytes) };
        self.free_bytes -= bytes;
        start
    }

    #[cold]
    fn add_chunk(&mut self, bytes: usize) -> NonNull<u8> {
        let chunk = NonNull::from(Box::leak(Box::new_uninit_slice(bytes)));
        self.chunks.push(chunk);
        self.chunk_bytes += bytes as u64;
        chunk.cast()
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        for chunk in &self.chunks {
            // SAFETY: each chunk is a leaked box, listed once, and no record is read after this.
            drop(unsafe { Box::from_raw(chunk.as_ptr()) });
        }
    }
}

/// An entry in an arena.
#[derive(Clone, Copy)]
pub(super) struct Record(NonNull<u8>);

// SAFETY: a record's bytes are all written before `append` returns it, and never change. Whatever
// hands the record to another thread, here the memtable's lock, orders those writes before reads.
unsafe impl Send for Record {}
// SAFETY: as for `Send`.
unsafe impl Sync for Record {}

impl Record {
    #[inline]
    pub(super) fn entry(&self) -> Entry<'_> {
        // SAFETY: only `append` makes a record, and this reads exactly the bytes that it wrote, with
        // no need of alignment. They never change, and `append`'s caller keeps the arena alive.
        unsafe {
            let header = self.0.cast::<Header>().read_unaligned();
            let mut body = self.0.add(size_of::<Header>());
            let (kind, short_value_bytes) = match header.value_bytes {
                DELETE => (Kind::Delete, 0),
                bytes => (Kind::Put, bytes),
            };
            let mut lengths = [header.key_bytes.into(), short_value_bytes.into()];
            if header.key_bytes == LONG {
                lengths = body.cast::<LongLengths>().read_unaligned();
                body = body.add(size_of::<LongLengths>());
            }
            let [key_bytes, value_bytes] = lengths;
            Entry {
                key: slice::from_raw_parts(body.as_ptr(), key_bytes),
                seq: Seq(header.seq),
                kind,
                value: slice::from_raw_parts(body.add(key_bytes).as_ptr(), value_bytes),
            }
        }
    }

    /// Starts loading the first `lines` cache lines of the record.
    #[inline]
    pub(super) fn prefetch(self, lines: usize) {
        for line in 0..lines {
            prefetch_line(self.0.as_ptr().wrapping_add(line * CACHE_LINE_BYTES));
        }
    }
}
