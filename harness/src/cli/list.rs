//! `scan` and `export`: entries in key order, one a line, streamed.

use std::ffi::OsString;
use std::ops::Bound;

use anyhow::Result;
use stormkeel::Bytes;

use super::destination::Destination;
use super::directory::{DEFAULT_KEYSPACE, Directory, existing_keyspace, parse_keyspace};
use super::escape::{Escaped, Spelling};
use super::exported::Exported;
use super::{Outcome, Output};

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

#[derive(clap::Args)]
#[command(
    after_help = r"Each line is a key, a tab and a value. \t, \n, \r, \\ and \xNN stand for bytes that
would not print.

Examples:
  stormkeel scan data --prefix user:
  stormkeel scan data --from 2024-01 --to 2024-07 --keyspace orders
  stormkeel scan data --reverse --limit 10"
)]
pub struct Scan {
    #[command(flatten)]
    directory: Directory,

    /// Only keys that start with this
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    prefix: Option<OsString>,

    /// Only this key and those after it
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    from: Option<OsString>,

    /// Only keys before this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    to: Option<OsString>,

    /// Start with the last key
    #[arg(long)]
    reverse: bool,

    /// Stop after this many entries
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// The keyspace to list
    #[arg(long, value_name = "NAME", default_value = DEFAULT_KEYSPACE, value_parser = parse_keyspace)]
    keyspace: String,

    #[command(flatten)]
    spelling: Spelling,
}

impl Scan {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let bounds = self.bounds()?;
        let db = self.directory.open_read_only()?;
        let entries = existing_keyspace(&db, &self.keyspace)?.range(bounds);
        let limit = self.limit.unwrap_or(usize::MAX);
        let entries: Box<dyn Iterator<Item = _>> = match self.reverse {
            true => Box::new(entries.rev()),
            false => Box::new(entries),
        };
        let as_json = output.wants_json();
        output.rows(entries.take(limit).map(|entry| match as_json {
            true => exported(&self.keyspace, entry?),
            false => {
                let (key, value) = entry?;
                Ok(format!("{}\t{}", Escaped(&key), Escaped(&value)))
            }
        }))?;
        Ok(Outcome::Success)
    }

    /// The keys that the prefix and the range both allow.
    fn bounds(&self) -> Result<Bounds> {
        let bytes = |argument: &Option<OsString>| {
            let argument = argument.as_deref();
            argument.map(|text| self.spelling.bytes(text)).transpose()
        };
        let prefix = bytes(&self.prefix)?.unwrap_or_default();
        let end = bytes(&self.to)?.into_iter().chain(past(&prefix)).min();
        let start = bytes(&self.from)?.unwrap_or_default().max(prefix);
        Ok((
            Bound::Included(start),
            end.map_or(Bound::Unbounded, Bound::Excluded),
        ))
    }
}

/// The first key after all that start with `prefix`, if there is one.
fn past(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != 0xFF)?;
    let mut key = prefix[..=last].to_vec();
    key[last] += 1;
    Some(key)
}

#[derive(clap::Args)]
#[command(
    after_help = r#"Each line is an object such as {"key":"user:1","value":"Alice"}. Bytes that are not text go in
`key_base64` or `value_base64`, and `keyspace` names any keyspace but the default one.

Examples:
  stormkeel export data data.jsonl
  stormkeel export data --keyspace orders
  stormkeel export data | stormkeel import copy - --restore"#
)]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    destination: Destination,

    /// Only this keyspace, rather than all
    #[arg(long, value_name = "NAME", value_parser = parse_keyspace)]
    keyspace: Option<String>,
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let db = self.directory.open_read_only()?;
        let names = match self.keyspace {
            Some(name) => vec![name],
            None => db.keyspace_names()?,
        };
        let keyspaces = names.iter().map(|name| existing_keyspace(&db, name));
        let (keyspaces, snapshot) = (keyspaces.collect::<Result<Vec<_>>>()?, db.snapshot());
        let lines = keyspaces.iter().flat_map(|keyspace| {
            let entries = snapshot.iter(keyspace);
            entries.map(|entry| exported(keyspace.name(), entry?))
        });
        self.destination.write(output, |output| output.rows(lines))
    }
}

fn exported(keyspace: &str, (key, value): (Bytes, Bytes)) -> Result<String> {
    Ok(serde_json::to_string(&Exported {
        keyspace,
        key: &key,
        value: &value,
    })?)
}
