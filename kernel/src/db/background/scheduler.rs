//! Runs flushes and compactions, one of each at a time.
//!
//! Each kind of job has a slot and a background task. A caller that has to wait for a job takes the
//! slot and does the job itself when it is free. So the caller gets the error if there is one, and
//! never waits on work that has stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::demand::Demand;
use super::jobs::{self, Parts, Progress};
use super::{compaction, flush};
use crate::compaction::Goal;
use crate::db::commit::Upkeep;
use crate::db::context::Context;
use crate::db::feed::Retention;
use crate::db::health::Work;
use crate::db::panics;
use crate::db::signal::Signal;
use crate::db::space::Space;
use crate::db::version::{Edit, VersionSet};
use crate::env::Mutex;
use crate::error::{Error, Result};
use crate::ids::{SegmentId, Seq};

/// The wait after a failed job doubles from the first of these to the second.
const LEAST_BACKOFF: Duration = Duration::from_millis(10);
const MOST_BACKOFF: Duration = Duration::from_secs(5);
/// The most after a job that found no room, since writers wait for it.
const FULL_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JobKind {
    Flush,
    Compaction,
}

pub(crate) struct Scheduler {
    parts: Parts,
    state: Mutex<State>,
    /// Raised when there may be something new to do.
    has_work: Arc<Signal>,
    slot_is_free: Arc<Signal>,
}

#[derive(Default)]
struct State {
    /// By kind of job.
    is_slot_taken: [bool; 2],
    demand: Demand,
    /// How many compactions have ended well.
    compactions: u64,
    /// How often the tasks have been told to stop waiting after a failure.
    retries: u64,
}

/// The right to run a job of one kind.
struct Slot<'a> {
    scheduler: &'a Scheduler,
    kind: JobKind,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.scheduler.state.lock().is_slot_taken[self.kind as usize] = false;
        self.scheduler.slot_is_free.raise();
    }
}

impl Scheduler {
    /// `has_work` is the signal that `versions` and `retention` raise.
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        retention: &Arc<Retention>,
        space: &Arc<Space>,
        has_work: &Arc<Signal>,
    ) -> Arc<Scheduler> {
        Arc::new(Scheduler {
            parts: Parts {
                context: context.clone(),
                versions: versions.clone(),
                retention: retention.clone(),
                space: space.clone(),
            },
            state: Mutex::new(&context.env, "scheduler", State::default()),
            has_work: has_work.clone(),
            slot_is_free: context.health.signal("a slot for a job"),
        })
    }

    /// Returns once the segments hold every commit up to `seq`, which must be in a frozen memtable
    /// or in segments already.
    pub(crate) fn flush_through(&self, seq: Seq) -> Result<()> {
        let versions = &self.parts.versions;
        self.work_until(JobKind::Flush, |_| versions.current().flushed_seq() >= seq)
    }

    /// Merges the flushed commits up to `seq` into one cold run, and removes what that replaces.
    pub(crate) fn compact_through(&self, seq: Seq) -> Result<()> {
        let id = self.state.lock().demand.request(seq);
        let done = self.work_until(JobKind::Compaction, |state| !state.demand.is_pending(id));
        self.state.lock().demand.remove(id);
        done?;
        jobs::remove_unused_files(&self.parts)?;
        self.parts.space.settle();
        Ok(())
    }

    /// Does the flush and the removals that wait, and has a failed compaction tried again at once.
    pub(crate) fn retry_now(&self) -> Result<()> {
        self.parts.context.health.note(Work::Compaction, None);
        self.state.lock().retries += 1;
        self.has_work.raise();
        self.finish_flushing()
    }

    /// The body of a background task, which ends when the database closes. It calls `on_full` now
    /// and then for as long as room is short.
    pub(super) fn run(&self, kind: JobKind, on_full: impl Fn()) {
        let Parts { context, space, .. } = &self.parts;
        let mut backoff = Duration::ZERO;
        loop {
            let seen = self.has_work.count();
            let progress = self
                .take_slot(kind, |_| false, None)
                .and_then(|slot| slot.map_or(Ok(Progress::Done), |slot| self.step(&slot, false)));
            let is_full = match &progress {
                Err(halted @ Error::Halted { .. }) => halted.is_full(),
                _ => space.is_short(),
            };
            if is_full {
                on_full();
            }
            let must_poll = is_full || context.health.is_failing(Work::Reserve);
            match &progress {
                Ok(Progress::Worked) => {}
                Err(_) if context.health.check_open().is_err() => return,
                Ok(Progress::Done) | Err(Error::Halted { .. }) if !must_poll => {
                    self.has_work.wait(seen, None);
                }
                Ok(Progress::Done | Progress::HeldBack) | Err(Error::Halted { .. }) => {
                    let deadline = context.env.now() + context.options.poll_interval();
                    self.has_work.wait(seen, Some(deadline));
                }
                Err(error) => {
                    let most = if error.is_full() {
                        FULL_BACKOFF
                    } else {
                        MOST_BACKOFF
                    };
                    backoff = (backoff * 2).clamp(LEAST_BACKOFF, most);
                    let retries = self.state.lock().retries;
                    self.sleep_unless(backoff, || self.state.lock().retries != retries);
                    continue;
                }
            }
            backoff = Duration::ZERO;
        }
    }

    /// Waits for the jobs under way. The database must be closed, so that no more start.
    pub(super) fn wait_until_unused(&self) {
        assert!(self.parts.context.health.check_open().is_err());
        loop {
            let seen = self.slot_is_free.count();
            if !self.state.lock().is_slot_taken.contains(&true) {
                return;
            }
            self.slot_is_free.wait(seen, None);
        }
    }

    /// The last work of a closed database: a flush that was due, a checkpoint with the end of the
    /// log, and the removal of unused files. No slot may be taken.
    pub(super) fn finish(&self) -> Result<()> {
        let Parts {
            context, versions, ..
        } = &self.parts;
        assert!(!self.state.lock().is_slot_taken.contains(&true));
        context.health.check_not_halted()?;
        if versions.current().frozen().is_some() {
            context.env.mark("close.flushed");
            match flush::step(&self.parts) {
                // The log still has its commits.
                Err(error) if error.is_write_without_room() => {}
                other => drop(other?),
            }
        }
        if !versions.is_published() {
            jobs::publish(&self.parts, Edit::new(versions))?;
        }
        let removed = jobs::remove_unused_files(&self.parts);
        self.parts.space.settle();
        removed.map(drop)
    }

    /// Flushes, lets go of logs and removes files, until none of that is left to do.
    fn finish_flushing(&self) -> Result<()> {
        // One flush and one release are enough for all that was due at the start.
        for _ in 0..3 {
            let slot = self.take_slot(JobKind::Flush, |_| false, None)?;
            if slot.map(|slot| self.step(&slot, false)).transpose()? != Some(Progress::Worked) {
                break;
            }
        }
        Ok(())
    }

    /// Sees to it that jobs run until `is_done`, which enough of them must bring about.
    fn work_until(&self, kind: JobKind, is_done: impl Fn(&State) -> bool) -> Result<()> {
        while let Some(slot) = self.take_slot(kind, &is_done, None)? {
            self.step(&slot, false)?;
        }
        Ok(())
    }

    /// Waits for a slot, or returns `None` once `is_done` or at the deadline.
    fn take_slot(
        &self,
        kind: JobKind,
        is_done: impl Fn(&State) -> bool,
        deadline: Option<Duration>,
    ) -> Result<Option<Slot<'_>>> {
        let Context { env, health, .. } = &*self.parts.context;
        loop {
            let seen = self.slot_is_free.count();
            let mut state = self.state.lock();
            if is_done(&state) || deadline.is_some_and(|deadline| env.now() >= deadline) {
                return Ok(None);
            }
            health.check_not_halted()?;
            health.check_open()?;
            if !std::mem::replace(&mut state.is_slot_taken[kind as usize], true) {
                let scheduler = self;
                return Ok(Some(Slot { scheduler, kind }));
            }
            drop(state);
            self.slot_is_free.wait(seen, deadline);
        }
    }

    /// `wants_room` says that a writer is waiting for some.
    fn step(&self, slot: &Slot<'_>, wants_room: bool) -> Result<Progress> {
        panics::halting(&self.parts.context, slot.kind.name(), || match slot.kind {
            JobKind::Flush => flush::step(&self.parts),
            JobKind::Compaction => self.compact(wants_room || self.parts.space.is_short()),
        })
    }

    fn compact(&self, wants_room: bool) -> Result<Progress> {
        let context = &self.parts.context;
        let next_file = SegmentId(context.factory.next_file.load(Relaxed));
        let mut shape = self.parts.space.shape();
        let mut state = self.state.lock();
        let (goal, request) = state.demand.next_goal(next_file);
        let has_requests = state.demand.has_requests();
        drop(state);
        let goal = if wants_room && request.is_none() {
            Goal::Reclaim
        } else {
            goal
        };
        if has_requests && request.is_none() {
            // A full compaction passes over what the jobs between its own have written.
            shape.hot_bytes = 0;
        }

        let sleep = |time| self.sleep_unless(time, || false);
        let progress = compaction::step(&self.parts, goal, shape, &sleep)?;
        match request {
            // The job's inputs can be removed now, unless a reader has them.
            _ if progress == Progress::Worked => {
                self.state.lock().compactions += 1;
                self.has_work.raise();
            }
            Some(id) => self.state.lock().demand.remove(id),
            None => {}
        }
        // One goal with nothing to do says nothing of the other.
        Ok(if has_requests {
            Progress::Worked
        } else {
            progress
        })
    }

    /// Waits for the time to pass, for the database to close, or until `is_over`.
    fn sleep_unless(&self, time: Duration, is_over: impl Fn() -> bool) {
        let context = &self.parts.context;
        let deadline = context.env.now().saturating_add(time);
        loop {
            let seen = self.has_work.count();
            if context.health.check_open().is_err() || context.env.now() >= deadline || is_over() {
                return;
            }
            self.has_work.wait(seen, Some(deadline));
        }
    }
}

impl Upkeep for Scheduler {
    fn wait_for_flush(&self) -> Result<()> {
        let versions = &self.parts.versions;
        self.work_until(JobKind::Flush, |_| versions.current().frozen().is_none())
    }

    fn wait_for_level0(&self, limit: u64) -> Result<()> {
        let versions = &self.parts.versions;
        self.work_until(JobKind::Compaction, |_| versions.level0_segments() < limit)
    }

    fn reclaim(&self, deadline: Option<Duration>) -> Result<bool> {
        let before = self.state.lock().compactions;
        let has_worked = |state: &State| state.compactions != before;
        let has_logs = self.parts.retention.can_release();
        // A removal that fails is in the health, and a compaction may free room regardless.
        let _ = self.finish_flushing();
        if has_logs && !self.parts.retention.can_release() {
            return Ok(true);
        }
        let progress = match self.take_slot(JobKind::Compaction, has_worked, deadline)? {
            Some(slot) => self.step(&slot, true)?,
            None => Progress::Done,
        };
        let _ = jobs::remove_unused_files(&self.parts);
        Ok(progress == Progress::Worked || has_worked(&self.state.lock()))
    }

    fn set_idle(&self, idle: bool) {
        self.state.lock().demand.set_idle(idle);
        if idle {
            self.has_work.raise();
        }
    }
}

impl JobKind {
    fn name(self) -> &'static str {
        match self {
            JobKind::Flush => "flush",
            JobKind::Compaction => "compaction",
        }
    }
}
