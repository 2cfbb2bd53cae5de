//! A segment's header and footer. Each holds the salt, so either is enough to verify the frames.

use std::path::Path;

use super::frame::{self, Content, Extent};
use super::meta::Meta;
use crate::codec::{Decoder, PREAMBLE_BYTES, check_preamble, checksum, put_preamble};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{Salt, SegmentId};

pub(super) const MAGIC: &[u8; 8] = b"SKEELSEG";
pub(super) const HEADER_BYTES: usize = PREAMBLE_BYTES + 20;
pub(super) const FOOTER_BYTES: usize = 28;

pub(super) fn put_header(out: &mut Vec<u8>, salt: Salt, id: SegmentId) {
    put_preamble(out, MAGIC);
    put_checked(out, &[salt.0, id.0], PREAMBLE_BYTES as u64);
}

/// The salt and id in the file's first bytes, whatever the state of the preamble.
pub(super) fn decode_header(bytes: &[u8]) -> Option<(Salt, SegmentId)> {
    let [salt, id] = decode_checked(bytes.get(PREAMBLE_BYTES..)?, PREAMBLE_BYTES as u64)?;
    Some((Salt(salt), SegmentId(id)))
}

/// Checks that the file's first bytes are those of the segment that `meta` describes.
pub(super) fn check_header(bytes: &[u8], meta: &Meta, path: &Path) -> Result<()> {
    check_preamble(bytes, MAGIC, path)?;
    let reason = match decode_header(bytes) {
        Some(found) if found == (meta.salt, meta.id) => return Ok(()),
        Some(_) => "the header is that of another segment",
        None => "the header fails its checksum",
    };
    Err(Error::corruption(path, PREAMBLE_BYTES as u64, reason))
}

pub(super) fn check_size(size: u64, meta: &Meta, path: &Path) -> Result<()> {
    let expected = meta.file_bytes;
    if size == expected {
        return Ok(());
    }
    let reason = format!("the file has {size} bytes, and was written with {expected}");
    Err(Error::corruption(path, size.min(expected), reason))
}

#[derive(Clone, Copy)]
pub(super) struct Footer {
    pub salt: Salt,
    pub root: Extent,
    /// It follows the root, and the footer follows it.
    pub meta: Extent,
}

impl Footer {
    pub(super) fn put(self, out: &mut Vec<u8>) {
        let fields = [self.salt.0, self.root.start, self.meta.start];
        put_checked(out, &fields, self.meta.end);
    }

    /// Where the footer starts in a file of `size` bytes.
    pub(super) fn offset(size: u64) -> u64 {
        size.saturating_sub(FOOTER_BYTES as u64)
    }

    pub(super) fn decode(bytes: &[u8], offset: u64) -> Option<Footer> {
        let [salt, root, meta] = decode_checked(bytes, offset)?;
        Some(Footer {
            salt: Salt(salt),
            root: Extent::new(root, meta)?,
            meta: Extent::new(meta, offset)?,
        })
    }

    pub(super) fn damaged(path: &Path, offset: u64) -> Error {
        Error::corruption(path, offset, "the footer fails its checksum")
    }
}

/// Appends `fields`, of which the first is the salt, and their checksum for `offset`.
fn put_checked(out: &mut Vec<u8>, fields: &[u64], offset: u64) {
    let start = out.len();
    out.extend(fields.iter().flat_map(|field| field.to_le_bytes()));
    let sum = checksum(Salt(fields[0]).seeds(offset)[0], &out[start..]);
    out.extend_from_slice(&sum.to_le_bytes());
}

fn decode_checked<const N: usize>(bytes: &[u8], offset: u64) -> Option<[u64; N]> {
    let mut decoder = Decoder::new(bytes);
    let mut fields = [0; N];
    for field in &mut fields {
        *field = decoder.u64()?;
    }
    let seed = Salt(*fields.first()?).seeds(offset)[0];
    (decoder.u32()? == checksum(seed, bytes.get(..N * 8)?)).then_some(fields)
}

/// The description that a segment holds of itself. None of the entries is checked.
pub(crate) fn read_meta(env: &Env, path: &Path) -> Result<Meta> {
    let file = NamedFile::open(env, path)?;
    let size = file.size()?;
    let mut header = [0; HEADER_BYTES];
    file.read_exact(&mut header, 0)?;
    check_preamble(&header, MAGIC, path)?;

    let offset = Footer::offset(size);
    let mut footer = [0; FOOTER_BYTES];
    file.read_exact(&mut footer, offset)?;
    let footer = Footer::decode(&footer, offset).ok_or_else(|| Footer::damaged(path, offset))?;

    let mut bytes = vec![0; footer.meta.len()];
    file.read_exact(&mut bytes, footer.meta.start)?;
    let meta = match frame::open(&bytes, footer.salt, footer.meta.start) {
        Some((Content::Meta, payload)) => Meta::decode(&mut Decoder::new(payload)),
        _ => None,
    };
    let reason = "the segment's description fails its checks";
    let meta = meta.ok_or_else(|| Error::corruption(path, footer.meta.start, reason))?;
    check_header(&header, &meta, path)?;
    check_size(size, &meta, path)?;
    Ok(meta)
}
