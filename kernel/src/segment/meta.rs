//! What is known of a segment without reading it. The checkpoint holds a copy, and so does the file.

use std::path::Path;

use crate::codec::{Decoder, put_bytes, put_varint};
use crate::entry::{Entry, Kind, MAX_TREE_KEY_BYTES};
use crate::error::{Error, Result};
use crate::ids::{NUMBER_LIMIT, Salt, SegmentId, Seq};

/// A segment's sizes and counts are below this, so that those of many can be added up.
const SIZE_LIMIT: u64 = 1 << 48;

/// How a segment's data blocks are stored. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Compression {
    None = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Compression {
    /// Refuses what this build cannot decompress, so that it is never taken for damage.
    pub(crate) fn check_built_in(self, path: &Path) -> Result<()> {
        if self == Compression::Zstd && !cfg!(feature = "zstd") {
            return Err(Error::MissingFeature {
                path: path.to_owned(),
                feature: "zstd",
            });
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Meta {
    pub id: SegmentId,
    pub salt: Salt,
    pub file_bytes: u64,
    /// The size of the data blocks before compression.
    pub raw_bytes: u64,
    pub entries: u64,
    /// The entries of kind [`Kind::Delete`].
    pub deletes: u64,
    /// The entries that are not their key's newest in this segment.
    pub shadowed: u64,
    pub first_key: Vec<u8>,
    pub last_key: Vec<u8>,
    pub min_seq: Seq,
    pub max_seq: Seq,
    pub compression: Compression,
}

impl Meta {
    pub(super) fn empty(id: SegmentId, salt: Salt, compression: Compression) -> Meta {
        Meta {
            id,
            salt,
            file_bytes: 0,
            raw_bytes: 0,
            entries: 0,
            deletes: 0,
            shadowed: 0,
            first_key: Vec::new(),
            last_key: Vec::new(),
            min_seq: Seq::ZERO,
            max_seq: Seq::ZERO,
            compression,
        }
    }

    /// Takes the next entry into the counts and bounds.
    #[inline]
    pub(super) fn count(&mut self, entry: &Entry<'_>, shadowed: bool) {
        if self.entries == 0 {
            self.first_key = entry.key.to_vec();
            self.min_seq = entry.seq;
        }
        self.entries += 1;
        self.deletes += u64::from(entry.kind == Kind::Delete);
        self.shadowed += u64::from(shadowed);
        self.min_seq = self.min_seq.min(entry.seq);
        self.max_seq = self.max_seq.max(entry.seq);
        self.last_key.clear();
        self.last_key.extend_from_slice(entry.key);
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.id.0);
        out.extend_from_slice(&self.salt.0.to_le_bytes());
        // Of fixed width, because the file's length includes this very field.
        out.extend_from_slice(&self.file_bytes.to_le_bytes());
        put_varint(out, self.raw_bytes);
        put_varint(out, self.entries);
        put_varint(out, self.deletes);
        put_varint(out, self.shadowed);
        put_bytes(out, &self.first_key);
        put_bytes(out, &self.last_key);
        put_varint(out, self.min_seq.0);
        put_varint(out, self.max_seq.0);
        out.push(self.compression as u8);
    }

    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Option<Meta> {
        let meta = Meta {
            id: SegmentId(decoder.varint()?),
            salt: Salt(decoder.u64()?),
            file_bytes: decoder.u64()?,
            raw_bytes: decoder.varint()?,
            entries: decoder.varint()?,
            deletes: decoder.varint()?,
            shadowed: decoder.varint()?,
            first_key: decode_key(decoder)?,
            last_key: decode_key(decoder)?,
            min_seq: Seq(decoder.varint()?),
            max_seq: Seq(decoder.varint()?),
            compression: match decoder.u8()? {
                0 => Compression::None,
                1 => Compression::Lz4,
                2 => Compression::Zstd,
                _ => return None,
            },
        };
        let ordered = meta.first_key <= meta.last_key && meta.min_seq <= meta.max_seq;
        let in_range = meta.id.0.max(meta.max_seq.0) < NUMBER_LIMIT
            && meta.file_bytes.max(meta.raw_bytes).max(meta.entries) < SIZE_LIMIT;
        (ordered && in_range && meta.deletes.max(meta.shadowed) <= meta.entries).then_some(meta)
    }
}

fn decode_key(decoder: &mut Decoder<'_>) -> Option<Vec<u8>> {
    let key = decoder.bytes()?;
    (key.len() <= MAX_TREE_KEY_BYTES).then(|| key.to_vec())
}
