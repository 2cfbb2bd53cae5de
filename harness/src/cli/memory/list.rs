//! `memory get`, `between`, `neighbours` and `export`.

use std::ops::Bound;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use stormkeel_stores::memory::{Direction, Edge, Entry, Error, Id, MemoryStore, Metric};

use super::fields::{id_value, number_value, parse_id, parse_time, time_value};
use super::open_reader;
use crate::cli::destination::Destination;
use crate::cli::directory::Directory;
use crate::cli::rows::{Format, Listing};
use crate::cli::{Outcome, Output, note};

const COLUMNS: [&str; 9] = [
    "id",
    "timestamp",
    "status",
    "confidence",
    "context_hash",
    "metadata",
    "content",
    "embedding",
    "edges",
];

/// A table stops before the embedding, which would drown the rest. Only an export has the edges.
const TABLE_COLUMNS: usize = 7;
const ENTRY_COLUMNS: usize = 8;

#[derive(clap::Args)]
#[command(
    after_help = "A table leaves out the embedding, and the other formats have it.

Examples:
  stormkeel memory get data 7 8
  stormkeel memory get data 7 --format jsonl"
)]
pub struct Get {
    #[command(flatten)]
    directory: Directory,

    /// Integers or UUIDs
    #[arg(required = true, value_name = "ID", value_parser = parse_id)]
    ids: Vec<Id>,

    #[command(flatten)]
    listing: Listing,
}

impl Get {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let found = open_reader(&self.directory)?.get_many(self.ids.iter().copied())?;
        let mut outcome = Outcome::Success;
        for (id, _) in self.ids.iter().zip(&found).filter(|(_, one)| one.is_none()) {
            note(format_args!("there is no entry {id}"));
            outcome = Outcome::Finding;
        }
        list(found.into_iter().flatten().map(Ok), self.listing, output)?;
        Ok(outcome)
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
A time is 2025-01-31, 2025-01-31T09:30:00+01:00, or whole nanoseconds since 1970. Without an offset
it is in UTC.

Examples:
  stormkeel memory between data 2025-01-01 2025-02-01
  stormkeel memory between data --reverse --limit 10")]
pub struct Between {
    #[command(flatten)]
    directory: Directory,

    /// The first time to include [default: the earliest]
    #[arg(value_parser = parse_time, allow_negative_numbers = true)]
    from: Option<i64>,

    /// The first time to leave out [default: none]
    #[arg(value_parser = parse_time, allow_negative_numbers = true)]
    to: Option<i64>,

    /// List the latest first
    #[arg(long)]
    reverse: bool,

    /// Stop after this many entries
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    #[command(flatten)]
    listing: Listing,
}

impl Between {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let from = self.from.unwrap_or(i64::MIN);
        ensure!(
            self.to.is_none_or(|to| from <= to),
            "the range ends before it starts; give the earlier time first"
        );
        let to = self.to.map_or(Bound::Unbounded, Bound::Excluded);
        let entries = open_reader(&self.directory)?.between((Bound::Included(from), to))?;
        let limit = self.limit.unwrap_or(usize::MAX);
        match self.reverse {
            true => list(entries.rev().take(limit), self.listing, output)?,
            false => list(entries.take(limit), self.listing, output)?,
        }
        Ok(Outcome::Success)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Way {
    /// Edges that start at the entry
    Out,
    /// Edges that end at it
    In,
    /// Both kinds
    Both,
}

#[derive(clap::Args)]
#[command(after_help = "\
Each row is an edge, with the entry that it leads to as `id`. Past depth 1, each entry is listed
once, with the last edge of a shortest way to it.

Examples:
  stormkeel memory neighbours data 7
  stormkeel memory neighbours data 7 --direction out --depth 3 --relation follows")]
pub struct Neighbours {
    #[command(flatten)]
    directory: Directory,

    /// The entry to start at
    #[arg(value_parser = parse_id)]
    id: Id,

    /// Which edges to follow
    #[arg(long, value_enum, default_value = "both")]
    direction: Way,

    /// How many edges away to go
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: usize,

    /// Follow only edges with this relation
    #[arg(long, value_name = "NAME")]
    relation: Option<String>,

    #[command(flatten)]
    listing: Listing,
}

impl Neighbours {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (store, start) = (open_reader(&self.directory)?, self.id);
        let direction = match self.direction {
            Way::Out => Direction::Outgoing,
            Way::In => Direction::Incoming,
            Way::Both => Direction::Both,
        };
        let follows = |edge: &Edge| self.relation.iter().all(|one| *one == edge.relation);
        let reached: Vec<_> = if self.depth == 1 {
            let far = |edge: &Edge| {
                if edge.from == start {
                    edge.to
                } else {
                    edge.from
                }
            };
            let edges = store.neighbours(start, direction)?.into_iter();
            let edges = edges.filter(follows);
            edges.map(|edge| (1, far(&edge), edge)).collect()
        } else {
            let reached = store.walk_where(start, direction, self.depth, follows)?;
            let reached = reached.into_iter();
            reached.map(|one| (one.depth, one.id, one.edge)).collect()
        };

        let columns = ["depth", "id", "from", "to", "relation", "weight", "content"];
        let mut rows = self.listing.begin(output, &columns)?;
        for (depth, id, edge) in reached {
            rows.push(&[
                depth.into(),
                id_value(id),
                id_value(edge.from),
                id_value(edge.to),
                edge.relation.into(),
                number_value(edge.weight),
                store.get(id)?.map(|entry| entry.content).into(),
            ])?;
        }
        rows.finish()?;
        if store.get(start)?.is_none() {
            note(format_args!("there is no entry {start}"));
            return Ok(Outcome::Finding);
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Importing the JSON Lines gives the same entries and edges again.

Examples:
  stormkeel memory export data notes.jsonl"
)]
pub struct Export {
    #[command(flatten)]
    directory: Directory,

    #[command(flatten)]
    destination: Destination,

    /// How to print the rows
    #[arg(long, value_enum, default_value = "jsonl", conflicts_with = "json")]
    format: Format,
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_reader(&self.directory)?;
        let metric = store.metric()?;
        if metric != Metric::default() {
            note(format_args!("note: import this with --metric {metric}"));
        }
        self.destination
            .write(output, |output| self.print(&store, output))
    }

    fn print(&self, store: &MemoryStore, output: &mut Output) -> Result<u64> {
        let format = self.format;
        let mut rows = Listing { format }.begin(output, &COLUMNS)?;
        for entry in store.entries()? {
            let entry = entry?;
            let edges = store.neighbours(entry.id, Direction::Outgoing)?.into_iter();
            let edges = edges.map(|edge| {
                let (to, weight) = (id_value(edge.to), number_value(edge.weight));
                json!({ "to": to, "relation": edge.relation, "weight": weight })
            });
            let mut cells = cells(entry, ENTRY_COLUMNS);
            cells.push(edges.collect());
            rows.push(&cells)?;
            if rows.is_closed() {
                break;
            }
        }
        rows.finish()
    }
}

fn list(
    entries: impl Iterator<Item = Result<Entry, Error>>,
    listing: Listing,
    output: &mut Output,
) -> Result<()> {
    let width = match listing.format == Format::Table && !output.wants_json() {
        true => TABLE_COLUMNS,
        false => ENTRY_COLUMNS,
    };
    let mut rows = listing.begin(output, &COLUMNS[..width])?;
    for entry in entries {
        rows.push(&cells(entry?, width))?;
        if rows.is_closed() {
            break;
        }
    }
    rows.finish().map(drop)
}

fn cells(entry: Entry, width: usize) -> Vec<Value> {
    let mut cells = vec![
        id_value(entry.id),
        time_value(entry.timestamp_ns),
        entry.status.into(),
        entry.confidence.map(number_value).into(),
        entry.context_hash.into(),
        entry.metadata.into(),
        entry.content.into(),
    ];
    if width == ENTRY_COLUMNS {
        let array = |numbers: Vec<f32>| Value::from_iter(numbers.into_iter().map(number_value));
        cells.push(entry.embedding.map(array).into());
    }
    cells
}
