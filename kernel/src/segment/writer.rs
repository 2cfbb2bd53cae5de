//! Writing a segment in one pass. Only its root grows with the file.

use std::cmp::Ordering;
use std::path::Path;

use super::block_builder::{BlockBuilder, shared_bytes};
use super::compression::Compressor;
use super::ends::{self, FOOTER_BYTES, Footer};
use super::filter;
use super::frame::{self, Content, Extent};
use super::index::Part;
use super::meta::{Compression, Meta};
use crate::entry::{Entry, Kind, MAX_TREE_KEY_BYTES, MAX_VALUE_BYTES};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{NUMBER_LIMIT, Salt, SegmentId, Seq};

/// Bytes are handed to the file in multiples of this, which stay in the processor's cache.
const WRITE_BYTES: usize = 256 << 10;
const WRITEBACK_BYTES: u64 = 2 << 20;
const MAX_BLOCK_BYTES: usize = 16 << 20;

// A part closes at whichever of these comes first, so that a cache miss reads little.
const PART_BLOCKS: usize = 128;
const PART_KEYS: usize = 2048;
const PART_INDEX_BYTES: usize = 16 << 10;
/// A part has at least this many blocks even if its index keys are long, so that the root stays
/// much smaller than the indexes.
const MIN_PART_BLOCKS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct WriterOptions {
    /// A block closes once it has this many bytes, before compression.
    pub block_bytes: usize,
    pub compression: Compression,
}

/// A whole segment whose bytes are durable. Its directory entry may not be.
#[derive(Debug)]
pub(crate) struct Synced(Meta);

impl Synced {
    pub(crate) fn into_meta(self) -> Meta {
        self.0
    }
}

/// After any error the writer is spent, and the caller removes the file.
pub(crate) struct Writer {
    env: Env,
    output: Output,
    meta: Meta,
    block_bytes: usize,
    last_seq: Seq,
    data: BlockBuilder,
    index: BlockBuilder,
    root: BlockBuilder,
    /// The filter hashes of the keys whose newest version is in the open part.
    hashes: Vec<u64>,
    part_start: u64,
    compressor: Compressor,
}

impl Writer {
    pub(crate) fn create(
        env: &Env,
        path: &Path,
        id: SegmentId,
        options: WriterOptions,
    ) -> Result<Writer> {
        let salt = Salt(env.random_u64());
        let mut output = Output {
            file: NamedFile::create(env, path)?,
            salt,
            buffer: Vec::with_capacity(512),
            written: 0,
            hinted: 0,
        };
        ends::put_header(&mut output.buffer, salt, id);
        Ok(Writer {
            env: env.clone(),
            part_start: output.offset(),
            output,
            meta: Meta::empty(id, salt, options.compression),
            block_bytes: options.block_bytes.clamp(1, MAX_BLOCK_BYTES),
            last_seq: Seq::ZERO,
            data: BlockBuilder::default(),
            index: BlockBuilder::default(),
            root: BlockBuilder::default(),
            hashes: Vec::new(),
            compressor: Compressor::default(),
        })
    }

    /// Entries must come in order. One that does not is an error and no assertion, because
    /// entries may come from another file.
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        let last_key = &self.meta.last_key;
        let shared = shared_bytes(last_key, entry.key);
        let order = match self.meta.entries {
            0 => Ordering::Less,
            _ => last_key.get(shared).cmp(&entry.key.get(shared)),
        };
        if order.then(entry.seq.cmp(&self.last_seq)).is_ge() {
            return Err(self.refuse("is out of order"));
        }
        if entry.key.len() > MAX_TREE_KEY_BYTES || entry.value.len() > MAX_VALUE_BYTES {
            return Err(self.refuse("is too large"));
        }
        if entry.seq.0 >= NUMBER_LIMIT {
            return Err(self.refuse("has a sequence number that no commit can have"));
        }

        // A large value gets a block to itself, so that reading its neighbours stays cheap.
        let full = self.data.bytes().max(entry.value.len()) >= self.block_bytes;
        if full && self.data.len() > 0 {
            match entry.key.get(..=shared) {
                Some(limit) => self.close_block(limit, false)?,
                None => {
                    self.env.mark("segment.key_spans_blocks");
                    self.close_block(&[entry.key, &[0]].concat(), false)?;
                }
            }
        }
        if order.is_lt() {
            self.hashes.push(filter::hash(entry.key));
        }
        self.data
            .add(entry.key, entry.seq.0, entry.kind, entry.value);
        self.meta.count(&entry, order.is_eq());
        self.last_seq = entry.seq;
        Ok(())
    }

    /// The size of the data so far, before compression.
    #[inline]
    pub(crate) fn raw_bytes(&self) -> u64 {
        self.meta.raw_bytes + self.data.bytes() as u64
    }

    /// The size of the file so far.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.output.offset()
    }

    /// Writes the rest, and syncs the file.
    pub(crate) fn finish(mut self) -> Result<Synced> {
        if self.data.len() > 0 {
            self.close_block(&[&self.meta.last_key[..], &[0]].concat(), true)?;
        }
        assert_eq!(self.index.len(), 0, "every block is in a closed part");
        assert!(self.hashes.is_empty(), "every key is in a filter");
        // A row of the root takes at most 16 bytes more than `bytes` counts.
        let root_bytes = self.root.bytes() + 16 * (self.root.len() + 2);
        if root_bytes > frame::MAX_PAYLOAD_BYTES {
            return Err(Error::TooLarge {
                what: "index of a segment",
                size: root_bytes as u64,
                limit: frame::MAX_PAYLOAD_BYTES as u64,
            });
        }
        let Writer {
            mut output,
            mut meta,
            mut root,
            ..
        } = self;
        let root = output.frame(|out| {
            root.finish_index(out, 0);
            Content::Root
        });

        let mut description = Vec::new();
        meta.encode(&mut description);
        let rest = frame::HEADER_BYTES + description.len() + FOOTER_BYTES;
        meta.file_bytes = root.end + rest as u64;
        let footer = Footer {
            salt: meta.salt,
            root,
            meta: output.frame(|out| {
                meta.encode(out);
                Content::Meta
            }),
        };
        footer.put(&mut output.buffer);
        assert_eq!(output.offset(), meta.file_bytes);

        output.file.write(&output.buffer, output.written)?;
        output.file.sync_data()?;
        Ok(Synced(meta))
    }

    fn close_block(&mut self, limit: &[u8], last: bool) -> Result<()> {
        debug_assert!(self.data.len() > 0, "no data block is empty");
        debug_assert!(
            *self.meta.last_key < *limit,
            "a limit is above its block's keys"
        );
        let extent = self.output.frame(|out| {
            let start = out.len();
            self.data.finish_data(out);
            self.meta.raw_bytes += (out.len() - start) as u64;
            self.compressor
                .compress_block(self.meta.compression, out, start)
        });
        self.index.add(limit, extent.end, Kind::Put, &[]);

        // Tiny blocks make tiny parts, so that even a small segment has several.
        let part_blocks = (self.block_bytes / 4).clamp(MIN_PART_BLOCKS, PART_BLOCKS);
        if last
            || self.index.len() >= part_blocks
            || self.hashes.len() >= PART_KEYS
            || (self.index.bytes() >= PART_INDEX_BYTES && self.index.len() >= MIN_PART_BLOCKS)
        {
            self.close_part(limit);
        }
        self.output.write_some()
    }

    fn close_part(&mut self, limit: &[u8]) {
        let part = Part {
            filter: self.output.frame(|out| {
                filter::put_filter(out, &self.hashes);
                Content::Filter
            }),
            index: self.output.frame(|out| {
                self.index.finish_index(out, self.part_start);
                Content::Index
            }),
        };
        debug_assert!(
            self.part_start < part.filter.start,
            "a part has data blocks"
        );
        debug_assert_eq!(part.filter.end, part.index.start);
        self.hashes.clear();
        self.part_start = part.index.end;
        self.root
            .add(limit, part.index.end, Kind::Put, &part.lengths());
    }

    #[cold]
    fn refuse(&self, fault: &str) -> Error {
        let path = self.output.file.path().display();
        Error::invalid(format!(
            "an entry for {path} {fault}; run `stormkeel verify` to find the file that it came from"
        ))
    }
}

/// The file, and the bytes that are yet to be written to it.
struct Output {
    file: NamedFile,
    salt: Salt,
    buffer: Vec<u8>,
    written: u64,
    /// Writeback has been started for the bytes before this offset.
    hinted: u64,
}

impl Output {
    fn offset(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Appends a frame around the payload that `fill` appends.
    fn frame(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> Content) -> Extent {
        let (start, place) = (self.offset(), self.buffer.len());
        self.buffer.extend_from_slice(&[0; frame::HEADER_BYTES]);
        let content = fill(&mut self.buffer);
        frame::seal(&mut self.buffer[place..], content, self.salt, start);
        let end = self.offset();
        Extent { start, end }
    }

    fn write_some(&mut self) -> Result<()> {
        let count = self.buffer.len() / WRITE_BYTES * WRITE_BYTES;
        if count == 0 {
            return Ok(());
        }
        self.file.write(&self.buffer[..count], self.written)?;
        self.buffer.drain(..count);
        self.written += count as u64;
        let unhinted = self.written - self.hinted;
        if unhinted >= WRITEBACK_BYTES {
            self.file.start_writeback(self.hinted, unhinted);
            self.hinted = self.written;
        }
        Ok(())
    }
}
