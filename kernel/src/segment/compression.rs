//! Compression of data blocks. A compressed block is its length and then the codec's bytes.

use super::frame::{Content, MAX_PAYLOAD_BYTES};
use super::meta::Compression;
use crate::codec::{Decoder, put_varint};

/// Below this, compression cannot win back what it costs to set up.
const MIN_PACKED_BYTES: usize = 32;
/// One byte of LZ4 stands for at most this many.
const MAX_LZ4_RATIO: usize = 255;
/// Four bytes of zstd stand for at most 128 KiB.
#[cfg(feature = "zstd")]
const MAX_ZSTD_RATIO: usize = 32 << 10;

/// Keeps its buffers from one block to the next.
#[derive(Default)]
pub(super) struct Compressor {
    scratch: Vec<u8>,
    #[cfg(feature = "zstd")]
    zstd: Option<zstd::bulk::Compressor<'static>>,
}

impl Compressor {
    /// Compresses the block at `out[start..]` in place, unless that saves less than a sixteenth.
    pub(super) fn compress_block(
        &mut self,
        compression: Compression,
        out: &mut Vec<u8>,
        start: usize,
    ) -> Content {
        let length = out.len() - start;
        if compression == Compression::None || length < MIN_PACKED_BYTES {
            return Content::Data;
        }
        match self.compress(compression, &out[start..]) {
            Some((content, packed)) if packed + 2 < length - length / 16 => {
                out.truncate(start);
                put_varint(out, length as u64);
                out.extend_from_slice(&self.scratch[..packed]);
                content
            }
            _ => Content::Data,
        }
    }

    /// Compresses into `scratch`. Returns the kind of frame that it makes, and its length.
    fn compress(&mut self, compression: Compression, block: &[u8]) -> Option<(Content, usize)> {
        // If zstd needs more room than this, the block is better left as it is.
        let room = lz4_flex::block::get_maximum_output_size(block.len());
        if self.scratch.len() < room {
            self.scratch.resize(room, 0);
        }
        let scratch = &mut self.scratch[..];
        match compression {
            Compression::Lz4 => {
                let packed = lz4_flex::block::compress_into(block, scratch).ok()?;
                Some((Content::Lz4Data, packed))
            }
            #[cfg(feature = "zstd")]
            Compression::Zstd => {
                let zstd = self.zstd.get_or_insert_default();
                Some((
                    Content::ZstdData,
                    zstd.compress_to_buffer(block, scratch).ok()?,
                ))
            }
            _ => None,
        }
    }
}

/// Decompresses the verified payload of a compressed data frame.
pub(super) fn decompress(content: Content, payload: &[u8]) -> Option<Vec<u8>> {
    let mut decoder = Decoder::new(payload);
    let length = usize::try_from(decoder.varint()?).ok()?;
    let packed = decoder.rest();
    let room = |max_ratio: usize| {
        (length <= MAX_PAYLOAD_BYTES && length / max_ratio <= packed.len()).then(|| vec![0; length])
    };
    let mut block;
    let written = match content {
        Content::Lz4Data => {
            block = room(MAX_LZ4_RATIO)?;
            lz4_flex::block::decompress_into(packed, &mut block).ok()?
        }
        #[cfg(feature = "zstd")]
        Content::ZstdData => {
            block = room(MAX_ZSTD_RATIO)?;
            zstd::bulk::decompress_to_buffer(packed, &mut block).ok()?
        }
        _ => return None,
    };
    (written == length).then_some(block)
}
