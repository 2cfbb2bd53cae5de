//! `memory import`: a whole file as one batch, so that not even a crash leaves a part of it.
//!
//! The batch is checked before the database is created or locked.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use stormkeel::{Db, MAX_BATCH_BYTES};
use stormkeel_stores::memory::{Batch, Error, MemoryStore, Metric, Refusal};

use super::fields::{parse_metric, resembles_coarser_time};
use super::row::Imported;
use super::{close, entries};
use crate::cli::directory::Directory;
use crate::cli::stats::Timing;
use crate::cli::{Outcome, Output, note};
use crate::import::{Options, Reader, excerpt};

/// A note names no more of the fields that went into the metadata.
const NAMED_FIELDS: usize = 10;

#[derive(clap::Args)]
#[command(
    after_help = r#"A row has a content or an embedding. All else is optional:
  {"id": 7, "content": "...", "embedding": [0.1, 0.2], "metadata": {"user": "ada"},
   "timestamp": "2025-01-31T09:30:00Z", "context_hash": 42, "confidence": 0.9, "status": "done",
   "edges": [{"to": 3, "relation": "follows", "weight": 0.5}]}

Any other field goes into the metadata. An edge may lead to a later row. The file is stored whole
or not at all, and may hold up to 1 GiB of entries, at four bytes for each number of an embedding.

Examples:
  stormkeel memory import data notes.jsonl
  stormkeel memory import data points.csv --metric l2
  stormkeel memory export old | stormkeel memory import new -"#
)]
pub struct Import {
    #[command(flatten)]
    directory: Directory,

    /// A JSON Lines or CSV file, or `-` for standard input
    file: PathBuf,

    /// How a new store compares embeddings: cosine (the default), dot or l2
    #[arg(long, value_parser = parse_metric)]
    metric: Option<Metric>,

    /// Replace entries that the store already has, rather than refuse
    #[arg(long)]
    overwrite: bool,

    #[command(flatten)]
    options: Options,

    #[command(flatten)]
    timing: Timing,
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
        let name = file_name(&self.file);
        let mut reader = Reader::open(&self.file, &self.options).with_context(|| name.clone())?;
        for text in &reader.detected().notes {
            note(format_args!("note: {text}"));
        }
        let present = match self.directory.builder().read_only(true).open() {
            Err(stormkeel::Error::NoDatabase { .. }) => Db::in_memory()?,
            other => other?,
        };
        let present = self.open(&present)?;
        let load = self.read(&mut reader, &present).context(name.clone())?;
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

        let (count, replaced) = (committed.ids.len(), committed.replaced);
        if output.wants_json() {
            output.object(&measured.add_to(json!({
                "entries": count,
                "embeddings": load.embeddings,
                "edges": load.edges,
                "replaced": replaced,
                "index_seconds": index_time.as_secs_f64(),
                "detected": reader.detected(),
            })))?;
            return Ok(Outcome::Success);
        }
        output.line(format_args!(
            "imported {} (with an embedding: {}, replaced: {replaced}, edges: {})",
            entries(count),
            load.embeddings,
            load.edges
        ))?;
        if self.timing.timing {
            output.line(format_args!("time in the index: {index_time:.2?}"))?;
        }
        measured.print(output)?;
        Ok(Outcome::Success)
    }

    fn open(&self, db: &Db) -> Result<MemoryStore> {
        let builder = MemoryStore::builder(db);
        Ok(match self.metric {
            Some(metric) => builder.metric(metric).open()?,
            None => builder.open()?,
        })
    }

    fn read(&self, reader: &mut Reader, store: &MemoryStore) -> Result<Load> {
        let is_table = reader.columns().is_some();
        let (mut load, mut edges, mut bytes) = (Load::default(), Vec::new(), 0);
        let (mut id_lines, mut others, mut coarse_line) = (BTreeMap::new(), BTreeSet::new(), None);
        while let Some(row) = reader.next_row()? {
            let (mut entry, line) = (Imported::read(row, is_table)?, row.line());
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
            others.extend(entry.others);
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

        if !others.is_empty() {
            let names = others.iter().take(NAMED_FIELDS).map(|name| excerpt(name));
            let more = if others.len() > NAMED_FIELDS {
                ", ..."
            } else {
                ""
            };
            let names = Vec::from_iter(names).join(", ");
            note(format_args!(
                "note: these fields go into the metadata: {names}{more}"
            ));
        }
        if let Some(line) = coarse_line {
            note(format_args!(
                "note: line {line}: the timestamp is taken as nanoseconds, which puts it early in 1970"
            ));
        }
        Ok(load)
    }
}

pub fn file_name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".to_owned(),
        _ => path.display().to_string(),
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
