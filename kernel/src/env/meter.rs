//! Counts and times the use of locks, by name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::Clock;
use super::gate::unpoisoned;

/// What the locks of one name have cost.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct LockStats {
    /// The name that the locks were given.
    pub name: &'static str,
    /// How often they were taken.
    pub count: u64,
    /// Total time spent waiting for them.
    pub wait: Duration,
    /// The longest single wait.
    pub worst_wait: Duration,
    /// Total time that they were held.
    pub hold: Duration,
    /// The longest single hold.
    pub worst_hold: Duration,
}

pub(super) struct Meters {
    clock: Arc<dyn Clock>,
    by_name: Mutex<BTreeMap<&'static str, Arc<Meter>>>,
}

pub(super) struct Meter {
    clock: Arc<dyn Clock>,
    count: AtomicU64,
    wait: Spans,
    hold: Spans,
}

#[derive(Default)]
struct Spans {
    total_ns: AtomicU64,
    worst_ns: AtomicU64,
}

impl Spans {
    fn add(&self, span: Duration) {
        self.total_ns.fetch_add(span.as_nanos() as u64, Relaxed);
        self.worst_ns.fetch_max(span.as_nanos() as u64, Relaxed);
    }
}

impl Meters {
    pub(super) fn new(clock: Arc<dyn Clock>) -> Meters {
        Meters {
            clock,
            by_name: Mutex::default(),
        }
    }

    pub(super) fn named(&self, name: &'static str) -> Arc<Meter> {
        let new = || {
            Arc::new(Meter {
                clock: self.clock.clone(),
                count: AtomicU64::new(0),
                wait: Spans::default(),
                hold: Spans::default(),
            })
        };
        let mut by_name = unpoisoned(self.by_name.lock());
        by_name.entry(name).or_insert_with(new).clone()
    }

    pub(super) fn read(&self) -> Vec<LockStats> {
        let time = |ns: &AtomicU64| Duration::from_nanos(ns.load(Relaxed));
        unpoisoned(self.by_name.lock())
            .iter()
            .map(|(name, meter)| LockStats {
                name,
                count: meter.count.load(Relaxed),
                wait: time(&meter.wait.total_ns),
                worst_wait: time(&meter.wait.worst_ns),
                hold: time(&meter.hold.total_ns),
                worst_hold: time(&meter.hold.worst_ns),
            })
            .collect()
    }
}

impl Meter {
    pub(super) fn now(&self) -> Duration {
        self.clock.now()
    }

    /// Records the wait that ends now, and returns now.
    pub(super) fn acquired(&self, asked: Duration) -> Duration {
        let now = self.now();
        self.count.fetch_add(1, Relaxed);
        self.wait.add(now.saturating_sub(asked));
        now
    }

    pub(super) fn released(&self, since: Duration) {
        self.hold.add(self.now().saturating_sub(since));
    }
}
