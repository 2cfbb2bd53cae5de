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
use crate::db::commit::Upkeep;
use crate::db::context::Context;
use crate::db::feed::Retention;
use crate::db::panics;
use crate::db::signal::Signal;
use crate::db::version::{Edit, VersionSet};
use crate::env::Mutex;
use crate::error::{Error, Result};
use crate::ids::{SegmentId, Seq};

/// The wait after a failed job doubles from the first of these to the second.
const LEAST_BACKOFF: Duration = Duration::from_millis(10);
const MOST_BACKOFF: Duration = Duration::from_secs(5);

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
        has_work: &Arc<Signal>,
    ) -> Arc<Scheduler> {
        Arc::new(Scheduler {
            parts: Parts {
                context: context.clone(),
                versions: versions.clone(),
                retention: retention.clone(),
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
        let done = self.work_until(JobKind::Compaction, |demand| !demand.is_pending(id));
        self.state.lock().demand.remove(id);
        done?;
        // The flush task may be in the middle of removing some, and its slot waits for that.
        let _slot = self.take_slot(JobKind::Flush, |_| false)?;
        jobs::remove_unused_files(&self.parts).map(drop)
    }

    /// The body of a background task. It ends when the database halts or closes.
    pub(super) fn run(&self, kind: JobKind) {
        let context = &self.parts.context;
        let mut backoff = Duration::ZERO;
        loop {
            let seen = self.has_work.count();
            let Ok(Some(slot)) = self.take_slot(kind, |_| false) else {
                return;
            };
            let progress = self.step(&slot);
            drop(slot);
            match &progress {
                Ok(Progress::Worked) => {}
                Ok(Progress::Done) => self.has_work.wait(seen, None),
                Ok(Progress::HeldBack) => {
                    let deadline = context.env.now() + context.options.poll_interval();
                    self.has_work.wait(seen, Some(deadline));
                }
                Err(Error::Closed | Error::Halted { .. }) => return,
                Err(error) => {
                    context.health.failed_in_background(kind.name(), error);
                    backoff = (backoff * 2).clamp(LEAST_BACKOFF, MOST_BACKOFF);
                    self.sleep(backoff);
                }
            }
            if progress.is_ok() {
                backoff = Duration::ZERO;
            }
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
            flush::step(&self.parts)?;
        } else if !versions.is_published() {
            jobs::publish(&self.parts, Edit::new(&context.env))?;
        }
        jobs::remove_unused_files(&self.parts).map(drop)
    }

    /// Sees to it that jobs run until `is_done`, which enough of them must bring about.
    fn work_until(&self, kind: JobKind, is_done: impl Fn(&Demand) -> bool) -> Result<()> {
        while let Some(slot) = self.take_slot(kind, &is_done)? {
            self.step(&slot)?;
        }
        Ok(())
    }

    /// Waits for a slot, or returns `None` once `is_done`.
    fn take_slot(
        &self,
        kind: JobKind,
        is_done: impl Fn(&Demand) -> bool,
    ) -> Result<Option<Slot<'_>>> {
        let health = &self.parts.context.health;
        loop {
            let seen = self.slot_is_free.count();
            let mut state = self.state.lock();
            if is_done(&state.demand) {
                return Ok(None);
            }
            health.check_not_halted()?;
            health.check_open()?;
            if !std::mem::replace(&mut state.is_slot_taken[kind as usize], true) {
                let scheduler = self;
                return Ok(Some(Slot { scheduler, kind }));
            }
            drop(state);
            self.slot_is_free.wait(seen, None);
        }
    }

    fn step(&self, slot: &Slot<'_>) -> Result<Progress> {
        panics::halting(&self.parts.context, slot.kind.name(), || match slot.kind {
            JobKind::Flush => flush::step(&self.parts),
            JobKind::Compaction => self.compact(),
        })
    }

    fn compact(&self) -> Result<Progress> {
        let context = &self.parts.context;
        let next_file = SegmentId(context.factory.next_file.load(Relaxed));
        let mut shape = context.options.shape();
        let mut state = self.state.lock();
        let (goal, request) = state.demand.next_goal(next_file);
        let has_requests = state.demand.has_requests();
        drop(state);
        if has_requests && request.is_none() {
            // A full compaction passes over what the jobs between its own have written.
            shape.hot_bytes = 0;
        }

        let progress = compaction::step(&self.parts, goal, shape, &|time| self.sleep(time))?;
        match request {
            // The job's inputs can be removed now, unless a reader has them.
            _ if progress == Progress::Worked => self.has_work.raise(),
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

    /// Waits for the time to pass, or for the database to close.
    fn sleep(&self, time: Duration) {
        let context = &self.parts.context;
        let deadline = context.env.now().saturating_add(time);
        loop {
            let seen = self.has_work.count();
            if context.health.check_open().is_err() || context.env.now() >= deadline {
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
