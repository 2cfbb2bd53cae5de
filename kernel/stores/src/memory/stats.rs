//! Sizes and times.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use stormkeel::env::Env;

use super::format::Head;
use super::index::UpdateMode;
use super::{MemoryStore, Metric, Result};

/// The figures of a store, from [`MemoryStore::stats`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// How many entries there are.
    pub entries: u64,
    /// How many of them have an embedding.
    pub embeddings: u64,
    /// How many edges there are.
    pub edges: u64,
    /// The vector index of this handle.
    pub index: IndexStats,
    /// The whole database.
    pub kernel: stormkeel::Stats,
}

/// The figures of a vector index. Times and totals are since the store was opened, and add up over
/// all threads.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct IndexStats {
    /// How many nodes it has, the deleted ones included.
    pub nodes: u64,
    /// How many are deleted, and still serve as ways to others.
    pub deleted_nodes: u64,
    /// About how much memory it takes.
    pub bytes: u64,
    /// How many changes it has had since it was saved or loaded.
    pub unsaved_changes: u64,
    /// How many vectors it has taken in, for writes or to catch up.
    pub inserted: u64,
    /// Whether a saved index made no sense, so that it was built anew from the vectors.
    pub was_rebuilt: bool,
    /// The instructions that compare its codes: `avx512-vnni`, `avx2` or `portable`.
    pub simd: &'static str,
    /// Time spent loading it.
    pub load_time: Duration,
    /// Time spent inserting nodes, and removing deleted ones.
    pub update_time: Duration,
    /// Time spent saving it.
    pub save_time: Duration,
    /// Time spent in searches, re-ranking included.
    pub search_time: Duration,
}

impl MemoryStore {
    /// How embeddings are compared.
    pub fn metric(&self) -> Result<Metric> {
        Ok(self.head()?.metric)
    }

    /// How many numbers an embedding has, once that is fixed.
    pub fn dimension(&self) -> Result<Option<usize>> {
        Ok(self.head()?.dimension)
    }

    /// The figures of the store and its database. It loads the index if nothing has yet.
    pub fn stats(&self) -> Result<Stats> {
        self.0.update_index(UpdateMode::CatchUp)?;
        let head = self.head()?;
        Ok(Stats {
            entries: head.entries,
            embeddings: head.embeddings,
            edges: head.edges,
            index: self.0.index.stats(),
            kernel: self.db().stats()?,
        })
    }

    fn head(&self) -> Result<Head> {
        let stored = self.view()?.map(|view| view.head);
        Ok(stored.unwrap_or_else(|| self.0.settings.new_head()))
    }
}

#[derive(Default)]
pub(super) struct Times {
    pub load: Stopwatch,
    pub update: Stopwatch,
    pub save: Stopwatch,
    pub search: Stopwatch,
}

/// A total of nanoseconds.
#[derive(Default)]
pub(super) struct Stopwatch(AtomicU64);

/// Adds its lifetime to a stopwatch.
pub(super) struct Timer<'a> {
    total: &'a AtomicU64,
    env: &'a Env,
    started: Duration,
}

impl Stopwatch {
    pub fn start<'a>(&'a self, env: &'a Env) -> Timer<'a> {
        Timer {
            total: &self.0,
            env,
            started: env.now(),
        }
    }

    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.0.load(Ordering::Relaxed))
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        let spent = (self.env.now() - self.started).as_nanos() as u64;
        self.total.fetch_add(spent, Ordering::Relaxed);
    }
}
