//! Getting what is left out of a damaged segment, with nothing known of it beforehand.
//!
//! Every entry that the file held is either yielded or lies within the bounds of a gap.

use std::ops::Range;
use std::path::Path;

use super::block::Block;
use super::ends::{self, FOOTER_BYTES, Footer, HEADER_BYTES, MAGIC};
use super::frame::Content;
use super::index::Part;
use super::meta::{Compression, Meta};
use super::reader::Segment;
use super::walk::{Entries, Step, Walk};
use crate::codec::{Decoder, check_preamble};
use crate::entry::Entry;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::Salt;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Salvaged<'a> {
    Entry(Entry<'a>),
    Gap(Gap<'a>),
}

/// A stretch of the file where entries were, or may have been.
///
/// Both bounds are inclusive, because a key's versions may lie on both sides of a block's edge.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gap<'a> {
    pub offset: u64,
    /// No lost key is less than this. `None` if nothing is known.
    pub first_key: Option<&'a [u8]>,
    /// No lost key is greater than this. `None` if nothing is known.
    pub last_key: Option<&'a [u8]>,
}

/// Visits the intact entries and the gaps between them, in order. Damage that is known to have
/// cost no entry is no gap. It fails if the file cannot be opened, or has a newer format.
pub(crate) fn salvage(
    env: &Env,
    path: &Path,
    visit: &mut dyn FnMut(Salvaged<'_>) -> Result<()>,
) -> Result<()> {
    salvage_as(env, path, None, visit)
}

impl Segment {
    /// Like [`salvage`], with the salt and the bounds that the checkpoint holds. So it needs
    /// neither end of the file, and takes nothing from another segment's bytes.
    pub(crate) fn salvage(&self, visit: &mut dyn FnMut(Salvaged<'_>) -> Result<()>) -> Result<()> {
        salvage_as(
            &self.source.cache.env,
            self.path(),
            Some(self.meta()),
            visit,
        )
    }
}

fn salvage_as(
    env: &Env,
    path: &Path,
    known: Option<&Meta>,
    visit: &mut dyn FnMut(Salvaged<'_>) -> Result<()>,
) -> Result<()> {
    let mut walk = Walk::new(env, NamedFile::open(env, path)?)?;
    let header = walk.bytes(0, HEADER_BYTES);
    if let Err(error @ Error::NewerFormat { .. }) = check_preamble(header, MAGIC, path) {
        return Err(error);
    }
    let header_salt = ends::decode_header(header).map(|(salt, _)| salt);
    let footer_offset = Footer::offset(walk.size);
    let footer = Footer::decode(walk.bytes(footer_offset, FOOTER_BYTES), footer_offset);
    let salt = match known {
        Some(meta) => Some(meta.salt),
        None => choose_salt(&mut walk, header_salt, footer.map(|footer| footer.salt))?,
    };
    let Some(salt) = salt else {
        env.mark("segment.salt_lost");
        return visit(Salvaged::Gap(Gap {
            offset: 0,
            first_key: None,
            last_key: None,
        }));
    };

    let footer = footer.filter(|footer| footer.salt == salt);
    let mut salvage = Salvage {
        visit,
        entries: Entries::of(known),
        meta: known.cloned().or_else(|| {
            let footer = footer?;
            let payload = walk.payload(footer.meta, salt, Content::Meta)?;
            Meta::decode(&mut Decoder::new(payload))
        }),
        without_data: footer.map_or(Vec::new(), |footer| without_data(&mut walk, footer)),
        gap: None,
        reached: HEADER_BYTES as u64,
        whole: footer.is_some(),
    };
    let end = footer.map_or(walk.size, |footer| footer.root.start);
    walk.steps(salt, end, |step| {
        if let Step::Frame(_, Content::ZstdData, _) = step {
            Compression::Zstd.check_built_in(path)?;
        }
        salvage.step(step)
    })?;
    salvage.finish()
}

/// The header and the footer hold different salts if a stray write has put another segment's bytes
/// over one of them. The salt under which more of the file verifies is then the right one.
fn choose_salt(
    walk: &mut Walk,
    header: Option<Salt>,
    footer: Option<Salt>,
) -> Result<Option<Salt>> {
    let (Some(header), Some(footer)) = (header, footer) else {
        return Ok(header.or(footer));
    };
    let mut intact_bytes = |salt| -> Result<usize> {
        let mut bytes = 0;
        walk.steps(salt, walk.size, |step| {
            if let Step::Frame(extent, ..) = step {
                bytes += extent.len();
            }
            Ok(())
        })?;
        Ok(bytes)
    };
    if header == footer || intact_bytes(header)? >= intact_bytes(footer)? {
        return Ok(Some(header));
    }
    Ok(Some(footer))
}

/// Where the root says that the filters and indexes lie, in order.
fn without_data(walk: &mut Walk, footer: Footer) -> Vec<Range<u64>> {
    let payload = walk.payload(footer.root, footer.salt, Content::Root);
    let Some(root) = payload.and_then(|payload| Block::parse(payload, 0)) else {
        return Vec::new();
    };
    let parts = (0..root.len()).map_while(|row| Part::at(&root, row));
    parts
        .map(|part| part.filter.start..part.index.end)
        .collect()
}

struct Salvage<'a> {
    visit: &'a mut dyn FnMut(Salvaged<'_>) -> Result<()>,
    entries: Entries,
    meta: Option<Meta>,
    without_data: Vec<Range<u64>>,
    /// The offset and first key of a gap whose last key is not known yet.
    gap: Option<(u64, Option<Vec<u8>>)>,
    reached: u64,
    /// Whether the end of the data is known to be in the file.
    whole: bool,
}

impl Salvage<'_> {
    fn step(&mut self, step: Step<'_>) -> Result<()> {
        let (extent, content, payload) = match step {
            Step::Frame(extent, content, payload) => (extent, content, payload),
            Step::Damage(stretch) => {
                let passed = (self.without_data).partition_point(|known| known.end < stretch.end);
                let known = self.without_data.get(passed);
                if known.is_none_or(|known| stretch.start < known.start) {
                    self.open_gap(stretch.start);
                }
                return Ok(());
            }
        };
        self.reached = self.reached.max(extent.end);
        match content {
            Content::Filter | Content::Index => {}
            Content::Root | Content::Meta => {
                self.whole = true;
                self.without_data = Vec::from_iter(Some(extent.start..u64::MAX));
                if content == Content::Meta {
                    self.meta = Meta::decode(&mut Decoder::new(payload));
                }
            }
            Content::Data | Content::Lz4Data | Content::ZstdData => {
                match self.entries.check(content, payload) {
                    Some(block) => block.for_each(|entry| {
                        self.close_gap(Some(entry.key))?;
                        (self.visit)(Salvaged::Entry(entry))
                    })?,
                    None => self.open_gap(extent.start),
                }
            }
        }
        Ok(())
    }

    fn open_gap(&mut self, offset: u64) {
        if self.gap.is_none() {
            let first_of_all = self.meta.as_ref().map(|meta| &meta.first_key[..]);
            let first_key = self.entries.last_key().or(first_of_all);
            self.gap = Some((offset, first_key.map(<[u8]>::to_vec)));
        }
    }

    fn close_gap(&mut self, last_key: Option<&[u8]>) -> Result<()> {
        let Some((offset, first_key)) = self.gap.take() else {
            return Ok(());
        };
        (self.visit)(Salvaged::Gap(Gap {
            offset,
            first_key: first_key.as_deref(),
            last_key,
        }))
    }

    fn finish(mut self) -> Result<()> {
        if !self.whole {
            self.open_gap(self.reached);
        }
        let last_key = self.meta.take().map(|meta| meta.last_key);
        self.close_gap(last_key.as_deref())
    }
}
