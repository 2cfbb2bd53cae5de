//! The bytes of a snapshot: a header, the position, each pair of the state, and an end.
//!
//! Invariant: each record's checksum covers the whole stream up to it, but for earlier checksums.
//! So a record that is lost, repeated or from another stream is refused like a changed one.

use crc32fast::Hasher;
use stormkeel::MAX_VALUE_BYTES;

use crate::common::codec::{take, take_array};
use crate::raft::layout::VERSION;
use crate::raft::{Error, Result};

const MAGIC: [u8; 8] = *b"SKRAFTSN";
const HEADER_BYTES: usize = MAGIC.len() + size_of::<u32>();
/// The kind, and the lengths of the key and the value.
const PREFIX_BYTES: usize = 1 + size_of::<u16>() + size_of::<u32>();
const CHECKSUM_BYTES: usize = size_of::<u32>();

const POSITION: u8 = 1;
const PAIR: u8 = 2;
const END: u8 = 3;

pub(super) type Pair = (Vec<u8>, Vec<u8>);

/// The length of a stream with no pair.
pub(super) fn empty_bytes(position: &[u8]) -> u64 {
    HEADER_BYTES as u64 + record_bytes(&[], position) + record_bytes(&[], &[])
}

pub(super) fn record_bytes(key: &[u8], value: &[u8]) -> u64 {
    (PREFIX_BYTES + key.len() + value.len() + CHECKSUM_BYTES) as u64
}

/// Writes a stream. A clone goes on from the same place.
#[derive(Clone, Default)]
pub(super) struct Encoder(Hasher);

impl Encoder {
    pub(super) fn start(&mut self, out: &mut Vec<u8>, position: &[u8]) {
        let header = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        self.0.update(&header);
        out.extend(header);
        self.record(out, POSITION, &[], position);
    }

    pub(super) fn pair(&mut self, out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
        self.record(out, PAIR, key, value);
    }

    pub(super) fn end(&mut self, out: &mut Vec<u8>) {
        self.record(out, END, &[], &[]);
    }

    fn record(&mut self, out: &mut Vec<u8>, kind: u8, key: &[u8], value: &[u8]) {
        let key_bytes = u16::try_from(key.len()).expect("the kernel has stored this key");
        let value_bytes = u32::try_from(value.len()).expect("the kernel has stored this value");
        let start = out.len();
        out.push(kind);
        out.extend(key_bytes.to_le_bytes());
        out.extend(value_bytes.to_le_bytes());
        out.extend_from_slice(key);
        out.extend_from_slice(value);
        self.0.update(&out[start..]);
        out.extend(self.0.clone().finalize().to_le_bytes());
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Expected {
    #[default]
    Header,
    Position,
    PairOrEnd,
    Nothing,
}

/// Reads a stream that comes in pieces of any size. It holds at most one unfinished record.
#[derive(Default)]
pub(super) struct Decoder {
    expected: Expected,
    checksum: Hasher,
    /// Where `unread` starts in the stream.
    offset: u64,
    unread: Vec<u8>,
    pub position: Vec<u8>,
}

impl Decoder {
    pub(super) fn received_bytes(&self) -> u64 {
        self.offset + self.unread.len() as u64
    }

    pub(super) fn has_ended(&self) -> bool {
        self.expected == Expected::Nothing
    }

    /// Returns the pairs that `bytes` complete. After an error the decoder is of no more use.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Result<Vec<Pair>> {
        let mut unread = std::mem::take(&mut self.unread);
        unread.extend_from_slice(bytes);
        let (mut pairs, mut used) = (Vec::new(), 0);
        while let Some(length) = self.step(&unread[used..], &mut pairs)? {
            used += length;
            self.offset += length as u64;
        }
        unread.drain(..used);
        self.unread = unread;
        Ok(pairs)
    }

    /// Takes the header or the record that starts `bytes`, if it is whole. Returns its length.
    fn step(&mut self, bytes: &[u8], pairs: &mut Vec<Pair>) -> Result<Option<usize>> {
        match self.expected {
            Expected::Header => return self.header(bytes),
            Expected::Nothing if !bytes.is_empty() => return Err(self.bad("bytes follow its end")),
            _ => {}
        }
        let mut rest = bytes;
        let Some((kind, key_bytes, value_bytes)) = take_prefix(&mut rest) else {
            return Ok(None);
        };
        if value_bytes > MAX_VALUE_BYTES {
            return Err(self.bad("a value is too large"));
        }
        let Some(pair) = take(&mut rest, key_bytes + value_bytes) else {
            return Ok(None);
        };
        let Some(checksum) = take_array(&mut rest) else {
            return Ok(None);
        };
        let record = &bytes[..PREFIX_BYTES + pair.len()];
        self.checksum.update(record);
        if self.checksum.clone().finalize() != u32::from_le_bytes(checksum) {
            return Err(self.bad("a checksum does not match"));
        }

        let (key, value) = pair.split_at(key_bytes);
        match (self.expected, kind) {
            (Expected::Position, POSITION) => {
                self.position = value.to_vec();
                self.expected = Expected::PairOrEnd;
            }
            (Expected::PairOrEnd, PAIR) => pairs.push((key.to_vec(), value.to_vec())),
            (Expected::PairOrEnd, END) => self.expected = Expected::Nothing,
            _ => return Err(self.bad("a record is out of place")),
        }
        Ok(Some(record.len() + CHECKSUM_BYTES))
    }

    fn header(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        let Some(header) = bytes.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let [magic @ .., v0, v1, v2, v3] = *header;
        let version = u32::from_le_bytes([v0, v1, v2, v3]);
        if magic != MAGIC || version == 0 {
            return Err(self.bad("it does not start as a snapshot does"));
        }
        if version > VERSION {
            let what = "snapshot";
            return Err(Error::NewerFormat { what, version });
        }
        self.checksum.update(header);
        self.expected = Expected::Position;
        Ok(Some(HEADER_BYTES))
    }

    fn bad(&self, reason: &str) -> Error {
        Error::bad_snapshot(format!("{reason}, at offset {}", self.offset))
    }
}

/// Reads what starts a record: its kind, and the lengths of its key and its value.
fn take_prefix(bytes: &mut &[u8]) -> Option<(u8, usize, usize)> {
    let [kind] = take_array(bytes)?;
    let key_bytes = u16::from_le_bytes(take_array(bytes)?);
    let value_bytes = u32::from_le_bytes(take_array(bytes)?);
    Some((kind, key_bytes.into(), value_bytes as usize))
}
