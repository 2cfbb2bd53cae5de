//! Keyspaces, keys, ranges and values, in the form that a trace shows them.

use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use stormkeel::MAX_KEY_BYTES;

use crate::oracle::Bounds;
use crate::random::mix;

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

/// A key. In a trace each byte is the character with that number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub Vec<u8>);

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&String::from_iter(self.0.iter().copied().map(char::from)))
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes: Result<Vec<u8>, _> = text.chars().map(u8::try_from).collect();
        match bytes {
            Ok(bytes) if bytes.len() <= MAX_KEY_BYTES => Ok(Key(bytes)),
            Ok(_) => Err(de::Error::custom("a key is past the kernel's limit")),
            Err(_) => Err(de::Error::custom("a key has a character above U+00FF")),
        }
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
