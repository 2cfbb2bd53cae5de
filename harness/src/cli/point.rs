//! `put`, `get` and `delete`: one key at a time.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::json;
use stormkeel::{Db, MAX_VALUE_BYTES};

use super::directory::{DEFAULT_KEYSPACE, Directory, WritableDirectory, check_key, parse_keyspace};
use super::entries::row_key;
use super::escape::{Escaped, Spelling};
use super::exported::Exported;
use super::{Outcome, Output, note};

/// One key of one database.
#[derive(clap::Args)]
struct Address<D: clap::Args> {
    #[command(flatten)]
    directory: D,

    /// The key, of up to 65,535 bytes
    #[arg(allow_negative_numbers = true)]
    key: OsString,

    /// The keyspace that the key is in
    #[arg(long, value_name = "NAME", default_value = DEFAULT_KEYSPACE, value_parser = parse_keyspace)]
    keyspace: String,

    #[command(flatten)]
    spelling: Spelling,
}

impl<D: clap::Args> Address<D> {
    fn key(&self) -> Result<Vec<u8>> {
        let key = self.spelling.bytes(&self.key)?;
        check_key(&key)?;
        Ok(key)
    }

    /// Says that the key is not there, and what may have been meant.
    fn explain_absence(&self, db: &Db, key: &[u8]) -> Result<()> {
        let mut hint = String::new();
        if let Some(keyspace) = db.find_keyspace(&self.keyspace)? {
            let number = str::from_utf8(key).ok().and_then(|text| text.parse().ok());
            if let Some(padded) = number.and_then(row_key)
                && keyspace.get(&padded)?.is_some()
            {
                hint = format!("; the imported row of that number is under {padded}");
            }
        } else {
            hint = format!("; there is no keyspace {:?}", self.keyspace);
        }
        note(format_args!("no such key: {}{hint}", Escaped(key)));
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(after_help = r"Examples:
  stormkeel put data user:1 Alice
  stormkeel put data logo --value-file logo.png --keyspace images
  stormkeel put data --escaped 'id\x00\x01' 'two\nlines'")]
pub struct Put {
    #[command(flatten)]
    address: Address<WritableDirectory>,

    /// The value
    #[arg(required_unless_present = "value_file", allow_negative_numbers = true)]
    value: Option<OsString>,

    /// Take the value, of up to 256 MiB, from a file, or from standard input for `-`
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    value_file: Option<PathBuf>,
}

impl Put {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let address = self.address;
        let key = address.key()?;
        let value = match &self.value_file {
            Some(path) => read_value(path).with_context(|| path.display().to_string())?,
            None => address.spelling.bytes(&self.value.unwrap_or_default())?,
        };

        let db = address.directory.open_or_create()?;
        db.keyspace(&address.keyspace)?.put(&key, &value)?;
        db.close()?;
        if output.wants_json() {
            output.object(&json!({ "stored": true, "value_bytes": value.len() }))?;
        }
        Ok(Outcome::Success)
    }
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let input: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut value = Vec::new();
    input
        .take(MAX_VALUE_BYTES as u64 + 1)
        .read_to_end(&mut value)?;
    if value.len() > MAX_VALUE_BYTES {
        bail!("the value is too large: the limit is {MAX_VALUE_BYTES} bytes; split it");
    }
    Ok(value)
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel get data user:1
  stormkeel get data logo --keyspace images --raw > logo.png")]
pub struct Get {
    #[command(flatten)]
    address: Address<Directory>,

    /// Print the value's bytes alone, with no line end after them
    #[arg(long, conflicts_with = "json")]
    raw: bool,
}

impl Get {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let address = self.address;
        let key = address.key()?;
        let db = address.directory.open_read_only()?;
        let value = match db.find_keyspace(&address.keyspace)? {
            Some(keyspace) => keyspace.get(&key)?,
            None => None,
        };

        let Some(value) = value else {
            address.explain_absence(&db, &key)?;
            if output.wants_json() {
                output.object(&json!({ "value": null }))?;
            }
            return Ok(Outcome::Finding);
        };
        if output.wants_json() {
            output.object(&Exported {
                keyspace: &address.keyspace,
                key: &key,
                value: &value,
            })?;
        } else {
            output.bytes(&value)?;
            if !self.raw {
                output.bytes(b"\n")?;
            }
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel delete data user:1
  stormkeel delete data o:17 --keyspace orders")]
pub struct Delete {
    #[command(flatten)]
    address: Address<WritableDirectory>,
}

impl Delete {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let address = self.address;
        let key = address.key()?;
        let db = address.directory.open_existing()?;
        let deleted = match db.find_keyspace(&address.keyspace)? {
            Some(keyspace) if keyspace.get(&key)?.is_some() => {
                keyspace.delete(&key)?;
                true
            }
            _ => {
                address.explain_absence(&db, &key)?;
                false
            }
        };
        db.close()?;
        if output.wants_json() {
            output.object(&json!({ "deleted": deleted }))?;
        }
        Ok(Outcome::Success)
    }
}
