//! Turns the rows of a file into entries, one pass after another.

use anyhow::{Context, Result, bail};
use stormkeel::Keyspace;

use super::directory::{DEFAULT_KEYSPACE, check_key};
use super::exported::{Entry, MAX_LINE_BYTES};
use super::input::Input;
use crate::import::{Format, Reader, Row, find_column};

/// Row numbers are padded to this width, so that they sort in row order.
const ROW_KEY_DIGITS: usize = 10;

/// The key of the row with this number, if the number fits.
pub fn row_key(number: u64) -> Option<String> {
    Some(format!("{number:0ROW_KEY_DIGITS$}")).filter(|key| key.len() == ROW_KEY_DIGITS)
}

/// The highest key that could be a row number, or 0.
pub fn last_row_number(keyspace: &Keyspace) -> Result<u64> {
    let numbers = "0".repeat(ROW_KEY_DIGITS)..="9".repeat(ROW_KEY_DIGITS);
    for entry in keyspace.range(numbers).rev() {
        let (key, _) = entry?;
        if key.len() == ROW_KEY_DIGITS && key.iter().all(u8::is_ascii_digit) {
            return Ok(str::from_utf8(&key)?.parse()?);
        }
    }
    Ok(0)
}

/// Where keys come from.
pub enum Keys {
    /// Row numbers, from the one after this.
    NumbersAfter(u64),
    Column(String),
    /// The file is an export, whose lines hold their own keys.
    Exported,
}

/// Whether a pass needs values, which cost more to make than keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Check,
    Store,
}

pub struct Entries {
    pub reader: Reader,
    pub keys: Keys,
    /// The file, for messages.
    pub name: String,
    keyspace: Option<String>,
}

impl Entries {
    pub fn open(mut input: Input, keys: Keys, keyspace: Option<String>) -> Result<Entries> {
        if let Keys::Exported = keys {
            input.options.input_format = Some(Format::Jsonl);
            input.options.max_row_bytes = Some(MAX_LINE_BYTES);
        }
        Ok(Entries {
            reader: input.open()?,
            keys,
            name: input.name(),
            keyspace,
        })
    }

    /// Shows `visit` each entry with its line, from the top, and returns how many there are.
    pub fn for_each(
        &mut self,
        pass: Pass,
        mut visit: impl FnMut(&Entry, u64) -> Result<()>,
    ) -> Result<u64> {
        let name = || self.name.clone();
        let table_key = match (&self.keys, self.reader.columns()) {
            (Keys::Column(wanted), Some(columns)) => {
                Some(find_column(columns, wanted).with_context(name)?)
            }
            _ => None,
        };
        let mut entry = Entry {
            keyspace: DEFAULT_KEYSPACE.to_owned(),
            ..Entry::default()
        };
        let mut rows = 0;

        self.reader.rewind().with_context(name)?;
        while let Some(row) = self.reader.next_row().with_context(name)? {
            rows += 1;
            match &self.keys {
                Keys::NumbersAfter(last) => {
                    let key = row_key(last + rows).context("the row numbers have run out")?;
                    entry.key = key.into_bytes();
                }
                Keys::Column(wanted) => {
                    entry.key = column_key(row, wanted, table_key)
                        .with_context(name)?
                        .into();
                }
                Keys::Exported => entry = Entry::restore(row).with_context(name)?,
            }
            check_key(&entry.key).with_context(|| format!("{}: line {}", name(), row.line()))?;

            if pass == Pass::Store && !matches!(self.keys, Keys::Exported) {
                entry.value.clear();
                row.write_json(&mut entry.value);
            }
            if let Some(keyspace) = &self.keyspace {
                entry.keyspace.clone_from(keyspace);
            }
            visit(&entry, row.line())?;
        }
        Ok(rows)
    }

    /// Whether the file seems to be an export that is being read as plain rows.
    pub fn resembles_export(&mut self) -> Result<bool> {
        if matches!(self.keys, Keys::Exported) || self.reader.columns().is_some() {
            return Ok(false);
        }
        self.reader.rewind()?;
        Ok(self.reader.next_row()?.is_some_and(Entry::resembles))
    }
}

/// A table's key is its cell without the spaces around it; a JSON string is taken exactly.
fn column_key<'a>(row: Row<'a>, wanted: &str, table_key: Option<usize>) -> Result<&'a str> {
    let (index, key) = match table_key {
        Some(index) => (index, row.cell(index).trim()),
        None => {
            let index = find_column(row.columns(), wanted)
                .with_context(|| format!("line {}", row.line()))?;
            (index, row.cell(index))
        }
    };
    if key.is_empty() || (row.is_literal(index) && key == "null") {
        bail!(
            "{}: the key is missing; fill it in, or leave out --key to number the rows",
            row.place(index)
        );
    }
    if row.is_literal(index) && key.starts_with(['[', '{']) {
        bail!(
            "{}: an array or an object cannot be a key",
            row.place(index)
        );
    }
    Ok(key)
}
