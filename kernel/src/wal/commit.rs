//! The payload of a commit record: its first sequence number, then its writes in order.

use crate::codec::{self, Decoder};
use crate::entry::{Entry, Kind, MAX_TREE_KEY_BYTES, MAX_VALUE_BYTES};
use crate::ids::{NUMBER_LIMIT, Seq};

const SEQ_BYTES: usize = 8;

/// A payload under construction.
#[derive(Clone, Default)]
pub(crate) struct Writes {
    payload: Vec<u8>,
    count: u64,
    /// Of the keys that were pushed.
    longest_key_bytes: usize,
}

impl Writes {
    /// Adds a write whose tree key is `prefix` and then `key`.
    pub(crate) fn push(&mut self, kind: Kind, prefix: &[u8], key: &[u8], value: &[u8]) {
        debug_assert!(
            kind != Kind::Delete || value.is_empty(),
            "a delete has no value"
        );
        let key_bytes = prefix.len() + key.len();
        self.payload
            .reserve(SEQ_BYTES + 16 + key_bytes + value.len());
        if self.payload.is_empty() {
            self.payload.extend_from_slice(&[0; SEQ_BYTES]);
        }
        self.payload.push(kind as u8);
        codec::put_varint(&mut self.payload, key_bytes as u64);
        self.payload.extend_from_slice(prefix);
        self.payload.extend_from_slice(key);
        codec::put_bytes(&mut self.payload, value);
        self.count += 1;
        self.longest_key_bytes = self.longest_key_bytes.max(key_bytes);
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn longest_key_bytes(&self) -> u64 {
        self.longest_key_bytes as u64
    }

    pub(crate) fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Numbers the writes, starting at `first`.
    pub(crate) fn set_first_seq(&mut self, first: Seq) {
        if let Some(field) = self.payload.first_chunk_mut() {
            *field = first.0.to_le_bytes();
        }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut body = Decoder::new(&self.payload);
        let first = Seq(body.u64().unwrap_or(0));
        entries(first, body)
    }
}

/// A payload from the log, all of which has been found to decode.
#[derive(Clone, Copy)]
pub(crate) struct Commit<'a> {
    pub first_seq: Seq,
    pub last_seq: Seq,
    body: Decoder<'a>,
}

impl<'a> Commit<'a> {
    pub(crate) fn decode(payload: &'a [u8]) -> Option<Commit<'a>> {
        let mut body = Decoder::new(payload);
        let first_seq = Seq(body.u64().filter(|seq| (1..NUMBER_LIMIT).contains(seq))?);
        let mut rest = body;
        let mut last_seq = first_seq;
        decode_entry(&mut rest, last_seq)?;
        while !rest.rest().is_empty() {
            last_seq.0 += 1;
            decode_entry(&mut rest, last_seq)?;
        }
        Some(Commit {
            first_seq,
            last_seq,
            body,
        })
    }

    pub(crate) fn to_writes(self) -> Writes {
        Writes {
            payload: [&self.first_seq.0.to_le_bytes(), self.body.rest()].concat(),
            count: self.last_seq.0 - self.first_seq.0 + 1,
            longest_key_bytes: 0,
        }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        entries(self.first_seq, self.body)
    }
}

fn entries(first: Seq, mut body: Decoder<'_>) -> impl Iterator<Item = Entry<'_>> {
    (first.0..).map_while(move |seq| decode_entry(&mut body, Seq(seq)))
}

#[inline]
fn decode_entry<'a>(body: &mut Decoder<'a>, seq: Seq) -> Option<Entry<'a>> {
    let kind = Kind::from_byte(body.u8()?)?;
    let (key, value) = (body.bytes()?, body.bytes()?);
    let value_limit = match kind {
        Kind::Put => MAX_VALUE_BYTES,
        Kind::Delete => 0,
        Kind::DeleteRange => MAX_TREE_KEY_BYTES,
    };
    let within_limits = key.len() <= MAX_TREE_KEY_BYTES && value.len() <= value_limit;
    within_limits.then_some(Entry {
        key,
        seq,
        kind,
        value,
    })
}
