//! Checking every byte of a segment, as the file has it now.
//!
//! Checksums find damage. While none is found, the filters, indexes, root and description are
//! also compared with the entries, so that a segment which verifies gives right answers.

use std::mem;

use super::block::{Block, head};
use super::ends::{self, FOOTER_BYTES, Footer, HEADER_BYTES};
use super::filter;
use super::frame::{Content, Extent};
use super::index::{self, Part};
use super::meta::Meta;
use super::reader::Segment;
use super::walk::{Entries, Step, Walk};
use crate::codec::Decoder;
use crate::error::{Error, Result};
use crate::file::NamedFile;

impl Segment {
    /// Reports each damaged or unreadable place, a missing file included. It fails if the file
    /// cannot be opened for another reason, or this build cannot read its format or its codec.
    /// While it runs it holds one descriptor beyond the cache's.
    pub(crate) fn verify(&self, report: &mut dyn FnMut(Error)) -> Result<()> {
        let (env, meta, path) = (&self.source.cache.env, self.meta(), self.path());
        meta.compression.check_built_in(path)?;
        let mut walk = match NamedFile::open(env, path) {
            Err(missing @ Error::Corruption { .. }) => {
                report(missing);
                return Ok(());
            }
            file => Walk::new(env, file?)?,
        };
        match ends::check_header(walk.bytes(0, HEADER_BYTES), meta, path) {
            Err(error @ Error::NewerFormat { .. }) => return Err(error),
            result => result.unwrap_or_else(&mut *report),
        }

        let footer_offset = Footer::offset(meta.file_bytes);
        let mut cross_check = Some(CrossCheck::new(meta));
        walk.steps(meta.salt, footer_offset.min(walk.size), |step| {
            let (offset, reason) = match step {
                Step::Damage(stretch) => (stretch.start, "a block fails its checksum"),
                Step::Frame(extent, content, payload) => {
                    let agrees = |cross_check: &mut CrossCheck| {
                        cross_check.frame(extent, content, payload).is_some()
                    };
                    if cross_check.as_mut().is_none_or(agrees) {
                        return Ok(());
                    }
                    (extent.start, DISAGREES)
                }
            };
            cross_check = None;
            report(Error::corruption(path, offset, reason));
            Ok(())
        })?;

        ends::check_size(walk.size, meta, path).unwrap_or_else(&mut *report);
        if walk.size >= meta.file_bytes {
            match Footer::decode(walk.bytes(footer_offset, FOOTER_BYTES), footer_offset) {
                Some(footer) if footer.salt == meta.salt => {
                    let named = (Some(footer.root), Some(footer.meta));
                    if cross_check.is_some_and(|cross_check| {
                        (cross_check.root, cross_check.description) != named
                    }) {
                        report(Error::corruption(path, footer_offset, DISAGREES));
                    }
                }
                _ => report(Footer::damaged(path, footer_offset)),
            }
        }
        for (_, error) in walk.unreadable {
            report(error);
        }
        Ok(())
    }
}

const DISAGREES: &str = "a block passes its checksum but disagrees with the rest of the segment";

/// Works out from the data blocks what the filters, indexes, root and description must hold, and
/// compares each as it comes. A check gives `None` if it fails.
struct CrossCheck<'a> {
    expected: &'a Meta,
    counted: Meta,
    entries: Entries,
    /// The blocks of the open part with their last keys, and the hashes of its new keys.
    blocks: Vec<(Extent, Vec<u8>)>,
    hashes: Vec<u64>,
    /// The first key of each of those blocks that is not the key before it, if it has one.
    new_keys: Vec<Option<Vec<u8>>>,
    filter: Option<Extent>,
    /// The closed parts, with their limits.
    parts: Vec<(Part, Vec<u8>)>,
    root: Option<Extent>,
    description: Option<Extent>,
}

impl CrossCheck<'_> {
    fn new(expected: &Meta) -> CrossCheck<'_> {
        CrossCheck {
            expected,
            counted: Meta::empty(expected.id, expected.salt, expected.compression),
            entries: Entries::of(Some(expected)),
            blocks: Vec::new(),
            hashes: Vec::new(),
            new_keys: Vec::new(),
            filter: None,
            parts: Vec::new(),
            root: None,
            description: None,
        }
    }

    fn frame(&mut self, extent: Extent, content: Content, payload: &[u8]) -> Option<()> {
        require(self.root.is_some() == (content == Content::Meta))?;
        require(self.filter.is_some() == (content == Content::Index))?;
        match content {
            Content::Data | Content::Lz4Data | Content::ZstdData => {
                self.data(extent, content, payload)
            }
            Content::Filter => {
                self.filter = Some(extent);
                let mut hashes = self.hashes.drain(..);
                require(hashes.all(|hash| filter::may_contain(payload, hash)))
            }
            Content::Index => self.index(extent, &Block::parse(payload, 0)?),
            Content::Root => self.root(extent, &Block::parse(payload, 0)?),
            Content::Meta => {
                self.description = Some(extent);
                self.counted.file_bytes = self.expected.file_bytes;
                let stated = Meta::decode(&mut Decoder::new(payload))?;
                require(stated == *self.expected && stated == self.counted)
            }
        }
    }

    fn data(&mut self, extent: Extent, content: Content, payload: &[u8]) -> Option<()> {
        let block = self.entries.check(content, payload)?;
        self.counted.raw_bytes += block.raw_bytes();
        let mut new_key = None;
        let counted = block.for_each(|entry| {
            let shadowed = self.counted.entries > 0 && self.counted.last_key == entry.key;
            if !shadowed {
                self.hashes.push(filter::hash(entry.key));
                new_key.get_or_insert_with(|| entry.key.to_vec());
            }
            self.counted.count(&entry, shadowed);
            Ok(())
        });
        self.new_keys.push(new_key);
        self.blocks.push((extent, self.counted.last_key.clone()));
        counted.ok()
    }

    fn index(&mut self, extent: Extent, index: &Block<&[u8]>) -> Option<()> {
        require(index.len() == self.blocks.len() && index.len() > 0)?;
        let mut limit = self
            .parts
            .last()
            .map_or(Vec::new(), |(_, limit)| limit.clone());
        let blocks = mem::take(&mut self.blocks).into_iter();
        for (row, ((block, last_key), new_key)) in blocks.zip(self.new_keys.drain(..)).enumerate() {
            require(new_key.is_none_or(|key| key >= limit))?;
            let next_limit = limit_at(index, row)?;
            require(next_limit >= limit && next_limit > last_key)?;
            require(index::block_at(index, row)? == block)?;
            limit = next_limit;
        }
        let part = Part {
            filter: self.filter.take()?,
            index: extent,
        };
        self.parts.push((part, limit));
        Some(())
    }

    fn root(&mut self, extent: Extent, root: &Block<&[u8]>) -> Option<()> {
        self.root = Some(extent);
        require(self.blocks.is_empty() && root.len() == self.parts.len())?;
        for (row, (part, limit)) in self.parts.iter().enumerate() {
            require(Part::at(root, row)? == *part && limit_at(root, row)? == *limit)?;
        }
        Some(())
    }
}

/// A row's whole key, if its head agrees with it.
fn limit_at(block: &Block<&[u8]>, row: usize) -> Option<Vec<u8>> {
    let suffix = block.suffix(row)?;
    require(block.stored_head(row)? == head(suffix))?;
    Some([block.prefix(), suffix].concat())
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
