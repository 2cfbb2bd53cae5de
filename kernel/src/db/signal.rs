//! Wakes tasks that wait for something to change, without knowing who they are.
//!
//! Invariant: a task that reads the count, then looks at the state, and then waits on that count,
//! misses no change that was followed by a raise.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::env::{Condvar, Env, Mutex};

pub(crate) struct Signal {
    env: Env,
    count: AtomicU64,
    /// So that a raise takes no lock while nobody waits.
    waiters: AtomicU64,
    lock: Mutex<()>,
    raised: Condvar,
}

impl Signal {
    /// `name` says in a report of a deadlock what a task waits for.
    pub(crate) fn new(env: &Env, name: &'static str) -> Arc<Signal> {
        Arc::new(Signal {
            env: env.clone(),
            count: AtomicU64::new(0),
            waiters: AtomicU64::new(0),
            lock: Mutex::new(env, "signal", ()),
            raised: Condvar::new(env, name),
        })
    }

    /// How often it has been raised.
    pub(crate) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub(crate) fn raise(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.waiters.load(SeqCst) > 0 {
            let _lock = self.lock.lock();
            self.raised.notify_all();
        }
    }

    /// Waits until it has been raised more than `seen` times, or the clock reaches `deadline`.
    pub(crate) fn wait(&self, seen: u64, deadline: Option<Duration>) {
        let mut lock = self.lock.lock();
        // Counted before the look, so a raise either sees this waiter or is seen by it.
        self.waiters.fetch_add(1, SeqCst);
        while self.count() == seen && deadline.is_none_or(|deadline| self.env.now() < deadline) {
            lock = self.raised.wait_until(lock, deadline);
        }
        self.waiters.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_raise_ends_a_wait_whether_it_comes_before_or_during() {
        let env = Env::memory();
        let signal = Signal::new(&env, "test");
        for round in 0..200 {
            let raiser = signal.clone();
            let task = env.spawn("raiser", move || raiser.raise()).unwrap();
            signal.wait(round, None);
            assert_eq!(signal.count(), round + 1);
            task.join().unwrap();
        }
    }

    #[test]
    fn a_wait_ends_at_its_deadline() {
        let env = Env::memory();
        let deadline = env.now() + Duration::from_millis(1);
        Signal::new(&env, "test").wait(0, Some(deadline));
        assert!(env.now() >= deadline);
    }
}
