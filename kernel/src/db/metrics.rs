//! Counters of what the database has done, and timers that cost one branch when off.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::env::Env;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn add_time(&self, time: Duration) {
        self.add(time.as_nanos() as u64);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Metrics {
    /// Present if timing is on.
    clock: Option<Env>,
    pub commits: Counter,
    pub syncs: Counter,
    pub flushes: Counter,
    pub compactions: Counter,
    pub committed_bytes: Counter,
    pub log_bytes: Counter,
    pub flushed_bytes: Counter,
    pub compacted_bytes: Counter,
    pub stalls: Counter,
    pub stall_ns: Counter,
    pub append_ns: Counter,
    pub sync_ns: Counter,
    pub insert_ns: Counter,
    pub flush_ns: Counter,
    pub compaction_ns: Counter,
}

impl Metrics {
    pub(crate) fn new(env: &Env, timing: bool, saved: &[u64]) -> Metrics {
        let metrics = Metrics {
            clock: timing.then(|| env.clone()),
            ..Metrics::default()
        };
        metrics.restore(saved);
        metrics
    }

    pub(crate) fn save(&self) -> Vec<u64> {
        self.counters().map(Counter::get).to_vec()
    }

    pub(crate) fn restore(&self, saved: &[u64]) {
        for (counter, &value) in self.counters().iter().zip(saved) {
            counter.0.store(value, Relaxed);
        }
    }

    /// In the order in which the checkpoint stores them.
    fn counters(&self) -> [&Counter; 15] {
        [
            &self.commits,
            &self.syncs,
            &self.flushes,
            &self.compactions,
            &self.committed_bytes,
            &self.log_bytes,
            &self.flushed_bytes,
            &self.compacted_bytes,
            &self.stalls,
            &self.stall_ns,
            &self.append_ns,
            &self.sync_ns,
            &self.insert_ns,
            &self.flush_ns,
            &self.compaction_ns,
        ]
    }

    /// Runs `work`, and adds its time to `total_ns` if timing is on.
    #[inline]
    pub(crate) fn time<T>(&self, total_ns: &Counter, work: impl FnOnce() -> T) -> T {
        let started = self.clock.as_ref().map(|clock| (clock, clock.now()));
        let result = work();
        if let Some((clock, started)) = started {
            total_ns.add_time(clock.now().saturating_sub(started));
        }
        result
    }
}
