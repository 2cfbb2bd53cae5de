//! Going through a file frame by frame, with no index and past any damage.
//!
//! Each byte between the header and the end lands in exactly one step: an intact frame, or a
//! damaged stretch. A sector that cannot be read counts as zeros, which fail their checksum.

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use super::block::Block;
use super::compression;
use super::ends;
use super::frame::{self, Content, Extent, Header};
use super::meta::Meta;
use crate::entry::Entry;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{NUMBER_LIMIT, Salt, Seq};

const WINDOW_BYTES: u64 = 256 << 10;
const SECTOR_BYTES: u64 = 512;
/// A sector is given up only after this many failures, so that a passing fault loses nothing.
const SECTOR_TRIES: usize = 3;

pub(super) enum Step<'a> {
    Frame(Extent, Content, &'a [u8]),
    Damage(Range<u64>),
}

/// A window onto a file, read by position.
pub(super) struct Walk {
    env: Env,
    file: NamedFile,
    pub size: u64,
    window: Vec<u8>,
    window_offset: u64,
    /// The stretches that could not be read, each with its first error.
    pub unreadable: Vec<(Range<u64>, Error)>,
}

impl Walk {
    pub(super) fn new(env: &Env, file: NamedFile) -> Result<Walk> {
        Ok(Walk {
            env: env.clone(),
            size: file.size()?,
            file,
            window: Vec::new(),
            window_offset: 0,
            unreadable: Vec::new(),
        })
    }

    /// `length` bytes from `offset`, or as many as the file has.
    pub(super) fn bytes(&mut self, offset: u64, length: usize) -> &[u8] {
        let start = offset.min(self.size);
        let end = start.saturating_add(length as u64).min(self.size);
        if start < self.window_offset || end > self.window_offset + self.window.len() as u64 {
            self.fill(start..end.max(start + WINDOW_BYTES).min(self.size));
        }
        &self.window[(start - self.window_offset) as usize..][..(end - start) as usize]
    }

    /// The payload of the frame at `extent`, if it is intact and holds `content`.
    pub(super) fn payload(
        &mut self,
        extent: Extent,
        salt: Salt,
        content: Content,
    ) -> Option<&[u8]> {
        let frame = self.bytes(extent.start, extent.len());
        let (found, payload) = frame::open(frame, salt, extent.start)?;
        (found == content).then_some(payload)
    }

    /// Visits each step from the file's header up to `end`.
    pub(super) fn steps(
        &mut self,
        salt: Salt,
        end: u64,
        mut visit: impl FnMut(Step<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut offset = ends::HEADER_BYTES as u64;
        while offset < end {
            let start = offset;
            let Some(header) = self.header(salt, start) else {
                self.env.mark("segment.frame_sought");
                let found = (start + 1..end).find(|&next| self.header(salt, next).is_some());
                offset = found.unwrap_or(end);
                visit(Step::Damage(start..offset))?;
                continue;
            };
            offset = (start + header.frame_bytes as u64).min(end);
            let extent = Extent { start, end: offset };
            visit(
                match frame::open(self.bytes(start, extent.len()), salt, start) {
                    Some((content, payload)) => Step::Frame(extent, content, payload),
                    None => Step::Damage(start..offset),
                },
            )?;
        }
        Ok(())
    }

    fn header(&mut self, salt: Salt, offset: u64) -> Option<Header> {
        Header::decode(self.bytes(offset, frame::HEADER_BYTES), salt, offset)
    }

    fn fill(&mut self, range: Range<u64>) {
        self.window_offset = range.start;
        self.window.resize((range.end - range.start) as usize, 0);
        if self.file.read_exact(&mut self.window, range.start).is_ok() {
            return;
        }
        let mut start = range.start;
        while start < range.end {
            let end = (start + 1).next_multiple_of(SECTOR_BYTES).min(range.end);
            let sector =
                &mut self.window[(start - range.start) as usize..][..(end - start) as usize];
            let mut result = self.file.read_exact(sector, start);
            for _ in 1..SECTOR_TRIES {
                result = result.or_else(|_| self.file.read_exact(sector, start));
            }
            if let Err(error) = result {
                sector.fill(0);
                self.note_unreadable(start..end, error);
            }
            start = end;
        }
    }

    fn note_unreadable(&mut self, sector: Range<u64>, error: Error) {
        self.env.mark("segment.unreadable_sector");
        let mut known = self.unreadable.iter_mut().rev().map(|(known, _)| known);
        match known.find(|known| known.start <= sector.end && sector.start <= known.end) {
            Some(known) => *known = known.start.min(sector.start)..known.end.max(sector.end),
            None => self.unreadable.push((sector, error)),
        }
    }
}

/// Reads data blocks one after another, and checks that their entries are in order.
pub(super) struct Entries {
    last: Option<(Vec<u8>, Seq)>,
    /// The keys that the segment is known to span. The levels count on no other being in it.
    span: Option<RangeInclusive<Vec<u8>>>,
}

/// A data block whose rows are all well formed and in order.
pub(super) struct CheckedBlock(Block<Vec<u8>>);

impl Entries {
    /// For a segment of which `meta` may be known.
    pub(super) fn of(meta: Option<&Meta>) -> Entries {
        Entries {
            last: None,
            span: meta.map(|meta| meta.first_key.clone()..=meta.last_key.clone()),
        }
    }

    pub(super) fn last_key(&self) -> Option<&[u8]> {
        self.last.as_ref().map(|(key, _)| &key[..])
    }

    /// `None`, with nothing changed, if the block is malformed or out of place.
    pub(super) fn check(&mut self, content: Content, payload: &[u8]) -> Option<CheckedBlock> {
        let bytes = match content {
            Content::Lz4Data | Content::ZstdData => compression::decompress(content, payload)?,
            _ => payload.to_vec(),
        };
        let block = Block::parse(bytes, 0).filter(|block| !block.has_heads())?;
        let follows = |earlier: (&[u8], Seq), later: (&[u8], Seq)| {
            earlier.0.cmp(later.0).then(later.1.cmp(&earlier.1)) == Ordering::Less
        };
        let row_at = |number| block.row(number).filter(|row| row.seq.0 < NUMBER_LIMIT);
        let first = row_at(0)?;
        let mut previous = (block.bytes().get(first.suffix)?, first.seq);
        let first_key = [block.prefix(), previous.0].concat();
        if let Some((key, seq)) = &self.last
            && !follows((key, *seq), (&first_key, first.seq))
        {
            return None;
        }
        for row in 1..block.len() {
            let row = row_at(row)?;
            let current = (block.bytes().get(row.suffix)?, row.seq);
            if !follows(previous, current) {
                return None;
            }
            previous = current;
        }
        let last_key = [block.prefix(), previous.0].concat();
        if let Some(span) = &self.span
            && !(span.contains(&first_key) && span.contains(&last_key))
        {
            return None;
        }
        self.last = Some((last_key, previous.1));
        Some(CheckedBlock(block))
    }
}

impl CheckedBlock {
    pub(super) fn raw_bytes(&self) -> u64 {
        self.0.bytes().len() as u64
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let (block, bytes) = (&self.0, self.0.bytes());
        let mut key = block.prefix().to_vec();
        for row in (0..block.len()).filter_map(|row| block.row(row)) {
            key.truncate(block.prefix().len());
            key.extend_from_slice(&bytes[row.suffix]);
            visit(Entry {
                key: &key,
                seq: row.seq,
                kind: row.kind,
                value: &bytes[row.value],
            })?;
        }
        Ok(())
    }
}
