//! One round of work on the index: load, retire, sweep, add, save.
//!
//! The graph is sound between any two steps, so a round may fail or be saved anywhere.

use stormkeel::typed::encode_value;
use stormkeel::{Bytes, Durability};

use super::saved::{self, HEADER_KEY, Header, RETIREMENT, retirement_key};
use super::{Graph, Index, Slot, UpdateMode};
use crate::memory::format::{Vector, whole};
use crate::memory::view::View;
use crate::memory::{Error, Result};

/// A sweep begins once one node in this many is deleted.
const SWEEP_ODDS: usize = 5;

/// How many nodes a write repairs for each vector that it stores or retires. A sweep then ends
/// before another tenth of the nodes is deleted.
const REPAIRS_PER_CHANGE: u64 = 8;

/// By default a save is due after this many changes, or one for each so many nodes.
const LEAST_CHANGES_PER_SAVE: u64 = 1000;
const NODES_PER_UNSAVED_CHANGE: u64 = 50;

/// Saves within a long round are this much rarer, since each rewrites many of the same links.
const LONG_ROUND_FACTOR: u64 = 16;

/// What one round leaves to the next.
#[derive(Default)]
pub(super) struct Progress {
    /// The header that was loaded or saved last, as it is stored.
    header: Option<Bytes>,
    saved_through: u64,
    /// Whether the stored nodes are of no use, and must go with the next save.
    must_wipe: bool,
    has_retirements: bool,
    /// The next node that the sweep looks at.
    sweep: Option<Slot>,
    pub unsaved_changes: u64,
    pub inserted: u64,
    pub was_rebuilt: bool,
}

pub(super) struct Updater<'a> {
    pub index: &'a Index,
    pub progress: &'a mut Progress,
    pub view: View,
    pub mode: UpdateMode,
}

impl Updater<'_> {
    /// Gives the kernel's `Conflict` if another handle has saved meanwhile.
    pub fn run(mut self) -> Result<()> {
        let Some(dimension) = self.view.head.dimension else {
            return Ok(());
        };
        let header = self
            .view
            .snapshot
            .get(&self.view.keyspaces.index, HEADER_KEY)?;
        let is_usable = self.index.read().graph_for(&self.view.head).is_some();
        if !is_usable || header != self.progress.header {
            self.load(dimension, header)?;
        }
        let added_through = self.index.read().graph().added_through;
        assert!(
            added_through <= self.view.head.serial,
            "the index is never ahead of the vectors"
        );
        let changes = self.view.head.serial - added_through;
        self.retire()?;
        // Sweep first, or each insert would have to search through the deleted nodes.
        self.sweep(changes.saturating_mul(REPAIRS_PER_CHANGE))?;
        self.add()?;
        match self.mode {
            UpdateMode::CatchUp => Ok(()),
            UpdateMode::Routine => self.save_after(self.changes_per_save()),
            UpdateMode::Save | UpdateMode::Thorough => self.save_after(1),
        }
    }

    fn mark(&self, name: &'static str) {
        self.index.db.env().mark(name);
    }

    fn load(&mut self, dimension: usize, stored: Option<Bytes>) -> Result<()> {
        let (index, head) = (self.index, &self.view.head);
        let _timer = index.times.load.start(index.db.env());
        let mut graph = Graph::new(head, dimension);
        let (header, must_wipe) = match saved::read(&mut graph, &self.view, stored.as_deref()) {
            Ok(header) => (header, false),
            Err(Error::Damaged { reason }) => {
                tracing::warn!(reason, "building the memory store's index anew");
                graph = Graph::new(head, dimension);
                (Header::default(), true)
            }
            Err(error) => return Err(error),
        };
        if header.nodes > 0 {
            self.mark("memory.index_loaded");
            if header.added_through < head.serial {
                self.mark("memory.index_caught_up");
            }
        }
        *self.progress = Progress {
            header: stored,
            saved_through: header.added_through,
            must_wipe,
            unsaved_changes: must_wipe.into(),
            inserted: self.progress.inserted,
            was_rebuilt: self.progress.was_rebuilt || must_wipe,
            ..Progress::default()
        };
        let mut state = index.state.write();
        state.graph = Some(graph);
        state.retired_through = header.retired_through;
        state.writer = index.db.is_read_only().then_some(head.writer);
        Ok(())
    }

    fn retire(&mut self) -> Result<()> {
        let (index, view) = (self.index, &self.view);
        let _timer = index.times.update.start(index.db.env());
        let first = retirement_key(index.read().retired_through + 1);
        let last = retirement_key(u64::MAX);
        let mut serials = Vec::new();
        for note in view.snapshot.range(&view.keyspaces.index, first..=last) {
            serials.push(u64::from_be_bytes(whole(&note?.1)?));
        }
        self.progress.has_retirements |= !serials.is_empty();
        self.progress.unsaved_changes += serials.len() as u64;

        let mut state = index.state.write();
        let graph = state.graph_mut();
        for serial in serials {
            // A vector that was gone before the graph came to it has no node.
            if let Some(slot) = graph.slot_of(serial) {
                graph.delete(slot);
            }
        }
        state.retired_through = view.head.serial;
        Ok(())
    }

    /// Gives up to `budget` nodes new links in place of those to deleted nodes. Once all have them,
    /// it removes the deleted nodes.
    fn sweep(&mut self, mut budget: u64) -> Result<()> {
        let index = self.index;
        let state = index.read();
        let (nodes, live) = (state.graph().len(), state.graph().live());
        drop(state);
        if !self.begin_sweep(nodes, live) {
            return Ok(());
        }
        // Each load starts the sweep over, so short-lived handles might never end one.
        if self.mode == UpdateMode::Thorough || live <= nodes / 2 {
            budget = u64::MAX;
        }
        let width = index.settings.ef_construction.div_ceil(2);
        while let Some(next) = self.progress.sweep {
            if budget == 0 {
                self.mark("memory.sweep_paused");
                return Ok(());
            }
            let timer = index.times.update.start(index.db.env());
            let state = index.read();
            let graph = state.graph();
            let mut rest = next..graph.len() as Slot;
            let broken = rest.find_map(|slot| Some((slot, graph.plan_repair(slot, width)?)));
            let Some((slot, plan)) = broken else {
                let purged = graph.purged();
                drop(state);
                index.state.write().graph = Some(purged);
                self.progress.sweep = None;
                self.progress.unsaved_changes += 1;
                self.mark("memory.swept");
                break;
            };
            drop(state);
            index.state.write().graph_mut().connect(slot, &plan);
            drop(timer);
            self.progress.sweep = Some(slot + 1);
            budget -= 1;
            self.count_change()?;
        }
        Ok(())
    }

    /// Returns whether this round has sweeping to do.
    fn begin_sweep(&mut self, nodes: usize, live: usize) -> bool {
        let is_due = match self.mode {
            _ if live == nodes => false,
            // With no live node there is nothing to repair, and new nodes would find nothing to link to.
            _ if live == 0 => true,
            UpdateMode::CatchUp => return false,
            UpdateMode::Thorough => true,
            _ if self.progress.sweep.is_some() => return true,
            UpdateMode::Routine | UpdateMode::Save => (nodes - live) * SWEEP_ODDS >= nodes,
        };
        if is_due {
            self.index.state.write().graph_mut().mark_for_sweep();
            self.progress.sweep = Some(0);
        }
        is_due
    }

    fn add(&mut self) -> Result<()> {
        let view = self.view.clone();
        let after = self.index.read().graph().added_through;
        view.vectors_after(after, |serial, vector| {
            self.insert(serial, &vector);
            self.count_change()
        })?;
        self.index.state.write().graph_mut().added_through = view.head.serial;
        Ok(())
    }

    fn insert(&mut self, serial: u64, vector: &Vector<'_>) {
        let index = self.index;
        let _timer = index.times.update.start(index.db.env());
        let state = index.read();
        let code = state.graph().encode(&vector.to_vec());
        let width = index.settings.ef_construction;
        let plan = state.graph().plan_new(serial, code.probe(), width);
        drop(state);

        let mut state = index.state.write();
        let graph = state.graph_mut();
        let slot = graph.push(serial, vector.tags, code.probe());
        graph.connect(slot, &plan);
        graph.added_through = serial;
        self.progress.inserted += 1;
    }

    fn count_change(&mut self) -> Result<()> {
        self.progress.unsaved_changes += 1;
        if self.mode == UpdateMode::CatchUp {
            return Ok(());
        }
        self.save_after(self.changes_per_save().saturating_mul(LONG_ROUND_FACTOR))
    }

    fn changes_per_save(&self) -> u64 {
        let by_size = self.view.head.embeddings / NODES_PER_UNSAVED_CHANGE;
        let default = by_size.max(LEAST_CHANGES_PER_SAVE);
        self.index.settings.save_every.unwrap_or(default)
    }

    fn save_after(&mut self, changes: u64) -> Result<()> {
        if self.progress.unsaved_changes < changes {
            return Ok(());
        }
        assert!(
            self.mode != UpdateMode::CatchUp,
            "catching up writes nothing"
        );
        let (index, progress) = (self.index, &mut *self.progress);
        let (env, keyspace) = (index.db.env(), &self.view.keyspaces.index);
        let _timer = index.times.save.start(env);
        let mut transaction = index.db.transaction();
        if transaction.get(keyspace, HEADER_KEY)? != progress.header {
            return Err(stormkeel::Error::Conflict.into());
        }
        if progress.must_wipe {
            saved::wipe(&mut transaction, keyspace);
        }

        let state = index.read();
        let graph = state.graph();
        saved::write(graph, progress.saved_through, &mut transaction, keyspace)?;
        let header = Header {
            stamp: env.random_u64(),
            added_through: graph.added_through,
            retired_through: state.retired_through,
            nodes: graph.len() as u64,
        };
        drop(state);
        assert!(
            header.added_through >= progress.saved_through,
            "saves never go back"
        );
        assert_eq!(
            header.retired_through, self.view.head.serial,
            "deletions are applied before a save"
        );
        if progress.has_retirements {
            let past = retirement_key(header.retired_through + 1);
            transaction.delete_range(keyspace, &[RETIREMENT][..]..&past[..]);
        }
        let bytes = encode_value(&header)?;
        transaction.put(keyspace, HEADER_KEY, &bytes);
        // A save that a crash loses is made up for by catching up, so it needs no sync.
        transaction.set_durability(Durability::Buffered);
        transaction.commit()?;

        index.state.write().graph_mut().changed.clear();
        progress.header = Some(Bytes::from(&bytes[..]));
        progress.saved_through = header.added_through;
        (progress.must_wipe, progress.has_retirements) = (false, false);
        progress.unsaved_changes = 0;
        env.mark("memory.index_saved");
        Ok(())
    }
}
