//! `import`: the rows of a file, checked one by one and stored in a single commit.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use stormkeel_stores::ledger::{Error, Reader, Submission, Timestamp};

use super::row::{self, Kind, Signer, TYPED};
use super::terms::{parse_time, time_or_now};
use super::{commit, keys, refusal};
use crate::cli::directory::{WritableDirectory, if_present};
use crate::cli::input::{Input, OtherColumns, Stored};
use crate::cli::stats::Timing;
use crate::cli::{Outcome, Output, note};
use crate::import::typing::Spelling;
use crate::import::{self, Fields};

#[derive(clap::Args)]
#[command(after_help = "\
A row is a line of `export`, whose signature is checked, or an assertion for --key to sign. That has
the columns subject, predicate and value, and may have confidence, time, epoch and source.

The file is stored in one commit, of up to 1 GiB, or not at all. Epochs, trust ranks, packs and
quotas are not signed, so a ledger that is in use takes them only with --settings.

Examples:
  stormkeel ledger import copy ledger.jsonl
  stormkeel ledger import data facts.csv --key ann.key --at 2024-05-01")]
pub struct Import {
    #[command(flatten)]
    directory: WritableDirectory,

    /// Sign the rows that have no signature with this key
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,

    /// The time of such rows, where they have none [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "key")]
    at: Option<Timestamp>,

    /// Take the file's epochs, trust ranks, packs and quotas, even into a ledger that is in use
    #[arg(long)]
    settings: bool,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    spelling: Spelling,
}

/// What a file comes to.
#[derive(Default)]
struct Gathered {
    submission: Submission,
    /// The line of each entry.
    lines: Vec<u64>,
    skipped_settings: u64,
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let name = self.input.name();
        let signer = Signer {
            key: self.key.as_deref().map(keys::read).transpose()?,
            time: time_or_now(self.at),
        };
        let takes_settings = self.settings || !self.is_in_use()?;
        let (mut file, fields) = self.input.open_fields(&TYPED, &self.spelling)?;
        let gathered = gather(&mut file, &fields, &signer, takes_settings);
        let gathered = gathered.context(name.clone())?;
        let (submission, skipped) = (&gathered.submission, gathered.skipped_settings);
        if skipped > 0 {
            note(format_args!(
                "note: epochs, trust ranks, packs and quotas left out: {skipped}; --settings takes them"
            ));
        }

        let written = commit(&self.directory, submission, &self.timing);
        let (written, measured) = written.map_err(|error| match refusal(&error) {
            Some((index, cause)) => {
                let line = gathered.lines[index];
                anyhow::Error::new(cause).context(format!("{name}: line {line}"))
            }
            None => error,
        })?;

        let new = written.changed();
        let stored = Stored {
            rows: submission.len() as u64,
            text: format!(", {new} new"),
            object: json!({ "new": new, "skipped_settings": skipped }),
            measured,
        };
        stored.report(&file, output)
    }

    /// Whether the ledger has a record or a setting.
    fn is_in_use(&self) -> Result<bool> {
        let Some(db) = if_present(self.directory.builder().read_only(true).open())? else {
            return Ok(false);
        };
        let reader = match Reader::open(&db) {
            Err(Error::NoLedger) => return Ok(false),
            reader => reader?,
        };
        Ok(reader.assertions().next().is_some()
            || reader.trust_ranks().next().is_some()
            || reader.packs().next().is_some()
            || reader.quotas().next().is_some()
            || !reader.epochs()?.is_empty())
    }
}

fn gather(
    file: &mut import::Reader,
    fields: &Fields,
    signer: &Signer,
    takes_settings: bool,
) -> Result<Gathered> {
    let (mut gathered, mut others) = (Gathered::default(), OtherColumns::default());
    while let Some(row) = file.next_row()? {
        let mut cells = fields.cells(row);
        let kind = row::kind(&mut cells)?;
        if !takes_settings && !matches!(kind, Kind::Assertion | Kind::Vote) {
            gathered.skipped_settings += 1;
            continue;
        }
        row::add(&mut cells, kind, signer, &mut gathered.submission)?;
        gathered.lines.push(row.line());
        for index in cells.unused() {
            others.add(row.columns()[index].name());
        }
    }
    others.tell("are not stored");
    Ok(gathered)
}
