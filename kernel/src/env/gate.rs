//! What a lock does besides locking: taking turns under a cooperative scheduler, and timing.
//!
//! Cooperative tasks share a thread, so one that blocked in a standard lock would stop them all.
//! They pass a gate first, and so never find the standard lock taken. On threads, with timing
//! off, a lock has no gate.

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
    turn: Mutex<Turn>,
    meter: Option<Arc<Meter>>,
}

#[derive(Default)]
struct Turn {
    taken: bool,
    waiting: Vec<Waker>,
}

/// Proof of having passed a gate. It must be dropped after the standard guard.
pub(super) struct Pass<'a> {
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
                turn: Mutex::default(),
                meter,
            })
        })
    }

    /// Calls `acquire`, by way of the gate if there is one.
    #[inline]
    pub(super) fn pass<G>(
        gate: Option<&Gate>,
        acquire: impl FnOnce() -> G,
    ) -> (G, Option<Pass<'_>>) {
        let Some(gate) = gate else {
            return (acquire(), None);
        };
        let asked = gate.take_turn();
        let guard = acquire();
        (guard, Some(gate.admit(asked)))
    }

    /// Returns the time at which the turn was asked for.
    fn take_turn(&self) -> Duration {
        let asked = self
            .meter
            .as_ref()
            .map_or(Duration::ZERO, |meter| meter.now());
        if let Some(tasks) = &self.tasks {
            tasks.yield_now(self.name);
            loop {
                let mut turn = unpoisoned(self.turn.lock());
                if !std::mem::replace(&mut turn.taken, true) {
                    break;
                }
                turn.waiting.push(tasks.unparker());
                drop(turn);
                tasks.park(self.name, None);
            }
        }
        asked
    }

    fn admit(&self, asked: Duration) -> Pass<'_> {
        let since = self
            .meter
            .as_ref()
            .map_or(asked, |meter| meter.acquired(asked));
        Pass { gate: self, since }
    }

    /// A pass for a standard lock that a thread has got back from a condition variable.
    pub(super) fn readmit(&self) -> Pass<'_> {
        self.admit(self.take_turn())
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if let Some(meter) = &self.gate.meter {
            meter.released(self.since);
        }
        if self.gate.tasks.is_some() {
            let mut turn = unpoisoned(self.gate.turn.lock());
            turn.taken = false;
            turn.waiting.drain(..).for_each(Waker::wake);
        }
    }
}
