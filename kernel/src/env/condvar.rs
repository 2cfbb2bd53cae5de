//! A condition variable that blocks through the `Env`.

use std::fmt;
use std::sync;
use std::task::Waker;
use std::time::Duration;

use super::gate::{Gate, unpoisoned};
use super::{Env, MutexGuard};

/// Like the standard condition variable, for the [`Mutex`](super::Mutex) of this module.
/// A wait may end for no reason, so check the condition in a loop.
pub struct Condvar {
    env: Env,
    name: &'static str,
    threads: sync::Condvar,
    parked: sync::Mutex<Vec<Waker>>,
}

impl Condvar {
    /// A condition variable whose name appears in deadlock reports.
    pub fn new(env: &Env, name: &'static str) -> Condvar {
        Condvar {
            env: env.clone(),
            name,
            threads: sync::Condvar::new(),
            parked: sync::Mutex::default(),
        }
    }

    /// Lets go of the lock, waits for a notification, and takes the lock again.
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.wait_until(guard, None)
    }

    /// Like [`wait`](Condvar::wait), but ends when [`Env::now`] reaches `deadline`, if given.
    pub fn wait_until<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Duration>,
    ) -> MutexGuard<'a, T> {
        let mutex = guard.mutex;
        if self.env.0.cooperative {
            let waker = self.env.tasks().unparker();
            unpoisoned(self.parked.lock()).push(waker.clone());
            drop(guard);
            self.env.tasks().park(self.name, deadline);
            unpoisoned(self.parked.lock()).retain(|other| !other.will_wake(&waker));
            return mutex.lock();
        }

        drop(guard.pass);
        let inner = match deadline {
            Some(deadline) => {
                let timeout = deadline.saturating_sub(self.env.now());
                unpoisoned(self.threads.wait_timeout(guard.inner, timeout)).0
            }
            None => unpoisoned(self.threads.wait(guard.inner)),
        };
        let pass = mutex.gate.as_deref().map(Gate::readmit);
        MutexGuard { inner, pass, mutex }
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        if self.env.0.cooperative {
            unpoisoned(self.parked.lock())
                .drain(..)
                .for_each(Waker::wake);
        } else {
            self.threads.notify_all();
        }
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
