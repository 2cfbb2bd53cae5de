//! Picks a compaction, runs it and publishes it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::core::Core;
use super::publish::Edit;
use super::upkeep::{Chore, Progress};
use crate::checkpoint::NewFiles;
use crate::compaction::{self, Goal, Job, Picker, Reach};
use crate::error::{Error, Result};
use crate::ids::{SegmentId, Seq};
use crate::levels::Placed;
use crate::range_deletes::RangeDelete;

impl Core {
    pub(super) fn compact_all(&self) -> Result<()> {
        let seq = self.checkpoint()?;
        self.state.lock().turns.full_compactions += 1;
        let done = self.sink_through(seq);
        self.state.lock().turns.full_compactions -= 1;
        done
    }

    fn sink_through(&self, seq: Seq) -> Result<()> {
        let mut goal = None;
        while let Some(_turn) = self.take_turn(Chore::Compact, |_| false)? {
            let first_new = SegmentId(self.workshop.next_file.load(Ordering::Relaxed));
            if self.compact_step(*goal.get_or_insert(Goal::Full { seq, first_new }))?
                != Progress::Worked
            {
                return self.remove_unused_files().map(drop);
            }
        }
        Ok(())
    }

    /// Runs one job, if there is one. The caller has the turn.
    pub(super) fn compact_step(&self, goal: Goal) -> Result<Progress> {
        let state = self.state.lock();
        let (levels, flushed_seq) = (state.levels.clone(), state.flushed_seq);
        let mut shape = self.options.shape();
        if state.turns.full_compactions > 0 {
            // A full compaction passes over what the jobs between its own have written.
            shape.hot_bytes = 0;
        }
        drop(state);
        let snapshots = self.snapshots.list();

        // A segment that cannot be read gives no estimate. Whoever needs its bytes gets the error.
        let unread = std::cell::Cell::new(false);
        let covered_bytes = |placed: &Placed, delete: &RangeDelete| {
            let estimate = placed.segment.bytes_between(&delete.start, &delete.end);
            estimate.inspect_err(|_| unread.set(true)).unwrap_or(0)
        };
        let picker = Picker {
            levels: &levels,
            shape,
            goal,
            oldest_snapshot: snapshots.first().copied().unwrap_or(Seq::MAX),
            covered_bytes: &covered_bytes,
        };
        let Some(job) = picker.pick() else {
            let held_back = !snapshots.is_empty() || unread.get();
            return Ok(if held_back {
                Progress::HeldBack
            } else {
                Progress::Done
            });
        };

        let reach = Reach {
            levels: &levels,
            flushed_seq,
            snapshots: &snapshots,
        };
        let done = self
            .metrics
            .time(&self.metrics.compaction_ns, || self.compact(&job, &reach));
        done.map_err(|error| self.failed(error))?;

        // The inputs can go now, unless a reader has them.
        drop((job, levels));
        self.wake_upkeep(&mut self.state.lock());
        Ok(Progress::Worked)
    }

    fn compact(&self, job: &Job, reach: &Reach<'_>) -> Result<()> {
        let _span = tracing::info_span!("compaction").entered();
        let mut new_files = NewFiles::new(&self.env);
        let started = self.env.now();
        let mut read_bytes = 0;
        let mut pace = |bytes: u64| {
            read_bytes += bytes;
            if let Some(rate) = self.options.compaction_bytes_per_second {
                let allowed = Duration::from_secs_f64(read_bytes as f64 / rate as f64);
                self.rest(Some(allowed.saturating_sub(self.env.now() - started)), None);
            }
            if self.state.lock().turns.closing {
                self.env.mark("compaction.given_up");
                return Err(Error::Closed);
            }
            self.check_not_halted()
        };
        let change = compaction::rewrite(&self.workshop, job, reach, &mut new_files, &mut pace)?;

        let written = change
            .added
            .iter()
            .filter(|_| matches!(job, Job::Merge { .. }));
        let bytes = written.map(|placed| placed.meta().file_bytes).sum();
        self.metrics.compactions.add(1);
        self.metrics.compacted_bytes.add(bytes);
        self.publish(Edit {
            change,
            flushed: None,
            new_files,
        })
    }
}
