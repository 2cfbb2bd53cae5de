//! Walks a memtable's puts and deletes.
//!
//! The cursor takes a run of records under the lock and reads them without it. It finds the next
//! run by searching from the last record, so splits in between do not matter.

use std::sync::Arc;

use super::Memtable;
use super::arena::Record;
use super::node::Target;
use crate::entry::{Cursor, Entry};
use crate::error::Result;
use crate::ids::Seq;

/// Most seeks read a few entries, and one that goes on is likely to be a scan.
const FIRST_RUN_RECORDS: usize = 16;
const LATER_RUN_RECORDS: usize = 512;

/// How many records past the current one are being loaded, and how much of each.
const PREFETCH_RECORDS: usize = 16;
const PREFETCH_LINES: usize = 3;

/// Yields every version. Entries inserted after a seek may or may not show.
pub(crate) struct MemtableCursor {
    /// Keeps the records of `run` alive.
    memtable: Arc<Memtable>,
    /// In the order of travel.
    run: Vec<Record>,
    position: usize,
}

impl MemtableCursor {
    pub(crate) fn new(memtable: Arc<Memtable>) -> MemtableCursor {
        MemtableCursor {
            memtable,
            run: Vec::new(),
            position: 0,
        }
    }

    fn load(&mut self, target: &Target, backward: bool, limit: usize) {
        self.run.clear();
        self.position = 0;
        if self.memtable.is_empty() {
            return;
        }
        self.run.reserve(limit);
        self.memtable.with_tree(|tree| {
            if backward {
                tree.collect_before(target, limit, &mut self.run);
            } else {
                tree.collect_after(target, limit, &mut self.run);
            }
        });
        for record in self.run.iter().take(PREFETCH_RECORDS + 1) {
            record.prefetch(PREFETCH_LINES);
        }
    }

    #[inline]
    fn step(&mut self, backward: bool) {
        self.position += 1;
        if let Some(ahead) = self.run.get(self.position + PREFETCH_RECORDS) {
            ahead.prefetch(PREFETCH_LINES);
        } else if self.position == self.run.len() {
            self.load_next_run(backward);
        }
    }

    #[cold]
    fn load_next_run(&mut self, backward: bool) {
        let last = self.run[self.position - 1];
        self.load(&Target::of(&last), backward, LATER_RUN_RECORDS);
        // Going forward, the run starts with the record that it was found by.
        if !backward {
            debug_assert_eq!(self.run[0].entry().seq, last.entry().seq);
            self.position = 1;
        }
    }
}

impl Cursor for MemtableCursor {
    fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.load(&Target::new(key, Seq::MAX), false, FIRST_RUN_RECORDS);
        Ok(())
    }

    fn seek_before(&mut self, key: &[u8]) -> Result<()> {
        self.load(&Target::new(key, Seq::MAX), true, FIRST_RUN_RECORDS);
        Ok(())
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        self.step(false);
        Ok(())
    }

    #[inline]
    fn prev(&mut self) -> Result<()> {
        self.step(true);
        Ok(())
    }

    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        self.run.get(self.position).map(Record::entry)
    }
}
