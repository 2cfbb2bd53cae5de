//! Copying bytes out of a segment's file, through a mapping or by position.
//!
//! The file is opened at first use. Only success is remembered, and racing openers do not wait
//! for each other.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::descriptors::Descriptor;
use super::ends::{self, FOOTER_BYTES, Footer, HEADER_BYTES};
use super::frame::Extent;
use super::index::Direction;
use super::mappings::Mapped;
use super::meta::Meta;
use super::reservation::Reservation;
use crate::env::Mapping;
use crate::error::{Error, Result};
use crate::file::NamedFile;

const MAX_READ_AHEAD_BYTES: u64 = 64 << 10;

/// How segment files are read. Either way, every read is checked against its checksum.
///
/// ```
/// use stormkeel::ReadMode;
///
/// assert_eq!(ReadMode::default(), ReadMode::Mapped);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadMode {
    /// Through a memory mapping, which is the faster and holds no descriptor. If the device fails
    /// a read, or another program cuts the file short, the process gets `SIGBUS`. Segments
    /// past [`max_mappings`](crate::Builder::max_mappings) are read by position.
    #[default]
    Mapped,
    /// With a system call for each read. A device's failure is returned as an error.
    Positional,
}

pub(super) struct Source {
    pub cache: Arc<Cache>,
    pub path: PathBuf,
    pub meta: Meta,
    descriptor: Arc<Descriptor>,
    opened: OnceLock<Opened>,
}

struct Opened {
    root: Extent,
    mapped: Option<Mapped>,
}

/// How far a scan has come, and the bytes that it has read ahead, which are not yet verified.
#[derive(Default)]
pub(super) struct ReadAhead {
    bytes: Vec<u8>,
    /// Pays for `bytes`.
    reservation: Option<Reservation>,
    offset: u64,
    /// How much the next read fetches. It doubles each time, so a short scan wastes little.
    window_bytes: u64,
    /// How many blocks have come from the mapping since the last seek.
    blocks: u64,
}

impl ReadAhead {
    pub(super) fn reset(&mut self) {
        self.bytes.clear();
        self.window_bytes = 0;
        self.blocks = 0;
    }
}

impl Source {
    pub(super) fn new(cache: Arc<Cache>, path: PathBuf, meta: Meta) -> Source {
        Source {
            descriptor: Descriptor::new(&cache.env),
            cache,
            path,
            meta,
            opened: OnceLock::new(),
        }
    }

    pub(super) fn root_extent(&self) -> Result<Extent> {
        Ok(self.opened()?.root)
    }

    /// Replaces the contents of `out` with the bytes of `extent`, unverified.
    #[inline]
    pub(super) fn copy(&self, extent: Extent, out: &mut Vec<u8>) -> Result<()> {
        match &self.opened()?.mapped {
            Some(Mapped { mapping, .. }) => {
                mapping.prefetch(extent.start..extent.end);
                self.copy_mapped(&**mapping, extent, out)
            }
            None => self.read(extent, out),
        }
    }

    /// Like [`copy`](Self::copy), for a scan that goes on in `direction`.
    #[inline]
    pub(super) fn copy_ahead(
        &self,
        extent: Extent,
        direction: Direction,
        ahead: &mut ReadAhead,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(Mapped { mapping, .. }) = &self.opened()?.mapped {
            // Most scans are short, and end in their first or second block.
            match ahead.blocks {
                0 => {
                    mapping.prefetch(extent.start..extent.end);
                    mapping.prefetch(beyond(extent, direction, 1));
                }
                1 => {}
                _ => mapping.prefetch(beyond(extent, direction, 2)),
            }
            ahead.blocks += 1;
            return self.copy_mapped(&**mapping, extent, out);
        }
        if extent.within(&ahead.bytes, ahead.offset).is_none() {
            self.refill(extent, direction, ahead);
        }
        match extent.within(&ahead.bytes, ahead.offset) {
            Some(bytes) => {
                out.clear();
                out.extend_from_slice(bytes);
                Ok(())
            }
            None => self.copy(extent, out),
        }
    }

    #[inline]
    fn copy_mapped(&self, mapping: &dyn Mapping, extent: Extent, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        if !mapping.copy_range(extent.start..extent.end, out) {
            return Err(self.past_the_end(extent));
        }
        Ok(())
    }

    fn refill(&self, extent: Extent, direction: Direction, ahead: &mut ReadAhead) {
        let length = extent.len() as u64;
        let window_bytes = ahead.window_bytes;
        ahead.window_bytes = (2 * window_bytes.max(length)).min(MAX_READ_AHEAD_BYTES);
        if window_bytes <= length || extent.end > self.meta.file_bytes {
            return;
        }
        let mut wider = extent;
        match direction {
            Direction::Forward => {
                wider.end = (extent.start + window_bytes).min(self.meta.file_bytes)
            }
            Direction::Backward => wider.start = extent.end.saturating_sub(window_bytes),
        }
        ahead.offset = wider.start;
        if wider.len() > ahead.bytes.capacity() {
            ahead.reservation = None;
            ahead.reservation = Some(Reservation::new(&self.cache, wider.len() as u64));
            ahead.bytes = Vec::with_capacity(wider.len());
        }
        if self.read(wider, &mut ahead.bytes).is_err() {
            // The fault may lie in bytes that the scan never needs. If not, it shows again.
            self.cache.env.mark("segment.read_ahead_failed");
            ahead.reset();
        }
    }

    fn read(&self, extent: Extent, out: &mut Vec<u8>) -> Result<()> {
        if extent.end > self.meta.file_bytes {
            return Err(self.past_the_end(extent));
        }
        out.resize(extent.len(), 0);
        self.with_file(|file| file.read_exact(out, extent.start))
    }

    fn with_file<T>(&self, action: impl FnOnce(&NamedFile) -> Result<T>) -> Result<T> {
        (self.cache.descriptors).with_file(&self.descriptor, &self.path, action)
    }

    #[inline]
    fn opened(&self) -> Result<&Opened> {
        match self.opened.get() {
            Some(opened) => Ok(opened),
            None => self.open(),
        }
    }

    #[cold]
    fn open(&self) -> Result<&Opened> {
        let opened = self.with_file(|file| self.check(file));
        if !matches!(opened, Ok(Opened { mapped: None, .. })) {
            self.cache.descriptors.release(&self.descriptor);
        }
        let opened = opened?;
        Ok(self.opened.get_or_init(|| opened))
    }

    fn check(&self, file: &NamedFile) -> Result<Opened> {
        let mut header = [0; HEADER_BYTES];
        let count = file.read_up_to(&mut header, 0)?;
        ends::check_header(&header[..count], &self.meta, &self.path)?;
        ends::check_size(file.size()?, &self.meta, &self.path)?;

        let offset = Footer::offset(self.meta.file_bytes);
        let mut footer = [0; FOOTER_BYTES];
        file.read_exact(&mut footer, offset)?;
        let footer = Footer::decode(&footer, offset).filter(|found| found.salt == self.meta.salt);
        let footer = footer.ok_or_else(|| Footer::damaged(&self.path, offset))?;
        Ok(Opened {
            root: footer.root,
            mapped: self.cache.mappings.map(&self.cache.env, file)?,
        })
    }

    #[cold]
    fn past_the_end(&self, extent: Extent) -> Error {
        let offset = extent.start.min(self.meta.file_bytes);
        Error::corruption(&self.path, offset, "a block lies past the end of the file")
    }
}

/// Roughly where the block lies that is `blocks` further on than `extent`. It may be past the end.
#[inline]
fn beyond(extent: Extent, direction: Direction, blocks: u64) -> Range<u64> {
    let length = extent.len() as u64;
    let start = match direction {
        Direction::Forward => extent.start.saturating_add(length * blocks),
        Direction::Backward => extent.start.saturating_sub(length * blocks),
    };
    start..start.saturating_add(length)
}

impl Drop for Source {
    fn drop(&mut self) {
        // The queue of open files holds the only other reference.
        if Arc::strong_count(&self.descriptor) > 1 {
            self.cache.descriptors.release(&self.descriptor);
        }
    }
}
