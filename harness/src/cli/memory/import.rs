//! `memory import`: a whole file as one batch, so that not even a crash leaves a part of it.
//!
//! The batch is checked before the database is created or locked.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use stormkeel::{Db, MAX_BATCH_BYTES};
use stormkeel_stores::memory::{Batch, Error, MemoryStore, Metric, Refusal};

use super::close;
use super::fields::{metric_parser, resembles_coarser_time};
use super::row::{Imported, TYPED};
use crate::cli::directory::{WritableDirectory, if_present};
use crate::cli::input::{Input, OtherColumns, Stored};
use crate::cli::stats::Timing;
use crate::cli::{Outcome, Output, note};
use crate::import::typing::{Spelling, TimeUnit};
use crate::import::{Fields, Reader};

#[derive(clap::Args)]
#[command(
    after_help = r#"A row has a content or an embedding. All else is optional:
  {"id": 7, "content": "...", "embedding": [0.1, 0.2], "metadata": {"user": "ada"},
   "timestamp": "2025-01-31T09:30:00Z", "context_hash": 42, "confidence": 0.9, "status": "done",
   "edges": [{"to": 3, "relation": "follows", "weight": 0.5}]}

Any other field goes into the metadata. An edge may lead to a later row. A timestamp that is a
number counts nanoseconds, unless --time-unit is given. The file is stored whole or not at all, and
may hold up to 1 GiB of entries, at four bytes for each number of an embedding.

Examples:
  stormkeel memory import data notes.jsonl
  stormkeel memory import data points.csv --metric l2
  stormkeel memory export old | stormkeel memory import new -"#
)]
pub struct Import {
    #[command(flatten)]
    directory: WritableDirectory,

    /// How a new store compares embeddings [default: cosine]
    #[arg(long, value_name = "NAME", ignore_case = true, value_parser = metric_parser())]
    metric: Option<Metric>,

    /// Replace entries that the store already has, rather than refuse
    #[arg(long)]
    overwrite: bool,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    spelling: Spelling,
}

/// A file as a batch.
#[derive(Default)]
struct Load {
    batch: Batch,
    /// The line of each step.
    lines: Vec<u64>,
    embeddings: usize,
    edges: usize,
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let (name, mut spelling) = (self.input.name(), self.spelling.clone());
        spelling.time_unit.get_or_insert(TimeUnit::Nanos);
        let (mut reader, fields) = self.input.open_fields(&TYPED, &spelling)?;
        let present = if_present(self.directory.builder().read_only(true).open())?;
        let present = self.open(&present.map_or_else(Db::in_memory, Ok)?)?;
        let load = self.read(&mut reader, &fields, &present);
        let load = load.context(name.clone())?;
        let explained = |error| explain(error, &name, &load.lines);
        present.check(&load.batch).map_err(explained)?;
        drop(present);

        let store = self.open(&self.directory.open_timed(true, &self.timing)?)?;
        let committed = store.commit(load.batch).map_err(explained)?;
        let finish = || {
            store.save_index()?;
            store.db().checkpoint()?;
            let measured = self.timing.measure(store.db())?;
            let index = store.stats()?.index;
            close(store)?;
            anyhow::Ok((
                measured,
                index.load_time + index.update_time + index.save_time,
            ))
        };
        let (measured, index_time) = finish().context("the entries are stored, but then")?;

        let (embeddings, edges, replaced) = (load.embeddings, load.edges, committed.replaced);
        let mut text =
            format!(" (with an embedding: {embeddings}, replaced: {replaced}, edges: {edges})");
        if self.timing.timing {
            text += &format!("\ntime in the index: {index_time:.2?}");
        }
        let stored = Stored {
            rows: committed.ids.len() as u64,
            text,
            object: json!({
                "embeddings": embeddings,
                "edges": edges,
                "replaced": replaced,
                "index_seconds": index_time.as_secs_f64(),
            }),
            measured,
        };
        stored.report(&reader, output)
    }

    fn open(&self, db: &Db) -> Result<MemoryStore> {
        let builder = MemoryStore::builder(db);
        Ok(match self.metric {
            Some(metric) => builder.metric(metric).open()?,
            None => builder.open()?,
        })
    }

    fn read(&self, reader: &mut Reader, fields: &Fields, store: &MemoryStore) -> Result<Load> {
        let (mut load, mut edges, mut bytes) = (Load::default(), Vec::new(), 0);
        let (mut id_lines, mut coarse_line) = (BTreeMap::new(), None);
        let mut others = OtherColumns::default();
        while let Some(row) = reader.next_row()? {
            let (mut entry, line) = (Imported::read(fields.cells(row))?, row.line());
            let id = entry.id.unwrap_or_else(|| store.generate_id());
            if let Some(first) = id_lines.insert(id, line) {
                bail!("line {line}: duplicate id {id}, which line {first} has too; remove one");
            }
            bytes += entry.least_bytes;
            ensure!(
                bytes <= MAX_BATCH_BYTES,
                "line {line}: the entries so far pass the limit of 1 GiB for one import; split the file"
            );
            if entry.timestamp_ns.is_some_and(resembles_coarser_time) {
                coarse_line.get_or_insert(line);
            }
            edges.extend(entry.take_edges(id).map(|edge| (edge, line)));
            entry.others.iter().for_each(|name| others.add(name));
            load.embeddings += usize::from(entry.has_embedding);
            load.lines.push(line);
            match self.overwrite {
                true => load.batch.put(entry.draft.id(id)),
                false => load.batch.insert(entry.draft.id(id)),
            }
        }
        load.edges = edges.len();
        for (edge, line) in edges {
            load.batch.link(edge);
            load.lines.push(line);
        }

        others.tell("go into the metadata");
        if let Some(line) = coarse_line.filter(|_| self.spelling.time_unit.is_none()) {
            note(format_args!(
                "note: line {line}: the timestamp is early in 1970; a number counts nanoseconds, unless --time-unit is given"
            ));
        }
        Ok(load)
    }
}

fn explain(error: Error, name: &str, lines: &[u64]) -> anyhow::Error {
    let Error::Refused { step, cause, .. } = error else {
        return error.into();
    };
    let advice = match cause {
        Refusal::AlreadyExists(_) => "; pass --overwrite to replace such entries",
        _ => "",
    };
    anyhow!("{name}: line {}: {cause}{advice}", lines[step])
}
