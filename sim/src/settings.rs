//! What decides a machine's behaviour, apart from its disk and its faults.

use serde::{Deserialize, Serialize};

use crate::Schedule;

/// The seed, the schedule and the pace of a [`Machine`](crate::Machine).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) seed: u64,
    pub(crate) schedule: Schedule,
    pub(crate) step_ns: u64,
    pub(crate) call_latency_us: u64,
    pub(crate) sync_latency_us: u64,
    pub(crate) step_budget: u64,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings::new(0)
    }
}

impl Settings {
    /// A uniform schedule and entropy from `seed`, on a disk with no latency.
    pub fn new(seed: u64) -> Settings {
        Settings {
            seed,
            schedule: Schedule::Uniform,
            step_ns: 1_000,
            call_latency_us: 0,
            sync_latency_us: 0,
            step_budget: 20_000_000,
        }
    }

    /// How the next task is chosen.
    #[must_use]
    pub fn schedule(mut self, schedule: Schedule) -> Settings {
        self.schedule = schedule;
        self
    }

    /// The time that passes at each step: a yield, lock, park or file call. By default 1,000.
    #[must_use]
    pub fn step_ns(mut self, step_ns: u64) -> Settings {
        self.step_ns = step_ns;
        self
    }

    /// How long a file call other than a sync blocks its task.
    #[must_use]
    pub fn call_latency_us(mut self, latency_us: u64) -> Settings {
        self.call_latency_us = latency_us;
        self
    }

    /// How long a sync blocks its task.
    #[must_use]
    pub fn sync_latency_us(mut self, latency_us: u64) -> Settings {
        self.sync_latency_us = latency_us;
        self
    }

    /// The steps after which a run counts as spinning. By default 20 million.
    #[must_use]
    pub fn step_budget(mut self, steps: u64) -> Settings {
        self.step_budget = steps;
        self
    }
}
