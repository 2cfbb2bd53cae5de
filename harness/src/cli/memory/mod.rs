//! `stormkeel memory`: the memory store in a real directory.

mod change;
mod fields;
mod import;
mod list;
mod row;
mod search;
mod upkeep;

use anyhow::Result;
use stormkeel_stores::memory::MemoryStore;

use super::directory::{Directory, WritableDirectory};
use super::{Outcome, Output};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  stormkeel memory import data notes.jsonl
  stormkeel memory search data --queries queries.jsonl --top 5
  stormkeel memory link data 8 7 --relation answers
  stormkeel memory between data 2025-01-01 2025-02-01")]
pub enum Memory {
    /// Store the entries of a JSON Lines or CSV file, creating the database if need be
    Import(import::Import),
    /// Find the entries nearest to each vector of a file
    Search(search::Search),
    /// Print entries
    Get(list::Get),
    /// Remove entries, and their edges
    Delete(change::Delete),
    /// Add an edge, or set its weight
    Link(change::Link),
    /// Remove an edge
    Unlink(change::Unlink),
    /// List the edges of an entry, or walk further along them
    Neighbours(list::Neighbours),
    /// List near entries that an entry has no edge to yet
    Candidates(search::Candidates),
    /// List the entries of a time range, in time order
    Between(list::Between),
    /// Print every entry with its edges, as `import` reads them
    Export(list::Export),
    /// Show the counts, and the size of the index
    Stats(upkeep::Stats),
    /// Take deleted entries out of the index, save it, and give space back
    Optimize(upkeep::Optimize),
    /// Check that the entries, the edges and the indexes agree
    Verify(upkeep::Verify),
    /// Make them agree again after `stormkeel repair`
    Reindex(upkeep::Reindex),
}

impl Memory {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        match self {
            Memory::Import(command) => command.run(output),
            Memory::Search(command) => command.run(output),
            Memory::Get(command) => command.run(output),
            Memory::Delete(command) => command.run(output),
            Memory::Link(command) => command.run(output),
            Memory::Unlink(command) => command.run(output),
            Memory::Neighbours(command) => command.run(output),
            Memory::Candidates(command) => command.run(output),
            Memory::Between(command) => command.run(output),
            Memory::Export(command) => command.run(output),
            Memory::Stats(command) => command.run(output),
            Memory::Optimize(command) => command.run(output),
            Memory::Verify(command) => command.run(output),
            Memory::Reindex(command) => command.run(output),
        }
    }
}

fn open_reader(directory: &Directory) -> Result<MemoryStore> {
    Ok(MemoryStore::open(&directory.open_read_only()?)?)
}

fn open_writer(directory: &WritableDirectory) -> Result<MemoryStore> {
    Ok(MemoryStore::open(&directory.open_existing()?)?)
}

/// Dropping the store saves its index, if this command has changed that.
fn close(store: MemoryStore) -> Result<()> {
    let db = store.db().clone();
    drop(store);
    Ok(db.close()?)
}
