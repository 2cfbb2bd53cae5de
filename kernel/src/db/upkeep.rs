//! Runs flushes and compactions, one of each at a time.
//!
//! Each chore has a background task. Any task that has to wait for a chore does it itself when
//! nobody else is, so it gets the error if there is one, and never waits on work that has stopped.

use std::time::Duration;

use super::core::{Core, State};
use super::policy;
use crate::compaction::Goal;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Chore {
    Flush,
    Compact,
}

/// How one step of a chore went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Worked,
    /// Nothing to do until something changes.
    Done,
    /// Nothing to do while readers hold what they do, and they do not say when they let go.
    HeldBack,
}

#[derive(Default)]
pub(super) struct Turns {
    taken: [bool; 2],
    /// Counts the changes that may give upkeep something to do.
    events: u64,
    pub idle: bool,
    /// How many calls of `compact` are under way.
    pub full_compactions: usize,
    pub closing: bool,
}

/// The right to do a chore.
pub(super) struct Turn<'a> {
    core: &'a Core,
    chore: Chore,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.core.state.lock().turns.taken[self.chore as usize] = false;
        self.core.changed.notify_all();
    }
}

impl Core {
    pub(super) fn wake_upkeep(&self, state: &mut State) {
        state.turns.events += 1;
        self.changed.notify_all();
    }

    pub(super) fn set_idle(&self, idle: bool) {
        let mut state = self.state.lock();
        state.turns.idle = idle;
        if idle {
            self.wake_upkeep(&mut state);
        }
    }

    pub(super) fn can_swap_at_once(&self) -> bool {
        let state = self.state.lock();
        state.frozen.is_none() && state.levels.level(0).len() < policy::level0_limit(&self.options)
    }

    /// Counts the time in `wait` as a stall of the writers.
    pub(super) fn stall<T>(&self, wait: impl FnOnce() -> T) -> T {
        let _span = tracing::debug_span!("stall").entered();
        let started = self.env.now();
        let result = wait();
        self.metrics.stalls.add(1);
        self.metrics
            .stall_ns
            .add_time(self.env.now().saturating_sub(started));
        result
    }

    /// Waits for a turn, or returns `None` as soon as `done` holds.
    pub(super) fn take_turn(
        &self,
        chore: Chore,
        done: impl Fn(&State) -> bool,
    ) -> Result<Option<Turn<'_>>> {
        let mut state = self.state.lock();
        loop {
            if done(&state) {
                return Ok(None);
            }
            self.check_not_halted()?;
            if state.turns.closing {
                return Err(Error::Closed);
            }
            if !std::mem::replace(&mut state.turns.taken[chore as usize], true) {
                return Ok(Some(Turn { core: self, chore }));
            }
            state = self.changed.wait(state);
        }
    }

    /// Lets no more turns start, and waits for those under way.
    pub(super) fn end_turns(&self) {
        let mut state = self.state.lock();
        state.turns.closing = true;
        self.wake_upkeep(&mut state);
        while state.turns.taken.contains(&true) {
            state = self.changed.wait(state);
        }
    }

    /// Sees to it that a chore is done until `done` holds, which enough of it must bring about.
    pub(super) fn work_until(&self, chore: Chore, done: impl Fn(&State) -> bool) -> Result<()> {
        while let Some(_turn) = self.take_turn(chore, &done)? {
            self.step(chore)?;
        }
        Ok(())
    }

    /// Only the leader may call this, since it alone can freeze another memtable.
    pub(super) fn finish_flush(&self) -> Result<()> {
        self.work_until(Chore::Flush, |state| state.frozen.is_none())
    }

    /// The body of a background task.
    pub(super) fn run_chore(&self, chore: Chore) {
        let mut backoff = Duration::ZERO;
        loop {
            let seen = self.state.lock().turns.events;
            let Ok(turn) = self.take_turn(chore, |_| false) else {
                return;
            };
            let progress = self.step(chore);
            drop(turn);
            match &progress {
                Ok(Progress::Worked) => {}
                Ok(Progress::Done) => self.rest(None, Some(seen)),
                Ok(Progress::HeldBack) => self.rest(Some(self.options.poll_interval()), Some(seen)),
                Err(Error::Closed | Error::Halted { .. }) => return,
                Err(error) => {
                    self.env.mark("upkeep.failed");
                    tracing::warn!(%error, ?chore, "upkeep failed");
                    backoff =
                        (backoff * 2).clamp(Duration::from_millis(10), Duration::from_secs(5));
                    self.rest(Some(backoff), None);
                }
            }
            if progress.is_ok() {
                backoff = Duration::ZERO;
            }
        }
    }

    /// Waits for the time to pass, for an event after `seen`, or for the database to close.
    pub(super) fn rest(&self, time: Option<Duration>, seen: Option<u64>) {
        let deadline = time.map(|time| self.env.now().saturating_add(time));
        let mut state = self.state.lock();
        while !state.turns.closing
            && seen.is_none_or(|seen| seen == state.turns.events)
            && deadline.is_none_or(|deadline| self.env.now() < deadline)
        {
            state = self.changed.wait_until(state, deadline);
        }
    }

    fn step(&self, chore: Chore) -> Result<Progress> {
        match chore {
            Chore::Flush => self.flush_step(),
            Chore::Compact => {
                let idle = self.state.lock().turns.idle;
                self.compact_step(if idle { Goal::Tidy } else { Goal::KeepUp })
            }
        }
    }
}
