//! A machine under the async code of another simulator, which owns the time and the crashes.
//!
//! The disk lasts from one boot to the next, and nothing else does. Each boot has a scheduler of its
//! own, so the order in which the other simulator drops a dead boot's tasks cannot reach the next.

mod boot;
#[cfg(all(feature = "madsim", madsim))]
mod madsim;
#[cfg(feature = "turmoil")]
mod turmoil;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use boot::Boot;

use crate::{Device, Disk, Mount, Process, Random, Schedule, Settings, TaskPanic};

/// Longer than a tick, so that a kill from outside can land between a write and its sync.
const SYNC_LATENCY_US: u64 = 2_000;

/// A disk and a scheduler for one host of another simulator. Clones share them.
///
/// The features `turmoil` and `madsim` each add a method of that name, which wraps the host's
/// software. At each boot the software gets an [`Env`](stormkeel::env::Env), and killing the host
/// cuts the disk's power before any destructor can sync.
///
/// The tasks of that `Env` run as the host's time passes. Async code may await a ticket, and may
/// leave blocking work to such a task. It may also make a blocking call itself: that returns in no
/// time at all, and the `Env`'s tasks then rest until the host's clock has caught up with theirs.
#[derive(Clone, Debug)]
pub struct Host {
    disk: Disk,
    state: Arc<Mutex<State>>,
}

#[derive(Debug)]
struct State {
    settings: Settings,
    /// Gives each boot its seed, and each power cut its losses.
    random: Random,
    /// The process of the latest boot.
    process: Option<Mount>,
    /// A panic that came too late for its own boot to report.
    late_panic: Option<TaskPanic>,
}

impl Host {
    /// A host whose disk tears writes and takes 2 ms to sync, under a schedule drawn from `seed`.
    /// The hosts of one simulation can share its seed, if their names differ.
    pub fn new(seed: u64, name: &str) -> Host {
        let mut random = Random::new(seed, name);
        let settings = Settings::new(random.number())
            .schedule(Schedule::draw(&mut random))
            .sync_latency_us(SYNC_LATENCY_US);
        Host::with_disk(&settings, Disk::new(Device::Powersafe))
    }

    /// A host with settings and a disk of your choice. The step budget holds for each tick.
    pub fn with_disk(settings: &Settings, disk: Disk) -> Host {
        let state = State {
            settings: settings.clone(),
            random: Random::new(settings.seed, "boots"),
            process: None,
            late_panic: None,
        };
        let state = Arc::new(Mutex::new(state));
        Host { disk, state }
    }

    /// The disk, on which to arm faults, set a capacity, and compare the digests of two runs.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Starts the host under a simulator that has no feature here, at its time `now`. An earlier
    /// boot that is still running loses its power. The seed decides what a power cut has left,
    /// unless you have [restored the power](Disk::restore_power) yourself.
    ///
    /// `is_killed` is asked before code outside the `Env`'s tasks can reach the disk. It must be
    /// true while the simulator drops what a killed host has left, since a destructor may sync.
    ///
    /// # Panics
    ///
    /// If a task of the boot before panicked on its way out.
    pub fn boot(&self, now: Duration, is_killed: impl Fn() -> bool + 'static) -> Boot {
        self.cut_power();
        let mut state = self.state();
        if let Some(panic) = state.late_panic.take() {
            panic!("{panic}");
        }
        let mut settings = state.settings.clone();
        settings.seed = state.random.number();
        if !self.disk.has_power() {
            let image = self.disk.pending().draw(settings.seed);
            self.disk.restore_power(&image);
        }

        let scheduler = self.disk.new_scheduler(&settings);
        let mount = self.disk.mount_on("host", Some(scheduler.clone()));
        state.process = Some(mount.clone());
        let process = Process::new(&scheduler, mount, settings.seed);
        Boot::new(self.clone(), scheduler, process, now, is_killed)
    }

    /// Ends the latest boot, unless it has ended.
    fn cut_power(&self) {
        let process = self.state().process.take();
        if process.is_some_and(|process| !process.has_crashed()) {
            self.disk.cut_power();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
