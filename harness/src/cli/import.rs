//! `import`: the rows of a file into a database.
//!
//! Everything that can be wrong with the file is found before the database is opened, and every
//! clash with stored keys before anything is written. Only then does a last pass store the rows.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use serde_json::json;
use stormkeel::Db;

use super::directory::{DEFAULT_KEYSPACE, WritableDirectory, parse_keyspace};
use super::entries::{Entries, Keys, Pass, last_row_number, row_key};
use super::exported::Entry;
use super::input::{Input, Stored};
use super::load::load;
use super::stats::Timing;
use super::{Outcome, Output, note};
use crate::import::{Duplicates, excerpt};

#[derive(clap::Args)]
#[command(after_help = "\
Each row becomes a JSON object. Without --key it goes under its row number, padded to ten digits
(0000000001), and a later import carries on from the last one. The whole file is checked before
anything is written. A row may have up to 16 MiB and 16,384 columns.

Examples:
  stormkeel import data flights.csv
  stormkeel import data people.csv --key email --keyspace people
  gzip -dc events.jsonl.gz | stormkeel import data -
  stormkeel import copy data.jsonl --restore")]
pub struct Import {
    #[command(flatten)]
    directory: WritableDirectory,

    /// Store each row under its cell in this column, which must be filled and never repeat
    #[arg(long, value_name = "COLUMN", group = "keys")]
    key: Option<String>,

    /// The file is the output of `export`: put back its keys, values and keyspaces exactly
    #[arg(long, group = "keys", conflicts_with = "input_format")]
    restore: bool,

    /// Replace entries that the database already has, rather than refuse
    #[arg(long, requires = "keys")]
    overwrite: bool,

    /// The keyspace that takes every row
    #[arg(long, value_name = "NAME", value_parser = parse_keyspace)]
    keyspace: Option<String>,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    input: Input,
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let keys = match self.key {
            Some(column) => Keys::Column(column),
            None if self.restore => Keys::Exported,
            None => Keys::NumbersAfter(0),
        };
        let mut entries = Entries::open(self.input, keys, self.keyspace.clone())?;
        let rows = check_file(&mut entries)?;
        if entries.resembles_export()? {
            note(
                "note: this looks like an export, and is stored as plain rows; --restore puts back the entries themselves",
            );
        }

        let db = self.directory.open_timed(true, &self.timing)?;
        let mut numbers = None;
        if let Keys::NumbersAfter(last) = &mut entries.keys {
            let name = self.keyspace.as_deref().unwrap_or(DEFAULT_KEYSPACE);
            if let Some(keyspace) = db.find_keyspace(name)? {
                *last = last_row_number(&keyspace)?;
            }
            let last_key = row_key(*last + rows).with_context(|| {
                format!("the row numbers after the key {last} run out; pass --keyspace or --key")
            })?;
            numbers = row_key(*last + 1).zip(Some(last_key)).filter(|_| rows > 0);
        } else if !self.overwrite {
            check_vacant(&mut entries, &db)?;
        }
        load(&mut entries, &db, rows)?;
        let measured = self.timing.measure(&db)?;
        db.close()?;

        let text = numbers.as_ref().map_or(String::new(), |(first, last)| {
            format!(" under the keys {first} to {last}")
        });
        let (first_key, last_key) = numbers.unzip();
        let stored = Stored {
            rows,
            text,
            object: json!({ "first_key": first_key, "last_key": last_key }),
            measured,
        };
        stored.report(&entries.reader, output)
    }
}

/// Reads every row, refuses a key that two of them share, and returns how many there are.
fn check_file(entries: &mut Entries) -> Result<u64> {
    if let Keys::NumbersAfter(_) = entries.keys {
        return entries.for_each(Pass::Check, |_, _| Ok(()));
    }
    let mut duplicates = Duplicates::default();
    let rows = entries.for_each(Pass::Check, |entry, line| {
        duplicates.add((&entry.keyspace, &entry.key), line)
    })?;
    let Some((first, second)) = duplicates.first_repeat()? else {
        return Ok(rows);
    };

    let mut key = String::new();
    entries.for_each(Pass::Check, |entry, line| {
        if line == second {
            key = shown_key(entry);
        }
        Ok(())
    })?;
    bail!(
        "{}: line {second}: duplicate key {key}, which line {first} has too; one row would replace the other, so remove one, choose another --key, or leave it out to number the rows",
        entries.name
    )
}

/// Refuses a key that the database already has.
fn check_vacant(entries: &mut Entries, db: &Db) -> Result<()> {
    if db.recovery_report().created {
        return Ok(());
    }
    let name = entries.name.clone();
    let mut keyspaces = BTreeMap::new();
    for keyspace in db.keyspace_names()? {
        keyspaces.insert(keyspace.clone(), db.keyspace(&keyspace)?);
    }
    entries.for_each(Pass::Check, |entry, line| {
        if let Some(keyspace) = keyspaces.get(&entry.keyspace)
            && keyspace.get(&entry.key)?.is_some()
        {
            bail!(
                "{name}: line {line}: the database already has the key {}; pass --overwrite to replace such entries, or choose another --keyspace",
                shown_key(entry)
            );
        }
        Ok(())
    })?;
    Ok(())
}

fn shown_key(entry: &Entry) -> String {
    excerpt(&String::from_utf8_lossy(&entry.key))
}
