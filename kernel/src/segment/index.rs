//! Finding a data block: the root names a part, and that part's index names the block.
//!
//! The key of a row in either is a limit: above every key that the row covers, and at or below
//! every greater key. So the first row whose limit exceeds a key leads to its newest version.

use std::ops::Deref;
use std::sync::Arc;

use super::block::Block;
use super::frame::Extent;
use super::reader::Segment;
use crate::codec::Decoder;
use crate::error::Result;

pub(super) type SharedBlock = Block<Arc<[u8]>>;

/// The two frames that close a part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Part {
    pub filter: Extent,
    pub index: Extent,
}

impl Part {
    /// The value of this part's row in the root, whose number is where the index ends.
    pub(super) fn lengths(self) -> [u8; 8] {
        ((self.index.len() as u64) << 32 | self.filter.len() as u64).to_le_bytes()
    }

    pub(super) fn at<B: Deref<Target = [u8]>>(root: &Block<B>, row: usize) -> Option<Part> {
        let end = root.number(row)?;
        let mut lengths = Decoder::new(root.value(row)?);
        let (filter_bytes, index_bytes) = (lengths.u32()?, lengths.u32()?);
        let middle = end.checked_sub(index_bytes.into())?;
        Some(Part {
            filter: Extent::new(middle.checked_sub(filter_bytes.into())?, middle)?,
            index: Extent::new(middle, end)?,
        })
    }
}

/// Where the data block of an index's row lies.
#[inline]
pub(super) fn block_at<B: Deref<Target = [u8]>>(index: &Block<B>, row: usize) -> Option<Extent> {
    let start = match row.checked_sub(1) {
        Some(previous) => index.number(previous)?,
        None => index.base(),
    };
    Extent::new(start, index.number(row)?)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// The neighbour of `place` among `count` places.
    #[inline]
    pub(super) fn step(self, place: usize, count: usize) -> Option<usize> {
        match self {
            Direction::Forward => Some(place + 1).filter(|&next| next < count),
            Direction::Backward => place.checked_sub(1),
        }
    }

    /// The first of `count` places that is met going this way.
    #[inline]
    pub(super) fn first(self, count: usize) -> usize {
        match self {
            Direction::Forward => 0,
            Direction::Backward => count.saturating_sub(1),
        }
    }
}

/// A position in a segment's two-level index, which names one data block. It keeps its root and
/// index alive even if the cache evicts them.
pub(super) struct IndexCursor {
    root: Arc<SharedBlock>,
    part: usize,
    index: SharedBlock,
    row: usize,
    fill_cache: bool,
}

impl IndexCursor {
    /// The first block that can hold `key` or a greater one, or else the last block.
    /// The segment must have entries.
    pub(super) fn seek(segment: &Segment, key: &[u8], fill_cache: bool) -> Result<IndexCursor> {
        IndexCursor::seek_from(segment, segment.root()?, key, fill_cache)
    }

    pub(super) fn seek_from(
        segment: &Segment,
        root: Arc<SharedBlock>,
        key: &[u8],
        fill_cache: bool,
    ) -> Result<IndexCursor> {
        let part = root.count_through(key).ok_or_else(|| segment.bad_root())?;
        let part = part.min(root.len().saturating_sub(1));
        let index = segment.index(&root, part, fill_cache)?;
        let row = index.count_through(key);
        let row = row.ok_or_else(|| segment.bad_index(&root, part))?;
        Ok(IndexCursor {
            row: row.min(index.len().saturating_sub(1)),
            root,
            part,
            index,
            fill_cache,
        })
    }

    /// Moves to the neighbouring block, if the segment has one.
    #[inline]
    pub(super) fn step(&mut self, segment: &Segment, direction: Direction) -> Result<bool> {
        if let Some(row) = direction.step(self.row, self.index.len()) {
            self.row = row;
            return Ok(true);
        }
        let Some(part) = direction.step(self.part, self.root.len()) else {
            return Ok(false);
        };
        self.index = segment.index(&self.root, part, self.fill_cache)?;
        self.part = part;
        self.row = direction.first(self.index.len());
        Ok(true)
    }

    #[inline]
    pub(super) fn extent(&self, segment: &Segment) -> Result<Extent> {
        block_at(&self.index, self.row).ok_or_else(|| segment.bad_index(&self.root, self.part))
    }
}
