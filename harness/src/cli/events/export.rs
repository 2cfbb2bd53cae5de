//! `events export`: a portable snapshot, to a file or to standard output.

use anyhow::Result;
use stormkeel_stores::events::EventStore;

use crate::cli::destination::Destination;
use crate::cli::directory::Directory;
use crate::cli::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "\
A snapshot is JSON Lines: the types and the time range of each type and context, the remembered
queries, and then the events in the order of arrival. It is of one moment, also beside a writer.
For a table of one type, use `events exec DB \"QUERY type\" --format csv`.

Examples:
  stormkeel events export data events.jsonl
  stormkeel events export data --type signup | stormkeel events import copy -")]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    destination: Destination,

    /// Only this event type; may be repeated
    #[arg(long = "type", value_name = "NAME")]
    types: Vec<String>,
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let view = EventStore::open(&self.directory.open_read_only()?)?.view()?;
        let snapshot = match self.types[..] {
            [] => view.export()?,
            _ => view.export_types(&self.types)?,
        };
        let lines = snapshot.map(|line| Ok(line?));
        self.destination.write(output, |output| output.rows(lines))
    }
}
