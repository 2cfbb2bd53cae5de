//! The bytes of keys and records, as `docs/memory.md` specifies them.
//!
//! Bytes that do not fit give [`Error::Damaged`]. The saved index has its own, in `index/saved.rs`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stormkeel::typed::{decode_value, encode_value};

use super::builder::LINKS;
use super::query::signature;
use super::{Edge, Error, Id, MAX_DIMENSION, Metadata, Metric, Result};
use crate::common::{codec, unix_time};

const VERSION: u8 = 1;

/// Far more than any store reaches, and far from overflow.
const MAX_COUNT: u64 = 1 << 62;

/// An id and its tags.
const VECTOR_PREFIX_BYTES: usize = 32;

pub(super) const HEAD_KEY: &[u8] = b"head";

/// The one record that every commit writes, so that two writers always conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Head {
    pub metric: Metric,
    pub dimension: Option<usize>,
    pub links: usize,
    pub entries: u64,
    pub embeddings: u64,
    pub edges: u64,
    /// The last number given out. Storing a vector takes one, and so does retiring it.
    pub serial: u64,
    /// A random number of the handle that wrote last.
    pub writer: u64,
}

impl Head {
    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(encode_value(&(VERSION, self))?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Head> {
        let head: Head = match *bytes {
            [VERSION, ref rest @ ..] => decode("the head", rest)?,
            [version, ..] if version > VERSION => {
                let version = version.into();
                return Err(Error::NewerFormat { version });
            }
            _ => return Err(Error::damaged("the head states no version")),
        };
        let counts = [head.entries, head.embeddings, head.edges, head.serial];
        let is_sound = LINKS.contains(&head.links)
            && (1..=MAX_DIMENSION).contains(&head.dimension.unwrap_or(1))
            && counts.iter().all(|&count| count < MAX_COUNT);
        match is_sound {
            true => Ok(head),
            false => Err(Error::damaged("the head has a number out of range")),
        }
    }
}

/// An entry without its id and its vector.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    /// The key of its vector.
    pub serial: Option<u64>,
    pub timestamp_ns: i64,
    pub content: String,
    /// A JSON object.
    pub metadata: String,
    pub context_hash: Option<u64>,
    pub confidence: Option<f32>,
    pub status: Option<String>,
}

impl Record {
    pub fn decode(bytes: &[u8]) -> Result<Record> {
        decode("an entry", bytes)
    }

    pub fn metadata(&self) -> Result<Metadata> {
        serde_json::from_str(&self.metadata)
            .map_err(|error| Error::damaged(format!("an entry's metadata is no object ({error})")))
    }

    pub fn tags(&self) -> Result<Tags> {
        Ok(Tags {
            timestamp_ns: self.timestamp_ns,
            signature: signature(&self.metadata()?),
        })
    }
}

/// What a filter can learn of an entry without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tags {
    pub timestamp_ns: i64,
    /// A Bloom filter of the metadata.
    pub signature: u64,
}

impl Tags {
    pub fn encode(self, bytes: &mut Vec<u8>) {
        bytes.extend(self.timestamp_ns.to_le_bytes());
        bytes.extend(self.signature.to_le_bytes());
    }

    pub fn take(bytes: &mut &[u8]) -> Result<Tags> {
        Ok(Tags {
            timestamp_ns: i64::from_le_bytes(take(bytes)?),
            signature: u64::from_le_bytes(take(bytes)?),
        })
    }
}

/// A stored embedding. It never changes: an update stores another under a new serial.
pub(super) struct Vector<'a> {
    pub id: Id,
    pub tags: Tags,
    pub numbers: &'a [[u8; 4]],
}

impl<'a> Vector<'a> {
    pub fn encode(id: Id, tags: Tags, embedding: &[f32]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(VECTOR_PREFIX_BYTES + size_of_val(embedding));
        bytes.extend(id.to_key());
        tags.encode(&mut bytes);
        bytes.extend(embedding.iter().flat_map(|number| number.to_le_bytes()));
        bytes
    }

    pub fn decode(mut bytes: &'a [u8], head: &Head) -> Result<Vector<'a>> {
        let id = Id::from_key(take(&mut bytes)?);
        let tags = Tags::take(&mut bytes)?;
        match bytes.as_chunks() {
            (numbers, []) if Some(numbers.len()) == head.dimension => {
                Ok(Vector { id, tags, numbers })
            }
            _ => Err(Error::damaged(format!(
                "the vector of entry {id} has the wrong length"
            ))),
        }
    }

    /// The dimension that a record of this length has, if any.
    pub fn dimension(bytes: &[u8]) -> Option<usize> {
        let dimension = bytes.len().checked_sub(VECTOR_PREFIX_BYTES)? / size_of::<f32>();
        (1..=MAX_DIMENSION)
            .contains(&dimension)
            .then_some(dimension)
    }

    pub fn to_vec(&self) -> Vec<f32> {
        Vec::from_iter(self.numbers.iter().copied().map(f32::from_le_bytes))
    }
}

/// Sorts by time, and then by id.
pub(super) fn time_key(timestamp_ns: i64, id: Id) -> [u8; 24] {
    let mut key = [0; 24];
    key[..8].copy_from_slice(&unix_time::to_key(timestamp_ns));
    key[8..].copy_from_slice(&id.to_key());
    key
}

pub(super) fn decode_time_key(mut key: &[u8]) -> Result<(i64, Id)> {
    let timestamp_ns = unix_time::from_key(take(&mut key)?);
    Ok((timestamp_ns, Id::from_key(whole(key)?)))
}

/// `near` is the end by which the keyspace is sorted.
pub(super) fn edge_key(near: Id, far: Id, relation: &str) -> Vec<u8> {
    [&near.to_key(), &far.to_key(), relation.as_bytes()].concat()
}

/// The edge as it leads from its near end.
pub(super) fn decode_edge(mut key: &[u8], value: &[u8]) -> Result<Edge> {
    let near = Id::from_key(take(&mut key)?);
    let far = Id::from_key(take(&mut key)?);
    let relation = str::from_utf8(key).map_err(|_| Error::damaged("a relation is not text"))?;
    let weight = f32::from_le_bytes(whole(value)?);
    Ok(Edge::new(near, far, relation, weight))
}

pub(super) fn decode<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T> {
    decode_value(bytes).map_err(|error| match error {
        stormkeel::Error::Decode { reason, .. } => {
            Error::damaged(format!("{what} cannot be read ({reason})"))
        }
        other => other.into(),
    })
}

/// Takes `N` bytes off the front.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    codec::take_array(bytes).ok_or_else(wrong_length)
}

pub(super) fn whole<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| wrong_length())
}

fn wrong_length() -> Error {
    Error::damaged("a key or a record has the wrong length")
}

/// The last step of SplitMix64. Signatures and the levels of nodes depend on it.
pub(super) fn scramble(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ (bits >> 31)
}
