//! `import`: the rows of a file, checked one by one and stored in a single commit.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use stormkeel_stores::ledger::{Error, Reader, Submission, Time};

use super::row::{Cells, Kind, Signer};
use super::terms::{parse_time, time_or_now};
use super::{commit, is_absent, keys, open_for, refusal};
use crate::cli::directory::Directory;
use crate::cli::{Outcome, Output, note};
use crate::import::{self, Options, excerpt};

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
    directory: Directory,

    /// A CSV or JSON Lines file, or `-` for standard input
    file: PathBuf,

    /// Sign the rows that have no signature with this key
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,

    /// The time of such rows, where they have none [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "key")]
    at: Option<Time>,

    /// Take the file's epochs, trust ranks, packs and quotas, even into a ledger that is in use
    #[arg(long)]
    settings: bool,

    #[command(flatten)]
    options: Options,
}

/// What a file comes to.
#[derive(Default)]
struct Gathered {
    submission: Submission,
    /// The line of each entry.
    lines: Vec<u64>,
    skipped_settings: u64,
    unused_columns: BTreeSet<String>,
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let name = self.file.display().to_string();
        let signer = Signer {
            key: self.key.as_deref().map(keys::read).transpose()?,
            time: time_or_now(self.at),
        };
        let takes_settings = self.settings || !self.is_in_use()?;
        let gathered = self.gather(&signer, takes_settings).context(name.clone())?;
        let (submission, skipped) = (&gathered.submission, gathered.skipped_settings);
        if !gathered.unused_columns.is_empty() {
            let names = Vec::from_iter(gathered.unused_columns).join(", ");
            note(format_args!("note: columns that are not stored: {names}"));
        }
        if skipped > 0 {
            note(format_args!(
                "note: epochs, trust ranks, packs and quotas left out: {skipped}; --settings takes them"
            ));
        }

        let written = open_for(&self.directory, submission).and_then(|db| commit(&db, submission));
        let written = written.map_err(|error| match refusal(&error) {
            Some((index, cause)) => {
                let line = gathered.lines[index];
                anyhow::Error::new(cause).context(format!("{name}: line {line}"))
            }
            None => error,
        })?;

        let (rows, new) = (submission.len(), written.changed());
        if output.wants_json() {
            output.object(&json!({ "rows": rows, "new": new, "skipped_settings": skipped }))?;
        } else {
            let plural = if rows == 1 { "" } else { "s" };
            output.line(format_args!("imported {rows} row{plural}, {new} new"))?;
        }
        Ok(Outcome::Success)
    }

    /// Whether the ledger has a record or a setting.
    fn is_in_use(&self) -> Result<bool> {
        let opened = self.directory.builder().read_only(true).open();
        let reader = match opened.map_err(anyhow::Error::new) {
            Err(error) if is_absent(&error) => return Ok(false),
            db => match Reader::open(&db?) {
                Err(Error::NoLedger) => return Ok(false),
                reader => reader?,
            },
        };
        Ok(reader.assertions().next().is_some()
            || reader.trust_ranks().next().is_some()
            || reader.packs().next().is_some()
            || reader.quotas().next().is_some()
            || !reader.epochs()?.is_empty())
    }

    fn gather(&self, signer: &Signer, takes_settings: bool) -> Result<Gathered> {
        const LISTED_COLUMNS: usize = 30;
        let mut file = import::Reader::open(&self.file, &self.options)?;
        for text in &file.detected().notes {
            note(format_args!("note: {text}"));
        }
        let mut gathered = Gathered::default();
        while let Some(row) = file.next_row()? {
            let mut cells = Cells::new(row);
            let kind = cells.kind()?;
            if !takes_settings && !matches!(kind, Kind::Assertion | Kind::Vote) {
                gathered.skipped_settings += 1;
                continue;
            }
            cells.add(kind, signer, &mut gathered.submission)?;
            gathered.lines.push(row.line());
            let room = LISTED_COLUMNS.saturating_sub(gathered.unused_columns.len());
            (gathered.unused_columns).extend(cells.unused().take(room).map(excerpt));
        }
        Ok(gathered)
    }
}
