//! Everything that a read looks through, at one moment.
//!
//! A reader takes the tree first and its sequence number second. The tree then holds every version
//! that the reader needs, and keeps the files of its segments from being removed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::core::Core;
use super::keys::{self, Prefix};
use crate::bytes::Bytes;
use crate::entry::{Cursor, Entry, Found};
use crate::error::Result;
use crate::ids::Seq;
use crate::key_prefix::precedes;
use crate::levels::{self, Levels};
use crate::memtable::{Memtable, MemtableCursor};
use crate::merge::Merge;
use crate::range_deletes::RangeDeletes;
use crate::segment::{Lookup, RunCursor};

#[derive(Clone)]
pub(super) struct Tree {
    pub active: Arc<Memtable>,
    pub frozen: Option<Arc<Memtable>>,
    pub levels: Arc<Levels>,
    /// The last commit that readers may see. The memtable may hold part of a later one.
    visible: Arc<AtomicU64>,
}

impl Tree {
    pub(super) fn new(active: Arc<Memtable>, levels: Arc<Levels>, visible: Seq) -> Tree {
        Tree {
            active,
            frozen: None,
            levels,
            visible: Arc::new(AtomicU64::new(visible.0)),
        }
    }

    #[inline]
    pub(super) fn visible(&self) -> Seq {
        Seq(self.visible.load(Ordering::Acquire))
    }

    /// The counter behind [`visible`](Self::visible), which this tree's successors share.
    pub(super) fn visible_counter(&self) -> Arc<AtomicU64> {
        self.visible.clone()
    }

    /// Newest first.
    pub(super) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.active).chain(&self.frozen)
    }

    pub(super) fn get(&self, key: &[u8], at: Seq) -> Result<Option<Bytes>> {
        let Some(Found {
            seq,
            value: Some(value),
        }) = self.newest(key, Seq::ZERO, at)?
        else {
            return Ok(None);
        };
        let deleted =
            self.find_in_range_deletes(|deletes| deletes.covering(key, seq, at).map(drop));
        Ok(deleted.is_none().then_some(value))
    }

    /// The newest put or delete of `key` up to `at`. It may miss one that is no newer than `above`.
    #[inline]
    pub(super) fn newest(&self, key: &[u8], above: Seq, at: Seq) -> Result<Option<Found>> {
        if let Some(found) = self.memtables().find_map(|memtable| memtable.get(key, at)) {
            return Ok(Some(found));
        }
        let lookup = Lookup::new(key);
        for segment in self
            .levels
            .runs()
            .iter()
            .filter_map(|run| levels::segment_for(run, key))
        {
            if segment.meta().max_seq > above
                && let Some(found) = segment.get(&lookup, at)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Asks each set of range deletes that has any, the newest first.
    #[inline]
    pub(super) fn find_in_range_deletes<T>(
        &self,
        find: impl Fn(&RangeDeletes) -> Option<T>,
    ) -> Option<T> {
        let flushed = &self.levels.range_deletes;
        self.memtables()
            .find_map(|memtable| memtable.with_range_deletes(&find).flatten())
            .or_else(|| {
                if flushed.is_empty() {
                    None
                } else {
                    find(flushed)
                }
            })
    }

    /// Every entry newer than `above` with a key in `start..end`, and perhaps others.
    pub(super) fn cursor(&self, start: &[u8], end: &[u8], above: Seq) -> Merge<Source> {
        let mut sources = Vec::with_capacity(2 + self.levels.runs().len());
        for memtable in self
            .memtables()
            .filter(|memtable| memtable.max_seq() > above)
        {
            sources.push(Source::Memtable(MemtableCursor::new(memtable.clone())));
        }
        for (run, &max_seq) in self.levels.runs().iter().zip(self.levels.run_max_seqs()) {
            let first = run.partition_point(|segment| precedes(&segment.meta().last_key, start));
            let overlaps = run
                .get(first)
                .is_some_and(|segment| precedes(&segment.meta().first_key, end));
            if overlaps && max_seq > above {
                sources.push(Source::Run(RunCursor::new(run.clone(), true), max_seq));
            }
        }
        Merge::new(sources)
    }
}

impl Core {
    /// Reads from `tree` as of `at`, or as of now.
    #[inline]
    pub(super) fn get(
        &self,
        tree: &Tree,
        at: Option<Seq>,
        prefix: Prefix,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        keys::check_key(key)?;
        self.check_open()?;
        self.env.preempt("get");
        let at = at.unwrap_or_else(|| tree.visible());
        prefix
            .with_key(key, |key| tree.get(key, at))
            .map_err(|error| self.explain(error))
    }
}

#[allow(
    clippy::large_enum_variant,
    reason = "a box would cost each scan an allocation"
)]
pub(super) enum Source {
    Memtable(MemtableCursor),
    /// With the run's highest sequence number.
    Run(RunCursor, Seq),
}

impl Source {
    /// Whether it is known to hold nothing from `seq` on.
    pub(super) fn is_older_than(&self, seq: Seq) -> bool {
        matches!(self, Source::Run(_, max_seq) if *max_seq < seq)
    }
}

macro_rules! each_source {
    ($source:expr, $cursor:ident => $call:expr) => {
        match $source {
            Source::Memtable($cursor) => $call,
            Source::Run($cursor, _) => $call,
        }
    };
}

impl Cursor for Source {
    fn seek(&mut self, key: &[u8]) -> Result<()> {
        each_source!(self, cursor => cursor.seek(key))
    }

    fn seek_before(&mut self, key: &[u8]) -> Result<()> {
        each_source!(self, cursor => cursor.seek_before(key))
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        each_source!(self, cursor => cursor.next())
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        each_source!(self, cursor => cursor.prev())
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        each_source!(self, cursor => cursor.entry())
    }
}
