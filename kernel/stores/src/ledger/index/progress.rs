//! Where writers and waiters meet the indexer, which works in numbered turns.
//!
//! Invariant: a waiter hears only of a failure in a turn that began after it came. So each wait is
//! also a new attempt.

use std::time::Duration;

use stormkeel::env::{Condvar, Env, Mutex, MutexGuard};
use stormkeel::{Db, LogOffset};

use crate::ledger::{Error, Result};

/// How often an idle or failed indexer has a look by itself.
const POLL: Duration = Duration::from_secs(1);

/// How long writes gather before a turn, unless somebody waits.
const LINGER: Duration = Duration::from_millis(5);

/// Writers wait once the indexer is behind by the feed's cap over this, and slow down from half
/// that far. The index takes several times the log of its records, and counts against the cap too.
const CAP_OVER_LAG: u64 = 16;

const LONGEST_DELAY: Duration = Duration::from_millis(10);

/// How far a turn has come.
#[derive(Clone, Copy)]
pub struct Reach {
    /// The feed is read up to here.
    pub read: LogOffset,
    /// Each write up to here is wholly indexed.
    pub indexed: LogOffset,
    pub has_more: bool,
}

pub struct Progress {
    env: Env,
    most_lag_bytes: u64,
    state: Mutex<State>,
    wake_worker: Condvar,
    turn_ended: Condvar,
}

struct State {
    reach: Reach,
    /// The end of the ledger's last write.
    written: LogOffset,
    turns_begun: u64,
    turns_ended: u64,
    /// The last turn that failed.
    failure: Option<(u64, Error)>,
    is_awaited: bool,
    must_rebuild: bool,
    /// Whether the worker sleeps with no write to index.
    is_idle: bool,
    is_stopping: bool,
    is_gone: bool,
}

impl State {
    fn lag_bytes(&self) -> u64 {
        self.written.get().saturating_sub(self.reach.read.get())
    }

    fn failure_after(&self, turn: u64) -> Option<&Error> {
        let (failed, error) = self.failure.as_ref()?;
        (*failed > turn).then_some(error)
    }
}

impl Progress {
    pub(super) fn new(db: &Db) -> Progress {
        let (env, end) = (db.env(), db.feed_offsets().end);
        let state = State {
            reach: Reach {
                read: end,
                indexed: LogOffset::ZERO,
                has_more: true,
            },
            written: end,
            turns_begun: 0,
            turns_ended: 0,
            failure: None,
            is_awaited: false,
            must_rebuild: false,
            is_idle: false,
            is_stopping: false,
            is_gone: false,
        };
        Progress {
            env: env.clone(),
            most_lag_bytes: db.feed_cap_bytes() / CAP_OVER_LAG,
            state: Mutex::new(env, "ledger progress", state),
            wake_worker: Condvar::new(env, "ledger indexer"),
            turn_ended: Condvar::new(env, "ledger indexing"),
        }
    }

    /// Holds a writer back, the more the further the indexer is behind.
    pub fn admit(&self) -> Result<()> {
        let state = self.state.lock();
        let (lag, most) = (state.lag_bytes(), self.most_lag_bytes);
        if lag > most {
            self.env.mark("ledger.write_stalled");
            let near_enough = state.written.get() - most;
            return self.wait(state, |state| state.reach.read.get() >= near_enough);
        }
        drop(state);
        if lag > most / 2 {
            self.env.mark("ledger.write_slowed");
            let share = (2 * lag - most) as f64 / most as f64;
            self.env.sleep(LONGEST_DELAY.mul_f64(share));
        }
        Ok(())
    }

    pub fn wrote(&self, offset: LogOffset) {
        let mut state = self.state.lock();
        state.written = state.written.max(offset);
        if std::mem::take(&mut state.is_idle) {
            self.wake_worker.notify_all();
        }
    }

    pub fn wait_indexed(&self, offset: LogOffset) -> Result<()> {
        self.wait(self.state.lock(), |state| state.reach.indexed >= offset)
    }

    /// Waits until a rebuild has begun for good.
    pub fn rebuild(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.must_rebuild = true;
        let before = state.turns_begun;
        self.wait(state, |state| {
            state.turns_ended > before && state.failure_after(before).is_none()
        })
    }

    fn wait(
        &self,
        mut state: MutexGuard<'_, State>,
        is_done: impl Fn(&State) -> bool,
    ) -> Result<()> {
        let before = state.turns_begun;
        while !is_done(&state) {
            if let Some(error) = state.failure_after(before) {
                return Err(error.clone());
            }
            if state.is_gone {
                let reason = "it has panicked".to_owned();
                return Err(Error::NoIndexer { reason });
            }
            state.is_awaited = true;
            self.wake_worker.notify_all();
            state = self.turn_ended.wait(state);
        }
        Ok(())
    }

    /// Waits until a turn is due, and says whether it is a rebuild. None tells the worker to end.
    pub(super) fn next_turn(&self) -> Option<bool> {
        let mut state = self.state.lock();
        let has_failed = state
            .failure_after(state.turns_ended.saturating_sub(1))
            .is_some();
        let mut due = self.env.now() + POLL;
        while !state.is_stopping && !state.is_awaited && self.env.now() < due {
            if !has_failed {
                if state.reach.has_more {
                    break;
                }
                state.is_idle = state.lag_bytes() == 0;
                if !state.is_idle {
                    due = due.min(self.env.now() + LINGER);
                }
            }
            state = self.wake_worker.wait_until(state, Some(due));
        }
        (state.is_awaited, state.is_idle) = (false, false);
        state.turns_begun += 1;
        (!state.is_stopping).then(|| std::mem::take(&mut state.must_rebuild))
    }

    pub(super) fn end_turn(&self, outcome: Result<Reach>) {
        let mut state = self.state.lock();
        state.turns_ended += 1;
        match outcome {
            Ok(reach) => state.reach = reach,
            Err(error) => {
                self.env.mark("ledger.indexer_failed");
                // It may have begun a rescan before it failed.
                state.reach.indexed = LogOffset::ZERO;
                state.failure = Some((state.turns_ended, error));
            }
        }
        self.turn_ended.notify_all();
    }

    pub(super) fn stop(&self) {
        self.state.lock().is_stopping = true;
        self.wake_worker.notify_all();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.state.lock().is_stopping
    }

    pub(super) fn worker_is_gone(&self) {
        self.state.lock().is_gone = true;
        self.turn_ended.notify_all();
    }
}
