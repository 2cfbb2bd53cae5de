//! `memory delete`, `link` and `unlink`. Each is one durable commit.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::{Value, json};
use stormkeel_stores::memory::{Batch, Direction, Edge, Id};

use super::fields::{id_value, parse_id};
use super::row::DEFAULT_RELATION;
use super::{close, open_writer};
use crate::cli::directory::WritableDirectory;
use crate::cli::{Outcome, Output, note};

#[derive(clap::Args)]
#[command(after_help = "\
An id that is not stored gets a note, and is no failure.

Examples:
  stormkeel memory delete data 7 8 9")]
pub struct Delete {
    #[command(flatten)]
    directory: WritableDirectory,

    /// Integers or UUIDs
    #[arg(required = true, value_name = "ID", value_parser = parse_id)]
    ids: Vec<Id>,
}

impl Delete {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_writer(&self.directory)?;
        let (mut batch, mut missing) = (Batch::new(), Vec::new());
        for id in BTreeSet::from_iter(self.ids) {
            match store.get(id)? {
                Some(_) => batch.delete(id),
                None => missing.push(id),
            }
        }
        let deleted = batch.len();
        if deleted > 0 {
            store.commit(batch)?;
        }
        close(store)?;

        for id in &missing {
            note(format_args!("there is no entry {id}"));
        }
        let missing = Value::from_iter(missing.iter().copied().map(id_value));
        let object = json!({ "deleted": deleted, "missing": missing });
        let noun = if deleted == 1 { "entry" } else { "entries" };
        output.result(&object, format_args!("deleted {deleted} {noun}"))?;
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
struct Ends {
    /// The entry that the edge starts at
    #[arg(value_parser = parse_id)]
    from: Id,

    /// The entry that it ends at
    #[arg(value_parser = parse_id)]
    to: Id,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel memory link data 8 7 --relation answers --weight 0.5")]
pub struct Link {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    ends: Ends,

    /// What the edge means
    #[arg(long, value_name = "NAME", default_value = DEFAULT_RELATION)]
    relation: String,

    /// How strong it is
    #[arg(
        long,
        value_name = "NUMBER",
        default_value_t = 1.0,
        allow_negative_numbers = true
    )]
    weight: f32,
}

impl Link {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_writer(&self.directory)?;
        let Ends { from, to } = self.ends;
        store.link(Edge::new(from, to, self.relation, self.weight))?;
        close(store)?;
        if output.wants_json() {
            output.object(&json!({ "linked": 1 }))?;
        }
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel memory unlink data 8 7 --relation answers")]
pub struct Unlink {
    #[command(flatten)]
    directory: WritableDirectory,

    #[command(flatten)]
    ends: Ends,

    /// Only the edge with this relation [default: every edge from FROM to TO]
    #[arg(long, value_name = "NAME")]
    relation: Option<String>,
}

impl Unlink {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_writer(&self.directory)?;
        let Ends { from, to } = self.ends;
        let mut batch = Batch::new();
        for edge in store.neighbours(from, Direction::Outgoing)? {
            let is_meant = self.relation.iter().all(|one| *one == edge.relation);
            if edge.to == to && is_meant {
                batch.unlink(from, to, edge.relation);
            }
        }
        let unlinked = batch.len();
        if unlinked > 0 {
            store.commit(batch)?;
        }
        close(store)?;
        if output.wants_json() {
            output.object(&json!({ "unlinked": unlinked }))?;
        }
        if unlinked == 0 {
            note(format_args!("there is no such edge from {from} to {to}"));
        }
        Ok(Outcome::Success)
    }
}
