//! The state that the indexer shares with writers, for backpressure, and with its waiters.
//!
//! The indexer works in numbered rounds. Invariant: a waiter gets an error only from a round that
//! began after it started to wait. So each wait is also a retry.

use std::time::Duration;

use stormkeel::env::{Condvar, Env, Mutex, MutexGuard};
use stormkeel::{Db, LogOffset};

use crate::ledger::{Error, Result};

/// How often an idle or failed indexer runs a round without being woken.
const POLL: Duration = Duration::from_secs(1);

/// How long writes gather before a round, unless somebody waits.
const LINGER: Duration = Duration::from_millis(5);

/// Writers stall once the indexer lags by the feed's cap divided by this, and slow down from half
/// that lag. The index takes several times the log of its records, and counts against the cap too.
const CAP_OVER_LAG: u64 = 16;

const LONGEST_DELAY: Duration = Duration::from_millis(10);

/// How far the indexer has come in the log.
#[derive(Clone, Copy)]
pub struct Watermarks {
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
    round_ended: Condvar,
}

struct State {
    watermarks: Watermarks,
    /// The end of the ledger's last write.
    written: LogOffset,
    rounds_begun: u64,
    rounds_ended: u64,
    /// The last round that failed.
    failure: Option<(u64, Error)>,
    is_awaited: bool,
    must_rebuild: bool,
    /// Whether the worker sleeps with no write to index.
    is_idle: bool,
    is_stopping: bool,
    has_exited: bool,
}

impl State {
    fn lag_bytes(&self) -> u64 {
        self.written
            .get()
            .saturating_sub(self.watermarks.read.get())
    }

    fn failure_after(&self, round: u64) -> Option<&Error> {
        let (failed, error) = self.failure.as_ref()?;
        (*failed > round).then_some(error)
    }
}

impl Progress {
    pub(super) fn new(db: &Db) -> Progress {
        let (env, end) = (db.env(), db.feed_offsets().end);
        let state = State {
            watermarks: Watermarks {
                read: end,
                indexed: LogOffset::ZERO,
                has_more: true,
            },
            written: end,
            rounds_begun: 0,
            rounds_ended: 0,
            failure: None,
            is_awaited: false,
            must_rebuild: false,
            is_idle: false,
            is_stopping: false,
            has_exited: false,
        };
        Progress {
            env: env.clone(),
            most_lag_bytes: db.feed_cap_bytes() / CAP_OVER_LAG,
            state: Mutex::new(env, "ledger progress", state),
            wake_worker: Condvar::new(env, "ledger indexer"),
            round_ended: Condvar::new(env, "ledger indexing"),
        }
    }

    /// Delays a writer in proportion to the indexer's lag, and blocks it once that is too large.
    pub fn admit(&self) -> Result<()> {
        let state = self.state.lock();
        let (lag, most) = (state.lag_bytes(), self.most_lag_bytes);
        if lag > most {
            self.env.mark("ledger.write_stalled");
            let near_enough = state.written.get() - most;
            return self.wait(state, |state| state.watermarks.read.get() >= near_enough);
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
        self.wait(self.state.lock(), |state| {
            state.watermarks.indexed >= offset
        })
    }

    /// Asks for a rebuild, and waits until the commit that starts it is done.
    pub fn rebuild(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.must_rebuild = true;
        let before = state.rounds_begun;
        self.wait(state, |state| {
            state.rounds_ended > before && state.failure_after(before).is_none()
        })
    }

    fn wait(
        &self,
        mut state: MutexGuard<'_, State>,
        is_done: impl Fn(&State) -> bool,
    ) -> Result<()> {
        let before = state.rounds_begun;
        while !is_done(&state) {
            if let Some(error) = state.failure_after(before) {
                return Err(error.clone());
            }
            if state.has_exited {
                let reason = "it has panicked".to_owned();
                return Err(Error::NoIndexer { reason });
            }
            state.is_awaited = true;
            self.wake_worker.notify_all();
            state = self.round_ended.wait(state);
        }
        Ok(())
    }

    /// Waits until a round is due, and says whether it is a rebuild. None tells the worker to end.
    pub(super) fn next_round(&self) -> Option<bool> {
        let mut state = self.state.lock();
        let has_failed = state
            .failure_after(state.rounds_ended.saturating_sub(1))
            .is_some();
        let mut due = self.env.now() + POLL;
        while !state.is_stopping && !state.is_awaited && self.env.now() < due {
            if !has_failed {
                if state.watermarks.has_more {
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
        assert_eq!(
            state.rounds_begun, state.rounds_ended,
            "rounds do not overlap"
        );
        state.rounds_begun += 1;
        (!state.is_stopping).then(|| std::mem::take(&mut state.must_rebuild))
    }

    pub(super) fn end_round(&self, outcome: Result<Watermarks>) {
        let mut state = self.state.lock();
        state.rounds_ended += 1;
        assert_eq!(state.rounds_begun, state.rounds_ended, "a round ends once");
        match outcome {
            Ok(watermarks) => state.watermarks = watermarks,
            Err(error) => {
                self.env.mark("ledger.indexer_failed");
                // It may have begun a rescan before it failed.
                state.watermarks.indexed = LogOffset::ZERO;
                state.failure = Some((state.rounds_ended, error));
            }
        }
        self.round_ended.notify_all();
    }

    pub(super) fn stop(&self) {
        self.state.lock().is_stopping = true;
        self.wake_worker.notify_all();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.state.lock().is_stopping
    }

    pub(super) fn worker_exited(&self) {
        self.state.lock().has_exited = true;
        self.round_ended.notify_all();
    }
}
