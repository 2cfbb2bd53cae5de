//! The vector index: an HNSW graph that follows the committed vectors.
//!
//! It is derived data. It takes in only what has been committed, in the order of the serials, so a
//! write, a reopening, a crash and a refreshed reader all come down to the same catching up. One
//! task at a time changes it, a node at a time, and searches run in between.

mod beam;
mod codes;
mod connect;
mod graph;
mod saved;
mod updater;

use stormkeel::Db;
use stormkeel::env::{Mutex, RwLock, RwLockReadGuard};

pub(super) use codes::Probe;
pub(super) use graph::Graph;
pub(super) use saved::retirement_key;

use super::builder::Settings;
use super::format::Head;
use super::stats::Times;
use super::view::View;
use super::{IndexStats, Result, simd};
use crate::common::retry;
use updater::{Progress, Updater};

/// A node's place in memory.
pub(super) type Slot = u32;

/// How much an update does besides catching up. Each mode includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum UpdateMode {
    /// Nothing that writes.
    CatchUp,
    /// A share of the sweeping, and a save if one is due.
    Routine,
    /// A save.
    Save,
    /// A whole sweep.
    Thorough,
}

pub(super) struct Index {
    db: Db,
    settings: Settings,
    state: RwLock<State>,
    /// Held by the one task that may change the state.
    progress: Mutex<Progress>,
    pub times: Times,
}

pub(super) struct State {
    /// None until it is loaded.
    graph: Option<Graph>,
    /// Every vector that was deleted or replaced up to this serial is marked as deleted.
    retired_through: u64,
    /// On a read-only database, who wrote the history that the graph follows. That history may
    /// lose its end in a crash, and then another writer gives out the same serials again.
    writer: Option<u64>,
}

impl State {
    /// The graph, if it holds the beginning of the history that has led to `head`.
    pub fn graph_for(&self, head: &Head) -> Option<&Graph> {
        let is_same_history = self.retired_through <= head.serial
            && self.writer.is_none_or(|writer| writer == head.writer);
        let graph = self.graph.as_ref();
        graph.filter(|graph| is_same_history && graph.fits(head))
    }

    pub fn is_current(&self, head: &Head) -> bool {
        let has_all = |graph: &Graph| graph.added_through.min(self.retired_through) == head.serial;
        head.dimension.is_none() || self.graph_for(head).is_some_and(has_all)
    }

    fn graph(&self) -> &Graph {
        self.graph.as_ref().expect("an update begins with a load")
    }

    fn graph_mut(&mut self) -> &mut Graph {
        self.graph.as_mut().expect("an update begins with a load")
    }
}

impl Index {
    pub fn new(db: &Db, settings: Settings) -> Index {
        let state = State {
            graph: None,
            retired_through: 0,
            writer: None,
        };
        Index {
            db: db.clone(),
            settings,
            state: RwLock::new(db.env(), "memory.index", state),
            progress: Mutex::new(db.env(), "memory.upkeep", Progress::default()),
            times: Times::default(),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// Catches up with the state that `view` returns. `view` is called with the update lock held,
    /// so that the state is never older than the index.
    pub fn update(&self, mode: UpdateMode, view: impl Fn() -> Result<Option<View>>) -> Result<()> {
        let mut progress = self.progress.lock();
        retry::on_conflict(self.db.env(), "memory.saved_by_another", || {
            let Some(view) = view()? else {
                return Ok(());
            };
            let updater = Updater {
                index: self,
                progress: &mut progress,
                view,
                mode,
            };
            updater.run()
        })
    }

    pub fn stats(&self) -> IndexStats {
        let progress = self.progress.lock();
        let state = self.read();
        let of_graph = |figure: fn(&Graph) -> usize| state.graph.as_ref().map_or(0, figure) as u64;
        IndexStats {
            nodes: of_graph(Graph::len),
            deleted_nodes: of_graph(|graph| graph.len() - graph.live()),
            bytes: of_graph(Graph::bytes),
            unsaved_changes: progress.unsaved_changes,
            inserted: progress.inserted,
            was_rebuilt: progress.was_rebuilt,
            simd: simd::fastest_dot().0,
            load_time: self.times.load.total(),
            update_time: self.times.update.total(),
            save_time: self.times.save.total(),
            search_time: self.times.search.total(),
        }
    }
}
