//! `events`: the event store's commands.

mod exec;
mod export;
mod import;
mod mapping;
mod print;

use std::num::NonZeroUsize;

use anyhow::Result;
use stormkeel::Db;
use stormkeel_stores::events::{EventStore, MAX_SHARDS, MAX_ZONE_ROWS};

use super::arguments::parse_jobs;
use super::{Outcome, Output};

#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  stormkeel events import data sales.csv --type sale --context shop --time date
  stormkeel events exec data 'QUERY sale WHERE price > 10 COUNT BY shop'
  stormkeel events export data events.jsonl"#)]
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
    #[arg(long, value_name = "N", value_parser = parse_jobs)]
    jobs: Option<NonZeroUsize>,
}

fn up_to(most: usize) -> clap::builder::RangedU64ValueParser<usize> {
    (1..=most as u64).into()
}

impl Tuning {
    fn open(self, db: &Db) -> Result<EventStore> {
        let jobs = self.jobs.or(std::thread::available_parallelism().ok());
        let builder = EventStore::builder(db)
            .shards(self.shards)
            .zone_rows(self.zone_rows)
            .threads(jobs.map_or(1, usize::from).min(MAX_SHARDS));
        Ok(builder.open()?)
    }
}
