//! What a lock does besides locking: taking turns under a cooperative scheduler, and timing.
//!
//! Cooperative tasks share a thread, so one that blocked in a standard lock would stop them all.
//! So each lock has a gate: a second lock, taken first, that waits by parking the task. Whoever
//! holds the gate finds the standard lock free. On threads, with timing off, a lock has no gate.

use std::sync::{Arc, LockResult, Mutex, PoisonError};
use std::task::Waker;
use std::time::Duration;

use super::meter::Meter;
use super::{Env, Tasks};

/// A panic is reported by the task that has it; the others carry on to their own errors.
pub(super) fn unpoisoned<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Gate {
    name: &'static str,
    tasks: Option<Arc<dyn Tasks>>,
    state: Mutex<GateState>,
    meter: Option<Arc<Meter>>,
}

#[derive(Default)]
struct GateState {
    taken: bool,
    waiting: Vec<Waker>,
}

/// Holds a gate until dropped. It must be dropped after the standard guard.
pub(super) struct GateGuard<'a> {
    gate: &'a Gate,
    since: Duration,
}

impl Gate {
    pub(super) fn new(env: &Env, name: &'static str) -> Option<Box<Gate>> {
        let tasks = env.0.cooperative.then(|| env.0.tasks.clone());
        let meter = env.0.meters.as_ref().map(|meters| meters.named(name));
        (tasks.is_some() || meter.is_some()).then(|| {
            Box::new(Gate {
                name,
                tasks,
                state: Mutex::default(),
                meter,
            })
        })
    }

    /// Calls `acquire`, by way of the gate if there is one.
    #[inline]
    pub(super) fn pass<G>(
        gate: Option<&Gate>,
        acquire: impl FnOnce() -> G,
    ) -> (G, Option<GateGuard<'_>>) {
        let Some(gate) = gate else {
            return (acquire(), None);
        };
        let asked = gate.enter();
        let guard = acquire();
        (guard, Some(gate.admit(asked)))
    }

    /// Waits until no other task holds the gate. Returns the time at which the wait began.
    fn enter(&self) -> Duration {
        let asked = self
            .meter
            .as_ref()
            .map_or(Duration::ZERO, |meter| meter.now());
        if let Some(tasks) = &self.tasks {
            tasks.yield_now(self.name);
            loop {
                let mut state = unpoisoned(self.state.lock());
                if !std::mem::replace(&mut state.taken, true) {
                    break;
                }
                state.waiting.push(tasks.unparker());
                drop(state);
                tasks.park(self.name, None);
            }
        }
        asked
    }

    fn admit(&self, asked: Duration) -> GateGuard<'_> {
        let since = self
            .meter
            .as_ref()
            .map_or(asked, |meter| meter.acquired(asked));
        GateGuard { gate: self, since }
    }

    /// Restarts the timing of a lock that a thread has got back from a condition variable.
    pub(super) fn readmit(&self) -> GateGuard<'_> {
        self.admit(self.enter())
    }
}

impl Drop for GateGuard<'_> {
    fn drop(&mut self) {
        if let Some(meter) = &self.gate.meter {
            meter.released(self.since);
        }
        if self.gate.tasks.is_some() {
            let mut state = unpoisoned(self.gate.state.lock());
            debug_assert!(state.taken, "only the holder leaves a gate");
            state.taken = false;
            state.waiting.drain(..).for_each(Waker::wake);
        }
    }
}
