//! `scan` and `export`: entries in key order, one a line, streamed.

use std::ffi::OsString;
use std::ops::Bound;

use anyhow::Result;
use stormkeel::Bytes;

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
    #[arg(long, value_name = "P", allow_negative_numbers = true)]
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

        Listing::print(output, Style::Text, |listing| {
            if self.reverse {
                listing.add(&self.keyspace, entries.rev().take(limit))
            } else {
                listing.add(&self.keyspace, entries.take(limit))
            }
        })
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
  stormkeel export data > data.jsonl
  stormkeel export data --keyspace orders
  stormkeel export data | stormkeel import copy - --restore"#
)]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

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
        let snapshot = db.snapshot();
        Listing::print(output, Style::JsonLines, |listing| {
            for name in &names {
                listing.add(name, snapshot.iter(&existing_keyspace(&db, name)?))?;
            }
            Ok(())
        })
    }
}

#[derive(Clone, Copy)]
enum Style {
    Text,
    JsonLines,
    /// `{"entries":[...],"count":2}`, with `error` too if the listing broke off.
    OneObject,
}

struct Listing<'a> {
    output: &'a mut Output,
    style: Style,
    count: u64,
}

impl Listing<'_> {
    fn print(
        output: &mut Output,
        mut style: Style,
        fill: impl FnOnce(&mut Listing<'_>) -> Result<()>,
    ) -> Result<Outcome> {
        if output.wants_json() {
            style = Style::OneObject;
            output.bytes(br#"{"entries":["#)?;
        }
        let mut listing = Listing {
            output,
            style,
            count: 0,
        };
        let filled = fill(&mut listing);

        let count = listing.count;
        if output.wants_json() {
            let error = filled.as_ref().err().map_or(String::new(), |error| {
                format!(r#","error":{}"#, serde_json::json!(format!("{error:#}")))
            });
            output.line(format_args!(r#"],"count":{count}{error}}}"#))?;
        }
        filled.map(|()| Outcome::Success)
    }

    fn add(
        &mut self,
        keyspace: &str,
        entries: impl Iterator<Item = stormkeel::Result<(Bytes, Bytes)>>,
    ) -> Result<()> {
        for entry in entries {
            if self.output.is_closed() {
                break;
            }
            let (key, value) = entry?;
            let (key, value) = (&*key, &*value);
            let exported = Exported {
                keyspace,
                key,
                value,
            };
            match self.style {
                Style::Text => {
                    let (key, value) = (Escaped(key), Escaped(value));
                    self.output.line(format_args!("{key}\t{value}"))?;
                }
                Style::JsonLines => self.output.object(&exported)?,
                Style::OneObject => {
                    if self.count > 0 {
                        self.output.bytes(b",")?;
                    }
                    self.output.bytes(&serde_json::to_vec(&exported)?)?;
                }
            }
            self.count += 1;
        }
        Ok(())
    }
}
