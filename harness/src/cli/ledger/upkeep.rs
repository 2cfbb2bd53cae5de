//! `verify`, `index` and `reindex`.

use anyhow::Result;
use serde_json::json;
use stormkeel_stores::ledger::{self, Ledger};

use super::{finish, note_backlog, open_existing, open_reader};
use crate::cli::directory::{Directory, WritableDirectory};
use crate::cli::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "\
It writes nothing, and exits with 1 if it finds anything wrong. `stormkeel verify` checks the files
below the ledger, and `stormkeel ledger reindex` mends an index.

Examples:
  stormkeel ledger verify data")]
pub struct Verify {
    #[command(flatten)]
    directory: Directory,
}

impl Verify {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let report = open_reader(&self.directory)?.verify()?;
        if !report.is_indexed {
            note_backlog();
        }
        let count = report.finding_count;
        if output.wants_json() {
            output.object(&json!({
                "ok": count == 0,
                "assertions": report.assertions,
                "votes": report.votes,
                "index_entries": report.index_entries,
                "indexed": report.is_indexed,
                "finding_count": count,
                "findings": report.findings,
            }))?;
        } else {
            for finding in &report.findings {
                output.line(finding)?;
            }
            output.line(format_args!(
                "{}: assertions {}, votes {}, index entries {}, findings {count}",
                if count == 0 { "ok" } else { "damaged" },
                report.assertions,
                report.votes,
                report.index_entries
            ))?;
        }
        Ok(match count {
            0 => Outcome::Success,
            _ => Outcome::Finding,
        })
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Every command that writes also catches up.

Examples:
  stormkeel ledger index data")]
pub struct Index {
    #[command(flatten)]
    directory: WritableDirectory,
}

impl Index {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        index(&self.directory, Ledger::catch_up, output)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel ledger reindex data")]
pub struct Reindex {
    #[command(flatten)]
    directory: WritableDirectory,
}

impl Reindex {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        index(&self.directory, Ledger::rebuild_indexes, output)
    }
}

fn index(
    directory: &WritableDirectory,
    work: fn(&Ledger) -> ledger::Result<()>,
    output: &mut Output,
) -> Result<Outcome> {
    let ledger = Ledger::open(&open_existing(directory)?)?;
    work(&ledger)?;
    finish(ledger)?;
    output.result(&json!({ "indexed": true }), "the indexes are up to date")?;
    Ok(Outcome::Success)
}
