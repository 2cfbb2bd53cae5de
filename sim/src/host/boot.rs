//! One life of a host, from its start to the cut of its power.

use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use stormkeel::env::Env;

use super::Host;
use crate::Process;
use crate::tasks::Scheduler;

/// How long the tasks of a dead boot get to run to their end, by their own clock.
const LAST_WORDS: Duration = Duration::from_secs(10);

/// A running [`Host`]. Dropping it cuts the power.
///
/// The tasks of its `Env` then run on, with every file call failing. One that does not end by
/// itself keeps its memory.
pub struct Boot {
    host: Host,
    scheduler: Arc<Scheduler>,
    process: Process,
}

impl Boot {
    pub(super) fn new(
        host: Host,
        scheduler: Arc<Scheduler>,
        process: Process,
        now: Duration,
        is_killed: impl Fn() -> bool + 'static,
    ) -> Boot {
        // The scheduler keeps this closure, which must not keep the scheduler through the process.
        let (disk, id) = (host.disk.clone(), process.id());
        let cut_if_killed = move || {
            if disk.is_alive(id) && is_killed() {
                disk.cut_power();
            }
        };
        scheduler.admit_guest(now, Box::new(cut_if_killed));
        Boot {
            host,
            scheduler,
            process,
        }
    }

    /// The machine as the host's software sees it.
    pub fn env(&self) -> &Env {
        self.process.env()
    }

    /// Runs the tasks of the `Env` until its clock reaches `now`.
    ///
    /// # Panics
    ///
    /// If one of them has panicked, or spins.
    pub fn advance_to(&self, now: Duration) {
        if let Some(panic) = self.scheduler.run_until(now) {
            panic!("{panic}");
        }
    }

    /// Runs `software` to its end, and [advances](Boot::advance_to) to the time that each `tick`
    /// gives. Returns `None` at once if a fault on the disk crashes the host.
    pub async fn run<T>(
        &self,
        software: impl Future<Output = T>,
        mut tick: impl AsyncFnMut() -> Duration,
    ) -> Option<T> {
        let mut software = pin!(software);
        let mut clock = pin!(async {
            loop {
                self.advance_to(tick().await);
            }
        });
        poll_fn(|context| {
            let _: Poll<()> = clock.as_mut().poll(context);
            if self.process.has_crashed() {
                return Poll::Ready(None);
            }
            let outcome = software.as_mut().poll(context);
            match self.process.has_crashed() {
                true => Poll::Ready(None),
                false => outcome.map(Some),
            }
        })
        .await
    }
}

impl Drop for Boot {
    fn drop(&mut self) {
        if !self.process.has_crashed() {
            self.host.cut_power();
        }
        if !std::thread::panicking() {
            let end = self.scheduler.now().saturating_add(LAST_WORDS);
            if let Some(panic) = self.scheduler.run_until(end) {
                self.host.state().late_panic.get_or_insert(panic);
            }
        }
    }
}

impl fmt::Debug for Boot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Boot").field(&self.process.id().0).finish()
    }
}
