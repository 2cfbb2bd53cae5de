//! The JSON form of an entry, which `export` writes and `import --restore` reads back exactly.
//!
//! Text goes in `key` and `value`, and any other bytes in `key_base64` and `value_base64`.
//! `keyspace` is left out for the default one.

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::ser::{Serialize, SerializeMap, Serializer};
use stormkeel::MAX_VALUE_BYTES;

use super::directory::{DEFAULT_KEYSPACE, check_size, parse_keyspace};
use super::escape::is_unprintable;
use crate::import::Row;

/// Text at most doubles in JSON, and the key and the names fit in the rest.
pub const MAX_LINE_BYTES: usize = 2 * MAX_VALUE_BYTES + (1 << 20);

/// An entry on its way out.
pub struct Exported<'a> {
    pub keyspace: &'a str,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Serialize for Exported<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        if self.keyspace != DEFAULT_KEYSPACE {
            object.serialize_entry("keyspace", self.keyspace)?;
        }
        for (name, bytes) in [("key", self.key), ("value", self.value)] {
            match as_text(bytes) {
                Some(text) => object.serialize_entry(name, text)?,
                None => object
                    .serialize_entry(&format!("{name}_base64"), &BASE64_STANDARD.encode(bytes))?,
            }
        }
        object.end()
    }
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_binary = |letter| is_unprintable(letter) && !matches!(letter, '\t' | '\n' | '\r');
    str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(is_binary))
}

/// An entry on its way in.
#[derive(Default)]
pub struct Entry {
    pub keyspace: String,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Entry {
    /// Reads a line of an export.
    pub fn restore(row: Row<'_>) -> Result<Entry> {
        const ADVICE: &str = "--restore reads only what `stormkeel export` writes";
        let (mut keyspace, mut key, mut value) = (None, None, None);
        for (index, column) in row.columns().iter().enumerate() {
            let (text, place) = (row.cell(index), || row.place(index));
            let decoded = || {
                let bytes = BASE64_STANDARD.decode(text);
                bytes.with_context(|| format!("{}: this is not Base64", place()))
            };
            let is_repeat = match column.name() {
                _ if row.is_literal(index) => bail!("{}: this is no string; {ADVICE}", place()),
                "keyspace" => keyspace
                    .replace(parse_keyspace(text).with_context(place)?)
                    .is_some(),
                "key" => key.replace(text.into()).is_some(),
                "value" => value.replace(text.into()).is_some(),
                "key_base64" => key.replace(decoded()?).is_some(),
                "value_base64" => value.replace(decoded()?).is_some(),
                _ => bail!("{}: an entry has no such field; {ADVICE}", place()),
            };
            if is_repeat {
                bail!("{}: the line gives this twice; {ADVICE}", place());
            }
        }

        let (Some(key), Some(value)) = (key, value) else {
            bail!(
                "line {}: the key or the value is missing; {ADVICE}",
                row.line()
            );
        };
        check_size("value", value.len(), MAX_VALUE_BYTES)
            .with_context(|| format!("line {}", row.line()))?;
        Ok(Entry {
            keyspace: keyspace.unwrap_or_else(|| DEFAULT_KEYSPACE.to_owned()),
            key,
            value,
        })
    }

    /// Whether the row has just the fields of an export.
    pub fn resembles(row: Row<'_>) -> bool {
        row.columns().len() <= 3 && Entry::restore(row).is_ok()
    }
}
