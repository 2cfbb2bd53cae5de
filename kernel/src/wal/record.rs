//! The record format. A record is cut into fragments, none of which crosses a block.

use crate::codec::{Decoder, checksum};
use crate::ids::{LogOffset, NUMBER_LIMIT, Salt};

pub(crate) const BLOCK_BYTES: u64 = 4096;
pub(super) const HEADER_BYTES: usize = 20;

const FIRST: u8 = 1;
const LAST: u8 = 2;

/// The numbers are stored. None is zero, so zeros are never a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum RecordKind {
    Commit = 1,
    /// Has no payload. It is written for its header, which says how far the log is synced.
    Voucher = 2,
    /// Fills up a block.
    Padding = 3,
}

/// The header of one fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fragment {
    pub kind: RecordKind,
    pub first: bool,
    pub last: bool,
    pub length: usize,
    /// How far the log was synced when this was written.
    pub synced: LogOffset,
}

/// The most payload that a fragment at `position` can take.
pub(super) fn room(position: u64) -> usize {
    ((BLOCK_BYTES - position % BLOCK_BYTES) as usize).saturating_sub(HEADER_BYTES)
}

impl Fragment {
    /// The size of this fragment in the file, when it starts at `position`. If the rest of the
    /// block is too short for another fragment, it is filled with zeros and counted here.
    pub(super) fn extent(&self, position: u64) -> usize {
        let room = room(position);
        let fills_block = room - self.length <= HEADER_BYTES;
        HEADER_BYTES + if fills_block { room } else { self.length }
    }

    pub(super) fn encode(&self, payload: &[u8], salt: Salt, position: u64, out: &mut Vec<u8>) {
        assert!(payload.len() == self.length && self.length <= room(position));
        debug_assert!(
            self.last || self.length == room(position),
            "only a last fragment is short"
        );
        let [header_seed, payload_seed] = salt.seeds(position);
        let mut header = [0; HEADER_BYTES];
        header[4..8].copy_from_slice(&checksum(payload_seed, payload).to_le_bytes());
        header[8..16].copy_from_slice(&self.synced.0.to_le_bytes());
        header[16..18].copy_from_slice(&(self.length as u16).to_le_bytes());
        header[18] = self.kind as u8;
        header[19] = u8::from(self.first) * FIRST + u8::from(self.last) * LAST;
        let sum = checksum(header_seed, &header[4..]);
        header[..4].copy_from_slice(&sum.to_le_bytes());

        let end = out.len() + self.extent(position);
        out.extend_from_slice(&header);
        out.extend_from_slice(payload);
        out.resize(end, 0);
    }

    /// The header at the start of `bytes`, if it verifies. The cheap tests come first, because
    /// a survey tries every position.
    #[inline]
    pub(super) fn decode(bytes: &[u8], salt: Salt, position: u64) -> Option<Fragment> {
        let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let kind = match header[18] {
            1 => RecordKind::Commit,
            2 => RecordKind::Voucher,
            3 => RecordKind::Padding,
            _ => return None,
        };
        let part = header[19];
        let mut fields = Decoder::new(header);
        let (sum, _, synced, length) = (fields.u32()?, fields.u32()?, fields.u64()?, fields.u16()?);
        let (length, room) = (usize::from(length), room(position));
        let last = part & LAST != 0;
        let fits = room > 0 && (length == room || (last && length < room));
        let is_plausible = part <= FIRST + LAST && fits && synced < NUMBER_LIMIT;
        if !is_plausible || sum != checksum(salt.seeds(position)[0], &header[4..]) {
            return None;
        }
        Some(Fragment {
            kind,
            first: part & FIRST != 0,
            last,
            length,
            synced: LogOffset(synced),
        })
    }

    /// Whether the rest of the fragment that `bytes` start with is there and verifies.
    pub(super) fn payload_verifies(&self, bytes: &[u8], salt: Salt, position: u64) -> bool {
        let Some(whole) = bytes.get(..self.extent(position)) else {
            return false;
        };
        let (payload, filler) = whole[HEADER_BYTES..].split_at(self.length);
        let sum = checksum(salt.seeds(position)[1], payload);
        whole[4..8] == sum.to_le_bytes() && filler.iter().all(|&byte| byte == 0)
    }
}
