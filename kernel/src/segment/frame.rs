//! The checksummed envelope around each piece of a segment.
//!
//! Both of a frame's checks are salted with its offset, so it verifies only in its own file and
//! place. The header has a check of its own, so that frames can be found again after bad bytes.

use crate::codec::{Decoder, checksum};
use crate::ids::Salt;

pub(super) const HEADER_BYTES: usize = 12;
/// What the length field can state. The longest value fits with room to spare.
pub(super) const MAX_PAYLOAD_BYTES: usize = (1 << 29) - 1;

/// What a frame holds. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    Data = 1,
    Lz4Data = 2,
    Filter = 3,
    Index = 4,
    Root = 5,
    Meta = 6,
    ZstdData = 7,
}

/// Where a frame lies, header included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub start: u64,
    pub end: u64,
}

impl Extent {
    /// `None` if no frame can have these ends.
    #[inline]
    pub(super) fn new(start: u64, end: u64) -> Option<Extent> {
        let payload_bytes = end.checked_sub(start)?.checked_sub(HEADER_BYTES as u64)?;
        (payload_bytes <= MAX_PAYLOAD_BYTES as u64).then_some(Extent { start, end })
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        (self.end - self.start) as usize
    }

    /// This extent's part of `bytes`, which lie at `offset` in the file.
    #[inline]
    pub(super) fn within(self, bytes: &[u8], offset: u64) -> Option<&[u8]> {
        let start = usize::try_from(self.start.checked_sub(offset)?).ok()?;
        bytes.get(start..)?.get(..self.len())
    }
}

/// A header that has passed its check.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub content: Content,
    pub frame_bytes: usize,
    sum: u32,
}

impl Header {
    /// Reads the header at the front of `bytes`, which lie at `offset` in the file.
    #[inline]
    pub(super) fn decode(bytes: &[u8], salt: Salt, offset: u64) -> Option<Header> {
        let mut decoder = Decoder::new(bytes);
        let (label, check, sum) = (decoder.u32()?, decoder.u32()?, decoder.u32()?);
        if check != label_check(label, salt.seeds(offset)[1]) {
            return None;
        }
        let content = match label & 7 {
            1 => Content::Data,
            2 => Content::Lz4Data,
            3 => Content::Filter,
            4 => Content::Index,
            5 => Content::Root,
            6 => Content::Meta,
            7 => Content::ZstdData,
            _ => return None,
        };
        Some(Header {
            content,
            frame_bytes: HEADER_BYTES + (label >> 3) as usize,
            sum,
        })
    }
}

/// The check of a header's label, which packs the length and the content. No two labels have the
/// same check, so damage to the label alone always shows.
#[inline]
fn label_check(label: u32, seed: u32) -> u32 {
    let mixed = (label ^ seed).wrapping_mul(0x9E37_79B1);
    mixed ^ (mixed >> 15)
}

/// Fills in the header of `frame`, whose payload is in place, for `offset` in the file.
pub(super) fn seal(frame: &mut [u8], content: Content, salt: Salt, offset: u64) {
    let (header, payload) = frame.split_at_mut(HEADER_BYTES);
    assert!(payload.len() <= MAX_PAYLOAD_BYTES);
    let [payload_seed, label_seed] = salt.seeds(offset);
    let label = (payload.len() as u32) << 3 | content as u32;
    header[..4].copy_from_slice(&label.to_le_bytes());
    header[4..8].copy_from_slice(&label_check(label, label_seed).to_le_bytes());
    header[8..].copy_from_slice(&checksum(payload_seed, payload).to_le_bytes());
}

/// The content and payload, if `frame` is exactly one intact frame written for `offset`.
#[inline]
pub(super) fn open(frame: &[u8], salt: Salt, offset: u64) -> Option<(Content, &[u8])> {
    let header = Header::decode(frame, salt, offset)?;
    let payload = frame.get(HEADER_BYTES..)?;
    let intact =
        header.frame_bytes == frame.len() && header.sum == checksum(salt.seeds(offset)[0], payload);
    intact.then_some((header.content, payload))
}
