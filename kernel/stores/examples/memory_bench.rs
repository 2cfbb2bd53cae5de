//! The memory store's half of `harness/peers/scripts/memory_bench.py`. Each phase is a process of
//! its own, and prints one JSON object.
//!
//! ```text
//! memory_bench build|reopen|reopen-positional|delete DB VECTORS QUERIES
//! ```

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "a benchmark reads real files and the real clock"
)]

use std::error::Error;
use std::fs::{self, File};
use std::io::Read;
use std::time::Instant;

use serde_json::{Value, json};
use stormkeel::{Db, ReadMode};
use stormkeel_stores::memory::{Batch, Draft, MemoryStore, Query};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const DIMENSION: usize = 384;
const BATCH_ENTRIES: usize = 1000;
const TOP: usize = 10;
const EF: usize = 50;
const PASSES: usize = 3;

fn main() -> Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [phase, path, vectors, queries] = &arguments[..] else {
        return Err("give a phase, a database, a file of vectors and one of queries".into());
    };
    let queries = read_vectors(File::open(queries)?)?;
    let read_mode = match phase.as_str() {
        "reopen-positional" => ReadMode::Positional,
        _ => ReadMode::Mapped,
    };

    let started = Instant::now();
    let db = Db::builder(path).read_mode(read_mode).open()?;
    let store = MemoryStore::builder(&db).ef_search(EF).open()?;
    match phase.as_str() {
        "build" => build(&store, File::open(vectors)?)?,
        "delete" => delete_a_third(&store)?,
        // The first search loads the index.
        "reopen" | "reopen-positional" => drop(store.search(&Query::new(&queries[0], TOP))?),
        other => return Err(format!("there is no phase {other:?}").into()),
    }
    let seconds = started.elapsed().as_secs_f64();

    let mut report = search(&store, &queries)?;
    let index = store.stats()?.index;
    report["seconds"] = seconds.into();
    report["index_bytes"] = index.bytes.into();
    report["simd"] = index.simd.into();
    report["peak_resident_bytes"] = status_bytes("VmHWM:").into();
    report["anonymous_bytes"] = status_bytes("RssAnon:").into();
    if phase == "delete" {
        db.compact()?;
    }
    db.close()?;
    println!("{report}");
    Ok(())
}

/// Each batch is durable, and at the end so is the index.
fn build(store: &MemoryStore, mut file: File) -> Result<()> {
    let mut ids = 0_u64..;
    loop {
        let bytes = BATCH_ENTRIES * DIMENSION * size_of::<f32>();
        let mut batch = Batch::new();
        for (vector, id) in read_vectors((&mut file).take(bytes as u64))?
            .into_iter()
            .zip(&mut ids)
        {
            batch.insert(Draft::new(format!("gloss {id}")).id(id).embedding(vector));
        }
        if batch.is_empty() {
            store.save_index()?;
            return Ok(store.db().sync()?);
        }
        store.commit(batch)?;
    }
}

/// In small batches, and with no call to `optimize`.
fn delete_a_third(store: &MemoryStore) -> Result<()> {
    let ids = Vec::from_iter((0..store.stats()?.entries).step_by(3));
    for ids in ids.chunks(100) {
        let mut batch = Batch::new();
        ids.iter().for_each(|&id| batch.delete(id));
        store.commit(batch)?;
    }
    Ok(store.save_index()?)
}

fn search(store: &MemoryStore, queries: &[Vec<f32>]) -> Result<Value> {
    let (mut least_seconds, mut found) = (f64::MAX, Vec::new());
    for _ in 0..PASSES {
        found.clear();
        let started = Instant::now();
        for vector in queries {
            let hits = store.search(&Query::new(vector, TOP))?;
            found.push(Vec::from_iter(hits.iter().map(|hit| hit.id.get() as u64)));
        }
        least_seconds = least_seconds.min(started.elapsed().as_secs_f64());
    }
    Ok(json!({ "query_seconds": least_seconds / queries.len() as f64, "found": found }))
}

fn read_vectors(mut source: impl Read) -> Result<Vec<Vec<f32>>> {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes)?;
    let rows = bytes.as_chunks().0.chunks_exact(DIMENSION);
    Ok(Vec::from_iter(rows.map(|row| {
        row.iter().copied().map(f32::from_le_bytes).collect()
    })))
}

/// None unless this is Linux.
fn status_bytes(name: &str) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(name))?;
    let kibibytes: u64 = line.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes * 1024)
}
