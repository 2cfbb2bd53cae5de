//! `assert` and `vote`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use stormkeel_stores::ledger::{self, Claim, Hash, Ledger, Timestamp};

use super::terms::{parse_time, show_time, time_or_now};
use super::{commit_one, finish, keys, open_existing};
use crate::cli::directory::WritableDirectory;
use crate::cli::{Outcome, Output, note};

/// Who signs, and for when.
#[derive(clap::Args)]
struct Signer {
    /// The agent's key, from `keygen`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,

    /// The record's time: a date or an instant [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
}

#[derive(clap::Args)]
#[command(after_help = "\
The database is created if need be. The same assertion at the same time changes nothing.

Examples:
  stormkeel ledger assert data --key ann.key pluto class planet
  stormkeel ledger assert data --key bob.key --at 2006-08-24 --source IAU pluto class dwarf")]
pub struct Assert {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    signer: Signer,

    /// What it is about, in up to 1,024 bytes
    #[arg(allow_negative_numbers = true)]
    subject: String,

    /// Which property of the subject, in up to 1,024 bytes
    #[arg(allow_negative_numbers = true)]
    predicate: String,

    /// What that property is said to be
    #[arg(allow_negative_numbers = true)]
    value: String,

    /// How sure the agent is, from 0 to 1
    #[arg(
        long,
        value_name = "NUMBER",
        default_value_t = 1.0,
        allow_negative_numbers = true
    )]
    confidence: f64,

    /// The epoch that it belongs to, which must exist
    #[arg(long, value_name = "NAME")]
    epoch: Option<String>,

    /// Where the agent has it from
    #[arg(long, value_name = "TEXT")]
    source: Option<String>,
}

impl Assert {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let time = time_or_now(self.signer.at);
        let assertion = Claim::new(self.subject, self.predicate, self.value, time)
            .confidence(self.confidence)
            .epoch(self.epoch.unwrap_or_default())
            .source(self.source.unwrap_or_default())
            .sign(&keys::read(&self.signer.key)?)?;
        let written = commit_one(&self.directory, |one| one.submit(&assertion))?;
        print_hash(output, assertion.hash(), written.changed())
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Only an agent's latest vote on an assertion counts.

Examples:
  stormkeel ledger vote data --key ann.key $HASH
  stormkeel ledger vote data --key bob.key $HASH --weight -0.5")]
pub struct Vote {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    signer: Signer,

    /// The assertion, as `assert` printed it
    hash: Hash,

    /// For it, or against it if negative; at most a billion either way
    #[arg(
        long,
        value_name = "NUMBER",
        default_value_t = 1.0,
        allow_hyphen_values = true
    )]
    weight: f64,
}

impl Vote {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (key, time) = (keys::read(&self.signer.key)?, time_or_now(self.signer.at));
        let vote = ledger::Vote::sign(self.hash, self.weight, time, &key)?;
        let ledger = Ledger::open(&open_existing(&self.directory)?)?;
        let written = ledger.vote(&vote)?;

        let counted = ledger.votes(self.hash)?;
        let own = counted.iter().find(|one| one.agent() == vote.agent());
        if let Some(later) = own.filter(|own| **own != vote) {
            note(format_args!(
                "note: this vote is stored but does not count, because the agent's latest is one of {}",
                show_time(later.time())
            ));
        }
        finish(ledger)?;
        print_hash(output, vote.hash(), written.changed())
    }
}

fn print_hash(output: &mut Output, hash: Hash, changed: usize) -> Result<Outcome> {
    let object = json!({ "hash": hash.to_string(), "new": changed > 0 });
    output.result(&object, hash)?;
    Ok(Outcome::Success)
}
