//! Keyspaces, keys, ranges and values, in the form that a trace shows them.

use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use stormkeel::MAX_KEY_BYTES;
use stormkeel_crashtest::internal::mix;

use crate::workloads::oracle::Bounds;

const MAX_VALUE_BYTES: u32 = 1 << 20;

/// One of the keyspaces that the workload uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Space {
    #[default]
    Default,
    Red,
    Green,
    Blue,
}

impl Space {
    pub const ALL: [Space; 4] = [Space::Default, Space::Red, Space::Green, Space::Blue];

    pub fn name(self) -> &'static str {
        ["default", "red", "green", "blue"][self as usize]
    }
}

/// A key. In a trace each byte is the character with that number, and a long key is a [`LongKey`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub Vec<u8>);

/// A key that opens with `stem` times the byte [`Key::STEM`].
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LongKey {
    stem: u16,
    tail: String,
}

impl Key {
    /// The byte of which long keys are mostly made.
    pub const STEM: u8 = b'k';
    /// The longest run of it that a trace spells out.
    const SPELLED_BYTES: usize = 160;

    fn from_parts<E: de::Error>(stem: u16, tail: &str) -> Result<Key, E> {
        let stem = std::iter::repeat_n(Ok(Key::STEM), stem.into());
        let bytes: Result<Vec<u8>, _> = stem.chain(tail.chars().map(u8::try_from)).collect();
        match bytes {
            Ok(bytes) if bytes.len() <= MAX_KEY_BYTES => Ok(Key(bytes)),
            Ok(_) => Err(E::custom("a key is past the kernel's limit")),
            Err(_) => Err(E::custom("a key has a character above U+00FF")),
        }
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = |bytes: &[u8]| String::from_iter(bytes.iter().copied().map(char::from));
        let stem = self.0.iter().take_while(|byte| **byte == Key::STEM).count();
        if stem <= Key::SPELLED_BYTES {
            return serializer.serialize_str(&text(&self.0));
        }
        let (tail, stem) = (text(&self.0[stem..]), stem as u16);
        LongKey { stem, tail }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
        deserializer.deserialize_any(KeyVisitor)
    }
}

struct KeyVisitor;

impl<'de> de::Visitor<'de> for KeyVisitor {
    type Value = Key;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a key, as a string or as a `stem` and a `tail`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Key, E> {
        Key::from_parts(0, text)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Key, A::Error> {
        let long = LongKey::deserialize(de::value::MapAccessDeserializer::new(map))?;
        Key::from_parts(long.stem, &long.tail)
    }
}

/// Which keys a scan covers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Keys {
    #[default]
    All,
    Prefix(Key),
    Range(Bound<Key>, Bound<Key>),
}

impl Keys {
    pub fn bounds(&self) -> Bounds {
        match self.clone() {
            Keys::All => (Bound::Unbounded, Bound::Unbounded),
            Keys::Range(lower, upper) => (lower.map(|key| key.0), upper.map(|key| key.0)),
            Keys::Prefix(Key(prefix)) => {
                let past = prefix.iter().rposition(|&byte| byte < u8::MAX);
                let past = past.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
                let upper = past.map_or(Bound::Unbounded, Bound::Excluded);
                (Bound::Included(prefix), upper)
            }
        }
    }
}

/// A value, by its length. It opens with the id of its operation, as far as there is room, so
/// that a wrong answer shows where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Value {
    /// Compresses well.
    Text(#[serde(deserialize_with = "length")] u32),
    /// Does not compress.
    Noise(#[serde(deserialize_with = "length")] u32),
    /// Looks like space that was never written.
    Zeros(#[serde(deserialize_with = "length")] u32),
}

impl Value {
    pub fn length(self) -> u32 {
        let (Value::Text(length) | Value::Noise(length) | Value::Zeros(length)) = self;
        length
    }

    /// The bytes, for write number `index` of an operation.
    pub fn bytes(self, operation: u32, index: usize) -> Arc<[u8]> {
        let length = self.length() as usize;
        let mut bytes = format!("{operation}.{index}:").into_bytes();
        let mut noise = u64::from(operation) << 32 | index as u64;
        bytes.reserve(length + 8);
        while bytes.len() < length {
            match self {
                Value::Text(_) => bytes.extend_from_within(..bytes.len().min(length - bytes.len())),
                Value::Zeros(_) => bytes.resize(length, 0),
                Value::Noise(_) => {
                    noise = mix(noise);
                    bytes.extend(noise.to_le_bytes());
                }
            }
        }
        bytes[..length].into()
    }
}

fn length<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        length @ ..=MAX_VALUE_BYTES => Ok(length),
        length => Err(de::Error::custom(format!(
            "a value of {length} bytes is past the workload's limit of {MAX_VALUE_BYTES}"
        ))),
    }
}
