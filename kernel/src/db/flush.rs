//! Writes the frozen memtable out as a segment of level 0.

use super::core::{Core, Frozen};
use super::publish::{Edit, Flushed};
use super::upkeep::{Chore, Progress};
use crate::checkpoint::NewFiles;
use crate::compaction::{Output, Sieve};
use crate::entry::{Cursor, Entry, Kind};
use crate::error::Result;
use crate::ids::Seq;
use crate::levels::{Change, Levels};
use crate::memtable::MemtableCursor;
use crate::range_deletes::RangeDeletes;

impl Core {
    /// Flushes every commit so far, and returns the last.
    pub(super) fn checkpoint(&self) -> Result<Seq> {
        self.check_writable()?;
        let seq = self.with_leader(|leader| leader.swap(self))?;
        self.work_until(Chore::Flush, |state| state.flushed_seq >= seq)?;
        Ok(seq)
    }

    /// Flushes, or else lets go of files. The caller has the turn.
    pub(super) fn flush_step(&self) -> Result<Progress> {
        let state = self.state.lock();
        let frozen = state.frozen.clone();
        let levels = frozen.as_ref().map(|_| state.levels.clone());
        let can_release = self.logs_to_release(&state, state.replay_from) > 0;
        drop(state);

        let done = match frozen.zip(levels) {
            Some((frozen, levels)) => self
                .metrics
                .time(&self.metrics.flush_ns, || self.flush(frozen, &levels)),
            None if can_release => self.publish(Edit::new(&self.env)),
            None => return self.remove_unused_files(),
        };
        done.map_err(|error| self.failed(error))?;
        Ok(Progress::Worked)
    }

    fn flush(&self, frozen: Frozen, levels: &Levels) -> Result<()> {
        let _span = tracing::info_span!("flush", through = frozen.last_seq.0).entered();
        let mut new_files = NewFiles::new(&self.env);
        let snapshots = self.snapshots.list();
        let swept = frozen
            .last_seq
            .min(snapshots.first().copied().unwrap_or(Seq::MAX));
        let range_deletes = frozen
            .memtable
            .with_range_deletes(RangeDeletes::clone)
            .unwrap_or_default();

        let mut sieve = Sieve::new(&snapshots, &range_deletes, levels.runs());
        let mut output = Output::new(&self.workshop, &mut new_files, 0, false, swept);
        let mut input = MemtableCursor::new(frozen.memtable.clone());
        input.seek(&[])?;
        while let Some(entry) = input.entry() {
            if sieve.keeps(&entry) {
                output.add(entry)?;
            }
            input.next()?;
        }
        let mut change = Change {
            added: output.finish()?,
            ..Change::default()
        };

        if !range_deletes.is_empty() {
            self.env.mark("flush.range_deletes");
            let mut output = Output::new(&self.workshop, &mut new_files, 0, false, swept);
            let mut all: Vec<_> = levels
                .range_deletes
                .iter()
                .chain(range_deletes.iter())
                .collect();
            all.sort_by(|a, b| a.start.cmp(&b.start).then(b.seq.cmp(&a.seq)));
            for delete in all {
                let (key, value) = (&*delete.start, &*delete.end);
                output.add(Entry {
                    key,
                    seq: delete.seq,
                    kind: Kind::DeleteRange,
                    value,
                })?;
            }
            change.range_deletes = output
                .finish()?
                .pop()
                .map(|file| (range_deletes, file.segment));
        }

        let bytes = change
            .added
            .iter()
            .map(|placed| placed.meta().file_bytes)
            .sum();
        let (spare, _) = self.workshop.create_log(&mut new_files)?;
        let flushed = Some(Flushed {
            last_seq: frozen.last_seq,
            log_end: frozen.log_end,
            spare,
        });
        self.metrics.flushes.add(1);
        self.metrics.flushed_bytes.add(bytes);
        self.publish(Edit {
            change,
            flushed,
            new_files,
        })?;
        self.env.mark("flush.done");
        Ok(())
    }
}
