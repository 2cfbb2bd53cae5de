//! A cursor over a run: segments in key order, of which no two share a key.
//!
//! A segment with no entries counts as having the empty key, and is passed over.

use std::mem;
use std::sync::Arc;

use super::block::{Block, Row};
use super::index::{Direction, IndexCursor};
use super::reader::Segment;
use super::source::ReadAhead;
use crate::entry::{Cursor, Entry};
use crate::error::{Error, Result};
use crate::key_prefix::precedes;

pub(crate) struct RunCursor {
    segments: Arc<[Arc<Segment>]>,
    fill_cache: bool,
    segment: usize,
    place: Option<IndexCursor>,
    ahead: ReadAhead,
    /// A verified copy of the block at `place`, whose frame starts at `block_offset`.
    block: Block<Vec<u8>>,
    block_offset: u64,
    row_number: usize,
    /// `None` when there is no entry.
    row: Option<Row>,
    /// The block's prefix, then the row's suffix.
    key: Vec<u8>,
    prefix_bytes: usize,
}

impl RunCursor {
    /// Without `fill_cache` it uses what is cached, and adds only roots.
    pub(crate) fn new(segments: Arc<[Arc<Segment>]>, fill_cache: bool) -> RunCursor {
        RunCursor {
            segments,
            fill_cache,
            segment: 0,
            place: None,
            ahead: ReadAhead::default(),
            block: Block::default(),
            block_offset: 0,
            row_number: 0,
            row: None,
            key: Vec::new(),
            prefix_bytes: 0,
        }
    }

    /// Goes to the block for `key` in `segment`, or in the next segment in `direction` that has
    /// entries. Without a key, goes to the first block met. Returns false if the run ends first.
    fn enter(
        &mut self,
        mut segment: Option<usize>,
        key: Option<&[u8]>,
        direction: Direction,
    ) -> Result<bool> {
        self.place = None;
        self.ahead.reset();
        while let Some(number) = segment
            && let Some(current) = self.segments.get(number)
        {
            let meta = current.meta();
            if meta.entries > 0 {
                // The last key's versions may span blocks, so seek just past it to get the final one.
                let past_last;
                let key = match (key, direction) {
                    (Some(key), _) => key,
                    (None, Direction::Forward) => &[],
                    (None, Direction::Backward) => {
                        past_last = [&meta.last_key[..], &[0]].concat();
                        &past_last
                    }
                };
                self.place = Some(IndexCursor::seek(current, key, self.fill_cache)?);
                self.segment = number;
                self.load(direction)?;
                return Ok(true);
            }
            segment = direction.step(number, self.segments.len());
        }
        Ok(false)
    }

    /// Reads the block at `place`.
    fn load(&mut self, direction: Direction) -> Result<()> {
        let segment = &self.segments[self.segment];
        let place = self
            .place
            .as_ref()
            .expect("a block is chosen before it is read");
        let extent = place.extent(segment)?;
        let mut bytes = mem::take(&mut self.block).into_bytes();
        let start = match segment.cached_data(extent) {
            Some(cached) => {
                bytes.clear();
                bytes.extend_from_slice(&cached);
                0
            }
            None => {
                (segment.source).copy_ahead(extent, direction, &mut self.ahead, &mut bytes)?;
                segment.decompress(extent, &mut bytes, self.fill_cache)?
            }
        };
        self.block_offset = extent.start;
        self.block = Block::parse(bytes, start).ok_or_else(|| self.malformed())?;
        self.key.clear();
        self.key.reserve(64);
        self.key.extend_from_slice(self.block.prefix());
        self.prefix_bytes = self.key.len();
        Ok(())
    }

    #[inline]
    fn show(&mut self, row_number: usize) -> Result<()> {
        self.row_number = row_number;
        self.row = self.block.row(row_number);
        let Some(row) = &self.row else {
            return Err(self.malformed());
        };
        self.key.truncate(self.prefix_bytes);
        (self.key).extend_from_slice(&self.block.bytes()[row.suffix.clone()]);
        Ok(())
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Result<()> {
        match direction.step(self.row_number, self.block.len()) {
            Some(row_number) => self.show(row_number),
            None => self.leave_block(direction),
        }
    }

    #[inline(never)]
    fn leave_block(&mut self, direction: Direction) -> Result<()> {
        self.row = None;
        let Some(place) = &mut self.place else {
            return Ok(());
        };
        if place.step(&self.segments[self.segment], direction)? {
            self.load(direction)?;
        } else {
            let segment = direction.step(self.segment, self.segments.len());
            if !self.enter(segment, None, direction)? {
                return Ok(());
            }
        }
        self.show(direction.first(self.block.len()))
    }

    fn count_below(&self, key: &[u8]) -> Result<usize> {
        self.block.count_below(key).ok_or_else(|| self.malformed())
    }

    #[cold]
    fn malformed(&self) -> Error {
        self.segments[self.segment].bad_block(self.block_offset)
    }
}

impl Cursor for RunCursor {
    fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.row = None;
        let passed =
            (self.segments).partition_point(|segment| precedes(&segment.meta().last_key, key));
        if !self.enter(Some(passed), Some(key), Direction::Forward)? {
            return Ok(());
        }
        match self.count_below(key)? {
            below if below < self.block.len() => self.show(below),
            _ => self.leave_block(Direction::Forward),
        }
    }

    fn seek_before(&mut self, key: &[u8]) -> Result<()> {
        self.row = None;
        let begun =
            (self.segments).partition_point(|segment| precedes(&segment.meta().first_key, key));
        if !self.enter(begun.checked_sub(1), Some(key), Direction::Backward)? {
            return Ok(());
        }
        match self.count_below(key)?.checked_sub(1) {
            Some(last_below) => self.show(last_below),
            None => self.leave_block(Direction::Backward),
        }
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        self.step(Direction::Forward)
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        self.step(Direction::Backward)
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        let row = self.row.as_ref()?;
        Some(Entry {
            key: &self.key,
            seq: row.seq,
            kind: row.kind,
            value: &self.block.bytes()[row.value.clone()],
        })
    }
}
