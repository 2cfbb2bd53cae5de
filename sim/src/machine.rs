//! The machine: one disk, one scheduler, and the processes that share them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use stormkeel::env::Env;

use crate::random::Digest;
use crate::tasks::Scheduler;
use crate::{Disk, EventKind, FaultKind, Outcome, Process, Settings, Stamp, Switch};

/// A simulated computer. Clones share it.
///
/// It lives on the thread that made it. Its handles are `Send` and `Sync`, as [`Env`] demands,
/// but a call from another thread panics.
#[derive(Clone)]
pub struct Machine {
    scheduler: Arc<Scheduler>,
    disk: Disk,
    driver: Process,
    seed: u64,
}

impl Machine {
    /// A machine around `disk`, which should serve no other machine at the same time.
    pub fn new(settings: &Settings, disk: Disk) -> Machine {
        let scheduler = disk.new_scheduler(settings);
        Machine {
            driver: Process::new(&scheduler, disk.driver_mount(), settings.seed),
            scheduler,
            disk,
            seed: settings.seed,
        }
    }

    /// Runs `driver` as a task that survives every crash, until it and all other tasks have ended.
    ///
    /// A task's panic is not printed but reported in the outcome. After a deadlock, or when the
    /// step budget is spent, the remaining tasks are unwound.
    ///
    /// # Panics
    ///
    /// If this machine is already running.
    pub fn run<T: 'static>(&self, driver: impl FnOnce(&Machine) -> T + 'static) -> Outcome<T> {
        let machine = self.clone();
        let task = self.driver.spawn("driver", move || driver(&machine));
        let (panics, stuck) = self.scheduler.run();
        Outcome::new(task.take_value(), panics, stuck)
    }

    /// Starts a process, which has no task until one is [spawned](Process::spawn).
    pub fn process(&self, name: &str) -> Process {
        let mount = self.disk.mount_on(name, Some(self.scheduler.clone()));
        Process::new(&self.scheduler, mount, self.seed)
    }

    /// The driver's own `Env`. Its file calls meet no armed fault, take no time and are not logged.
    pub fn env(&self) -> &Env {
        self.driver.env()
    }

    /// The disk: its power, its rot, its limits, and the record of faults and events.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The monotonic clock.
    pub fn now(&self) -> Duration {
        self.scheduler.now()
    }

    /// The present step, time and task.
    pub fn stamp(&self) -> Stamp {
        self.scheduler.stamp()
    }

    /// Moves the wall clock forward, or back if `ms` is negative.
    pub fn jump_wall_clock(&self, ms: i64) {
        self.scheduler.jump_wall_clock(ms);
        self.disk.state().count(FaultKind::ClockJump);
    }

    /// Adds a line to the event log. `text` is called only if events are being recorded.
    pub fn note(&self, text: impl FnOnce() -> String) {
        if self.disk.is_recording() {
            let text = text();
            self.disk.state().log(|| EventKind::Note(text));
        }
    }

    /// Starts to keep the task switches, for [`switches`](Machine::switches). Call it before `run`.
    pub fn record_switches(&self) {
        self.scheduler.record_switches();
    }

    /// The recorded switches, which [`Schedule::Replay`](crate::Schedule::Replay) takes back.
    pub fn switches(&self) -> Vec<Switch> {
        self.scheduler.switches()
    }

    /// A hash of every switch, file call, written byte and fault so far. Recording leaves it as is.
    pub fn digest(&self) -> u64 {
        let mut digest = Digest::default();
        digest.add(self.scheduler.digest());
        digest.add(self.disk.digest());
        digest.value()
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine")
            .field("seed", &self.seed)
            .finish_non_exhaustive()
    }
}
