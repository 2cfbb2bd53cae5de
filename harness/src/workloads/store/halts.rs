//! When the writer of one process halts and resumes.
//!
//! The kernel's marks tell the moments. A halt excuses nothing unless a fault explains it, and a
//! resume only adds to what is owed: the oracle hears that every failed commit is gone for good, and
//! every visible one durable.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stormkeel::env::Observer;
use stormkeel_crashtest::internal::{Life, Run};

use super::journal::Journal;
use crate::workloads::lock;
use crate::workloads::oracle::{LogLoss, Oracle};

/// What has happened so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Halts {
    pub halts: u64,
    pub resumes: u64,
    /// When the last halt began, and when the last resume ended.
    pub halted_at: Option<Duration>,
    resumed_at: Option<Duration>,
    /// How many faults the disk had delivered at the last resume.
    pub lifted_deliveries: usize,
}

impl Halts {
    pub fn is_halted(&self) -> bool {
        self.halts > self.resumes
    }

    /// Whether it has been halted at `start` or at some time since.
    pub fn was_halted_since(&self, start: Duration) -> bool {
        self.is_halted() || self.resumed_at >= Some(start)
    }
}

/// Hears the writer's marks, and passes them on.
pub(super) struct HaltObserver {
    pub run: Run,
    pub life: Life,
    pub halts: Arc<Mutex<Halts>>,
    pub oracle: Arc<Mutex<Oracle>>,
    pub journal: Arc<Mutex<Journal>>,
}

impl Observer for HaltObserver {
    fn mark(&self, name: &'static str) {
        self.life.env().mark(name);
        match name {
            "db.halted" => {
                let mut halts = lock(&self.halts);
                // A halt may be announced again, with a graver cause.
                halts.halts = halts.resumes + 1;
                halts.halted_at = Some(self.life.env().now());
            }
            "db.resumed" if !self.life.has_crashed() => self.resumed(),
            _ => {}
        }
    }
}

impl HaltObserver {
    fn resumed(&self) {
        let (disk, mut halts) = (self.run.machine().disk(), lock(&self.halts));
        halts.resumes += 1;
        halts.resumed_at = Some(self.life.env().now());
        halts.lifted_deliveries += disk.deliveries(halts.lifted_deliveries).len();
        let discarded_from = lock(&self.journal).resumed(disk);
        lock(&self.oracle).resumed(&LogLoss {
            discarded_from,
            wound: None,
        });
    }
}
