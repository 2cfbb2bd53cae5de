//! `memory stats`, `optimize`, `verify` and `reindex`.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;
use stormkeel_stores::memory::{Error, MemoryStore, Metric};

use super::fields::metric_parser;
use super::{close, open_reader, open_writer};
use crate::cli::directory::{Directory, WritableDirectory};
use crate::cli::{Outcome, Output};

const DAMAGED: &str =
    "damaged: restore a backup, or keep what is left with `stormkeel memory reindex`";

#[derive(clap::Args)]
#[command(after_help = "`stormkeel stats` shows the database below.

Examples:
  stormkeel memory stats data --json")]
pub struct Stats {
    #[command(flatten)]
    directory: Directory,
}

impl Stats {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        print(&open_reader(&self.directory)?, output)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel memory optimize data")]
pub struct Optimize {
    #[command(flatten)]
    directory: WritableDirectory,
}

impl Optimize {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_writer(&self.directory)?;
        store.optimize()?;
        store.db().compact()?;
        print(&store, output)?;
        close(store)?;
        Ok(Outcome::Success)
    }
}

#[derive(clap::Args)]
#[command(after_help = "`stormkeel verify` checks the files below.

Examples:
  stormkeel memory verify data")]
pub struct Verify {
    #[command(flatten)]
    directory: Directory,
}

impl Verify {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let db = self.directory.open_read_only()?;
        let check = || {
            let store = MemoryStore::open(&db)?;
            let findings = store.verify()?.findings;
            Ok((findings, store.stats()?.index.was_rebuilt))
        };
        let (mut findings, was_rebuilt) = match check() {
            Err(Error::Damaged { reason, .. }) => (vec![reason], false),
            other => other?,
        };
        let verdict = if !findings.is_empty() {
            DAMAGED
        } else if was_rebuilt {
            findings.push("the saved index is damaged, so each search builds it anew".to_owned());
            "damaged: `stormkeel memory optimize` saves a new index"
        } else {
            "ok: the entries, the edges and the indexes agree"
        };
        let object = json!({ "ok": findings.is_empty(), "findings": findings });
        let lines = findings.iter().map(String::as_str).chain([verdict]);
        output.result(&object, Vec::from_iter(lines).join("\n"))?;
        Ok(match findings.is_empty() {
            true => Outcome::Success,
            false => Outcome::Finding,
        })
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
It keeps each readable entry, drops the vectors and edges whose entries are gone, and builds the
indexes anew. An entry whose vector is gone stays, without an embedding.

Examples:
  stormkeel repair data && stormkeel memory reindex data")]
pub struct Reindex {
    #[command(flatten)]
    directory: WritableDirectory,

    /// The store's metric, in case its settings were lost too [default: cosine]
    #[arg(long, value_name = "NAME", ignore_case = true, value_parser = metric_parser())]
    metric: Option<Metric>,
}

impl Reindex {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let builder = MemoryStore::builder(&self.directory.open_existing()?);
        let store = match self.metric {
            Some(metric) => builder.metric(metric).reindex()?,
            None => builder.reindex()?,
        };
        print(&store, output)?;
        close(store)?;
        Ok(Outcome::Success)
    }
}

fn print(store: &MemoryStore, output: &mut Output) -> Result<Outcome> {
    let (stats, metric, dimension) = (store.stats()?, store.metric()?, store.dimension()?);
    let index = &stats.index;
    if output.wants_json() {
        output.object(&json!({
            "entries": stats.entries,
            "embeddings": stats.embeddings,
            "edges": stats.edges,
            "metric": metric,
            "dimension": dimension,
            "index": {
                "nodes": index.nodes,
                "deleted_nodes": index.deleted_nodes,
                "bytes": index.bytes,
                "unsaved_changes": index.unsaved_changes,
                "simd": index.simd,
                "load_seconds": index.load_time.as_secs_f64(),
                "update_seconds": index.update_time.as_secs_f64(),
                "save_seconds": index.save_time.as_secs_f64(),
            },
        }))?;
        return Ok(Outcome::Success);
    }
    let (load, update, save) = (index.load_time, index.update_time, index.save_time);
    let lines = [
        ("entries", stats.entries.to_string()),
        ("embeddings", stats.embeddings.to_string()),
        ("edges", stats.edges.to_string()),
        ("metric", metric.to_string()),
        (
            "dimension",
            dimension.map_or("not set".into(), |one| one.to_string()),
        ),
        (
            "index nodes",
            format!("{}, of which {} deleted", index.nodes, index.deleted_nodes),
        ),
        ("index memory", HumanBytes(index.bytes).to_string()),
        ("unsaved changes", index.unsaved_changes.to_string()),
        ("instructions", index.simd.to_owned()),
        (
            "index time",
            format!("load {load:.2?}, update {update:.2?}, save {save:.2?}"),
        ),
    ];
    for (name, value) in lines {
        output.line(format_args!("{name:17}{value}"))?;
    }
    Ok(Outcome::Success)
}
