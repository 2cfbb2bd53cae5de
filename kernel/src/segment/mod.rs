//! Segments: immutable, self-contained files of sorted entries.
//!
//! A file is a header, a row of checksummed frames and a footer; `docs/format.md` has the bytes.
//! Data blocks come in parts, each closed by its filter and its index, and a root lists the parts.
//! Whatever is read from a file or a mapping is copied first and verified second, so nothing that
//! a caller sees can change after its check.

mod block;
mod block_builder;
mod cache;
mod compression;
mod cursor;
mod descriptors;
mod ends;
mod filter;
mod frame;
mod index;
mod mappings;
mod meta;
mod reader;
mod reservation;
mod salvage;
mod source;
mod verify;
mod walk;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use cache::Cache;
pub(crate) use cursor::RunCursor;
pub(crate) use ends::read_meta;
pub(crate) use filter::Lookup;
pub(crate) use meta::{Compression, Meta};
pub(crate) use reader::Segment;
pub(crate) use salvage::{Salvaged, salvage};
pub use source::ReadMode;
pub(crate) use writer::{Writer, WriterOptions};
