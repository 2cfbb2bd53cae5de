//! Reading one segment: point lookups, and the verified blocks that cursors read.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::block::Block;
use super::cache::{Cache, CacheKey, Shard};
use super::compression;
use super::filter::{self, Lookup};
use super::frame::{self, Content, Extent};
use super::index::{self, Direction, IndexCursor, Part, SharedBlock};
use super::meta::{Compression, Meta};
use super::reservation::Reservation;
use super::source::Source;
use crate::entry::{Found, Kind};
use crate::error::{Error, Result};
use crate::ids::Seq;
use crate::prefetch::prefetch;

/// What a segment takes outside the cache, apart from its keys and its path: this structure with
/// its locks, its places in the versions that are alive, and its row in a checkpoint being written.
const DESCRIPTION_BYTES: usize = 1536;
/// A segment has its first and last key once, and a checkpoint being written has them four times.
const KEY_COPIES: usize = 5;

pub(crate) struct Segment {
    pub(super) source: Source,
    shard: Arc<Shard>,
    reservation: Reservation,
}

/// What one data block says of a key.
enum BlockLookup {
    Settled(Option<Found>),
    /// The block ends in versions that are too new.
    LookFurther,
}

impl Segment {
    /// The file is not touched until it is first read.
    pub(crate) fn new(cache: Arc<Cache>, path: PathBuf, meta: Meta) -> Segment {
        Segment {
            shard: cache.new_shard(meta.id.0),
            reservation: Reservation::new(&cache, description_bytes(&path, &meta)),
            source: Source::new(cache, path, meta),
        }
    }

    /// Counts against the cache, while this segment lives, the heap that holds its contents.
    pub(crate) fn set_loaded_bytes(&self, bytes: u64) {
        (self.reservation).resize(description_bytes(self.path(), self.meta()) + bytes);
    }

    #[inline]
    pub(crate) fn meta(&self) -> &Meta {
        &self.source.meta
    }

    pub(crate) fn path(&self) -> &Path {
        &self.source.path
    }

    /// Opens the file now, if no read has yet.
    pub(crate) fn open(&self) -> Result<()> {
        self.source.root_extent().map(drop)
    }

    /// The newest put or delete of a key at or below `at`. Range deletes are passed over.
    pub(crate) fn get(&self, lookup: &Lookup<'_>, at: Seq) -> Result<Option<Found>> {
        let (meta, key) = (self.meta(), lookup.key());
        if at < meta.min_seq || key < &meta.first_key[..] || key > &meta.last_key[..] {
            return Ok(None);
        }
        match self.locate_in_cache(lookup) {
            Some(None) => Ok(None),
            Some(Some(extent)) => match self.search(extent, key, at)? {
                BlockLookup::Settled(found) => Ok(found),
                BlockLookup::LookFurther => self.get_from(self.root()?, key, at),
            },
            None => self.get_uncached(lookup, at),
        }
    }

    /// About how many of the file's bytes hold the keys from `start` up to `end`. It counts
    /// whole blocks, and is 0 for a range outside the segment's bounds.
    pub(crate) fn bytes_between(&self, start: &[u8], end: &[u8]) -> Result<u64> {
        let meta = self.meta();
        let (first_key, last_key) = (&meta.first_key[..], &meta.last_key[..]);
        if meta.entries == 0 || start >= end || end <= first_key || start > last_key {
            return Ok(0);
        }
        let block_of = |key| IndexCursor::seek(self, key, true)?.extent(self);
        let from = if start <= first_key {
            0
        } else {
            block_of(start)?.start
        };
        let to = if end > last_key {
            meta.file_bytes
        } else {
            block_of(end)?.end
        };
        Ok(to.min(meta.file_bytes).saturating_sub(from))
    }

    /// The fast path of a lookup, which takes one lock and clones no `Arc`. It gives the data block
    /// to search, `Some(None)` if the filter rules the key out, or `None` on a cache miss.
    #[inline]
    fn locate_in_cache(&self, lookup: &Lookup<'_>) -> Option<Option<Extent>> {
        let contents = self.shard.contents.read();
        let part = contents.root()?.count_through(lookup.key())?;
        let index = contents.peek_index(part);
        // Prefetch the start of the index, so that its TLB miss overlaps the filter's cache miss.
        prefetch(index.get(..1).unwrap_or_default());
        if !filter::may_contain(contents.get(CacheKey::Filter(part))?, lookup.hash) {
            self.source.cache.count_hits(&self.shard, 2);
            return Some(None);
        }
        prefetch(index);
        let index = Block::parse(&contents.get(CacheKey::Index(part))?[..], 0)?;
        let extent = index::block_at(&index, index.count_through(lookup.key())?)?;
        self.source.cache.count_hits(&self.shard, 3);
        Some(Some(extent))
    }

    fn get_uncached(&self, lookup: &Lookup<'_>, at: Seq) -> Result<Option<Found>> {
        if self.meta().entries == 0 {
            return Ok(None);
        }
        let root = self.root()?;
        let part = root.count_through(lookup.key());
        let part = part.ok_or_else(|| self.bad_root())?;
        let filter = self.cached_or_read(CacheKey::Filter(part), true, || {
            self.read(self.part(&root, part)?.filter, Content::Filter)
        })?;
        if !filter::may_contain(&filter, lookup.hash) {
            return Ok(None);
        }
        self.get_from(root, lookup.key(), at)
    }

    fn get_from(&self, root: Arc<SharedBlock>, key: &[u8], at: Seq) -> Result<Option<Found>> {
        let mut place = IndexCursor::seek_from(self, root, key, true)?;
        loop {
            if let BlockLookup::Settled(found) = self.search(place.extent(self)?, key, at)? {
                return Ok(found);
            }
            if !place.step(self, Direction::Forward)? {
                return Ok(None);
            }
            self.source.cache.env.mark("segment.get_crosses_blocks");
        }
    }

    #[inline]
    fn search(&self, extent: Extent, key: &[u8], at: Seq) -> Result<BlockLookup> {
        let answer = match self.cached_data(extent) {
            Some(bytes) => Block::parse(&bytes[..], 0).and_then(|block| answer(&block, key, at)),
            None => {
                let mut bytes = Vec::new();
                self.source.copy(extent, &mut bytes)?;
                let start = self.decompress(extent, &mut bytes, true)?;
                Block::parse(&bytes[..], start).and_then(|block| answer(&block, key, at))
            }
        };
        answer.ok_or_else(|| self.bad_block(extent.start))
    }

    /// Only decompressed blocks are cached. Uncompressed ones are left to the page cache.
    #[inline]
    pub(super) fn cached_data(&self, extent: Extent) -> Option<Arc<[u8]>> {
        if self.meta().compression == Compression::None {
            return None;
        }
        let cache_key = CacheKey::Data(extent.start);
        (self.source.cache).find(&self.shard, |contents| contents.get(cache_key))
    }

    /// Verifies the copy of a data frame in `bytes`, leaves its block there, and returns where
    /// the block starts.
    #[inline]
    pub(super) fn decompress(
        &self,
        extent: Extent,
        bytes: &mut Vec<u8>,
        fill_cache: bool,
    ) -> Result<usize> {
        let start = match self.open_frame(extent, bytes)? {
            (Content::Data, _) => frame::HEADER_BYTES,
            (content @ (Content::Lz4Data | Content::ZstdData), payload) => {
                *bytes = compression::decompress(content, payload)
                    .ok_or_else(|| self.bad_block(extent.start))?;
                0
            }
            _ => return Err(self.bad_block(extent.start)),
        };
        if fill_cache && self.meta().compression != Compression::None {
            let (cache_key, block) = (CacheKey::Data(extent.start), &bytes[start..]);
            (self.source.cache).offer(&self.shard, cache_key, block.len(), || block.into());
        }
        Ok(start)
    }

    pub(super) fn root(&self) -> Result<Arc<SharedBlock>> {
        let cache = &self.source.cache;
        if let Some(root) = cache.find(&self.shard, |contents| contents.root()) {
            return Ok(root);
        }
        let bytes = self.read(self.source.root_extent()?, Content::Root)?;
        let root = Arc::new(Block::parse(bytes, 0).ok_or_else(|| self.bad_root())?);
        cache.offer_root(&self.shard, &root);
        Ok(root)
    }

    pub(super) fn index(
        &self,
        root: &SharedBlock,
        part: usize,
        fill_cache: bool,
    ) -> Result<SharedBlock> {
        let bytes = self.cached_or_read(CacheKey::Index(part), fill_cache, || {
            self.read(self.part(root, part)?.index, Content::Index)
        })?;
        Block::parse(bytes, 0).ok_or_else(|| self.bad_index(root, part))
    }

    fn part(&self, root: &SharedBlock, part: usize) -> Result<Part> {
        Part::at(root, part).ok_or_else(|| self.bad_root())
    }

    fn cached_or_read(
        &self,
        cache_key: CacheKey,
        fill_cache: bool,
        read: impl FnOnce() -> Result<Arc<[u8]>>,
    ) -> Result<Arc<[u8]>> {
        let cache = &self.source.cache;
        if let Some(block) = cache.find(&self.shard, |contents| {
            // Cloning the `Arc` stalls on the block's first cache line, so prefetch the rest first.
            contents.get(cache_key).inspect(|block| prefetch(block))
        }) {
            return Ok(block);
        }
        let block = read()?;
        if fill_cache {
            cache.offer(&self.shard, cache_key, block.len(), || block.clone());
        }
        Ok(block)
    }

    /// The verified payload of a frame.
    fn read(&self, extent: Extent, expected: Content) -> Result<Arc<[u8]>> {
        let mut bytes = Vec::new();
        self.source.copy(extent, &mut bytes)?;
        match self.open_frame(extent, &bytes)? {
            (content, payload) if content == expected => Ok(payload.into()),
            _ => Err(self.bad_block(extent.start)),
        }
    }

    #[inline]
    fn open_frame<'a>(&self, extent: Extent, bytes: &'a [u8]) -> Result<(Content, &'a [u8])> {
        frame::open(bytes, self.meta().salt, extent.start).ok_or_else(|| {
            self.source.cache.env.mark("segment.bad_checksum");
            Error::corruption(self.path(), extent.start, "a block fails its checksum")
        })
    }

    #[cold]
    pub(super) fn bad_block(&self, offset: u64) -> Error {
        let reason = "a block passes its checksum but is malformed";
        Error::corruption(self.path(), offset, reason)
    }

    #[cold]
    pub(super) fn bad_index(&self, root: &SharedBlock, part: usize) -> Error {
        match self.part(root, part) {
            Ok(part) => self.bad_block(part.index.start),
            Err(error) => error,
        }
    }

    #[cold]
    pub(super) fn bad_root(&self) -> Error {
        match self.source.root_extent() {
            Ok(root) => self.bad_block(root.start),
            Err(error) => error,
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.source.cache.release(&self.shard);
    }
}

fn description_bytes(path: &Path, meta: &Meta) -> u64 {
    let key_bytes = meta.first_key.capacity() + meta.last_key.capacity();
    (DESCRIPTION_BYTES + 2 * path.as_os_str().len() + KEY_COPIES * key_bytes) as u64
}

/// `None` if the block is malformed.
#[inline]
fn answer(block: &Block<&[u8]>, key: &[u8], at: Seq) -> Option<BlockLookup> {
    let first = block.count_below(key)?;
    let Some(suffix) = key
        .strip_prefix(block.prefix())
        .filter(|_| first < block.len())
    else {
        return Some(BlockLookup::Settled(None));
    };
    for row in first..block.len() {
        let row = block.row(row)?;
        if block.bytes().get(row.suffix)? != suffix {
            return Some(BlockLookup::Settled(None));
        }
        let value = match row.kind {
            _ if row.seq > at => continue,
            Kind::DeleteRange => continue,
            Kind::Delete => None,
            Kind::Put => Some(block.bytes().get(row.value)?.into()),
        };
        let seq = row.seq;
        return Some(BlockLookup::Settled(Some(Found { seq, value })));
    }
    Some(BlockLookup::LookFurther)
}
