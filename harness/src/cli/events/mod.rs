//! `events`: the event store's commands.

mod exec;
mod export;
mod import;
mod mapping;
mod print;

use anyhow::Result;
use stormkeel::Db;
use stormkeel_stores::events::{Error, EventStore, MAX_SHARDS, MAX_ZONE_ROWS};

use super::{Outcome, Output};

#[derive(clap::Subcommand)]
pub enum Events {
    /// Run statements: DEFINE, STORE, QUERY, REPLAY, REMEMBER, SHOW, EXPLAIN and more
    Exec(exec::Exec),
    /// Store the rows of a CSV or JSON Lines file as events, or restore a snapshot
    Import(Box<import::Import>),
    /// Write a portable snapshot
    Export(export::Export),
}

impl Events {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        match self {
            Events::Exec(command) => command.run(output),
            Events::Import(command) => command.run(output),
            Events::Export(command) => command.run(output),
        }
    }
}

/// The settings of the store.
#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "The store")]
struct Tuning {
    /// How many shards a new event type gets
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = up_to(MAX_SHARDS))]
    shards: usize,

    /// How many events of a shard are sealed into one zone
    #[arg(long, value_name = "N", default_value_t = 2048, value_parser = up_to(MAX_ZONE_ROWS))]
    zone_rows: usize,

    /// How many shards are scanned or sealed at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = up_to(MAX_SHARDS))]
    threads: Option<usize>,
}

fn up_to(most: usize) -> clap::builder::RangedU64ValueParser<usize> {
    (1..=most as u64).into()
}

impl Tuning {
    fn open(self, db: &Db) -> Result<EventStore> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let builder = EventStore::builder(db)
            .shards(self.shards)
            .zone_rows(self.zone_rows)
            .threads(self.threads.unwrap_or(cores.min(MAX_SHARDS)));
        Ok(builder.open()?)
    }
}

pub fn is_damage(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(Error::Kernel(error)) => {
            matches!(error.root_cause(), stormkeel::Error::Corruption { .. })
        }
        other => matches!(other, Some(Error::Damaged { .. })),
    }
}
