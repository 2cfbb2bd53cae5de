//! `ledger`: the ledger store on a real directory.
//!
//! A command checks its arguments before it opens the database, and one that writes waits for the
//! indexer before it reports success.

mod export;
mod import;
mod keys;
mod read;
mod row;
mod settings;
mod terms;
mod upkeep;
mod write;

use anyhow::{Context, Result};
use stormkeel::Db;
use stormkeel_stores::ledger::{self, Error, Reader, Submission, Written};

use super::directory::{Directory, WritableDirectory, if_present};
use super::stats::{Measured, Timing};
use super::{Outcome, Output, note};

#[derive(clap::Subcommand)]
#[command(after_help = "\
A TIME is a date (2024-05-01), which begins at midnight UTC, or an instant (2024-05-01T12:00:00Z).

Examples:
  stormkeel ledger keygen ann.key
  stormkeel ledger assert data --key ann.key pluto class planet
  stormkeel ledger get data pluto class --lens consensus --explain")]
pub enum Ledger {
    /// Make an agent's secret key, and print the agent
    Keygen(keys::Keygen),
    /// Print the agent that a key signs as
    Agent(keys::Agent),
    /// Sign and store an assertion, and print its hash
    Assert(write::Assert),
    /// Sign and store a vote on an assertion, and print the vote's hash
    Vote(write::Vote),
    /// Print the value that wins under a lens
    Get(read::Get),
    /// Print one assertion, with the votes on it
    Show(read::Show),
    /// List the assertions about a subject, oldest first
    History(read::History),
    /// Set an agent's trust rank, or list the ranks
    Trust(settings::Trust),
    /// Set a trust pack, or list the packs
    Pack(settings::Pack),
    /// Add an epoch, or list the epochs
    Epoch(settings::Epoch),
    /// Set an agent's quota, or list the quotas
    Quota(settings::Quota),
    /// List the queries that were made with `get --audit`
    Audit(read::Audit),
    /// Check every hash, signature, index and cache
    Verify(upkeep::Verify),
    /// Let the indexer catch up after a crash
    Index(upkeep::Index),
    /// Make the indexes again from the records, as after `stormkeel repair`
    Reindex(upkeep::Reindex),
    /// Store an export, or sign and store the rows of a table
    Import(import::Import),
    /// Print every record and setting as JSON Lines
    Export(export::Export),
}

impl Ledger {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        match self {
            Ledger::Keygen(command) => command.run(output),
            Ledger::Agent(command) => command.run(output),
            Ledger::Assert(command) => command.run(output),
            Ledger::Vote(command) => command.run(output),
            Ledger::Get(command) => command.run(output),
            Ledger::Show(command) => command.run(output),
            Ledger::History(command) => command.run(output),
            Ledger::Trust(command) => command.run(output),
            Ledger::Pack(command) => command.run(output),
            Ledger::Epoch(command) => command.run(output),
            Ledger::Quota(command) => command.run(output),
            Ledger::Audit(command) => command.run(output),
            Ledger::Verify(command) => command.run(output),
            Ledger::Index(command) => command.run(output),
            Ledger::Reindex(command) => command.run(output),
            Ledger::Import(command) => command.run(output),
            Ledger::Export(command) => command.run(output),
        }
    }
}

fn open_reader(directory: &Directory) -> Result<Reader> {
    Ok(Reader::open(&directory.open_read_only()?)?)
}

/// For a command that reads through the indexes, which a read-only handle cannot bring up to date.
fn open_indexed(directory: &Directory) -> Result<Reader> {
    let reader = open_reader(directory)?;
    if !reader.is_indexed()? {
        note_backlog();
    }
    Ok(reader)
}

fn note_backlog() {
    note(
        "note: the latest writes are not indexed yet; unless a writer is running, `stormkeel ledger index` catches up",
    );
}

/// Opens a ledger that exists for writing.
fn open_existing(directory: &WritableDirectory) -> Result<Db> {
    let db = directory.open_existing()?;
    Reader::open(&db)?;
    Ok(db)
}

/// Commits, waits for the indexer, and closes. It does not create a database only to refuse.
fn commit(
    directory: &WritableDirectory,
    submission: &Submission,
    timing: &Timing,
) -> Result<(Written, Measured)> {
    let db = match if_present(directory.open_timed(false, timing))? {
        Some(db) => db,
        None => {
            ledger::Ledger::open(&Db::in_memory()?)?.commit(submission)?;
            directory.open_timed(true, timing)?
        }
    };
    let ledger = ledger::Ledger::open(&db)?;
    let written = ledger.commit(submission)?;
    catch_up(&ledger)?;
    let measured = timing.measure(&db)?;
    finish(ledger)?;
    Ok((written, measured))
}

fn catch_up(ledger: &ledger::Ledger) -> Result<()> {
    (ledger.catch_up()).context("the write is stored, but could not be indexed")
}

fn finish(ledger: ledger::Ledger) -> Result<()> {
    catch_up(&ledger)?;
    let db = ledger.db().clone();
    drop(ledger);
    Ok(db.close()?)
}

/// Makes one write, creating the database if need be.
fn commit_one(
    directory: &WritableDirectory,
    add: impl FnOnce(&mut Submission) -> ledger::Result<()>,
) -> Result<Written> {
    let mut submission = Submission::new();
    add(&mut submission)?;
    let written = commit(directory, &submission, &Timing::default()).map(|(written, _)| written);
    written.map_err(|error| refusal(&error).map_or(error, |(_, cause)| cause.into()))
}

/// Which entry of a submission was refused, and why.
fn refusal(error: &anyhow::Error) -> Option<(usize, Error)> {
    match error.downcast_ref()? {
        Error::Entry { index, cause, .. } => Some((*index, Error::clone(cause))),
        _ => None,
    }
}
