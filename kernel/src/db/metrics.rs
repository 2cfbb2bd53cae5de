//! Counters of what the database has done, and timers of its work.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::latency::{Latency, Started};
use crate::env::Env;

/// A checkpoint always has these many totals. Later ones are left off while they are zero.
const FIRST_RELEASE_TOTALS: usize = 15;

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

/// The time in one kind of work, with its histogram.
#[derive(Default)]
pub(crate) struct Timer {
    /// Over the database's life, while timing was on.
    pub total_ns: Counter,
    pub latency: Latency,
}

/// What is counted. A counter starts from zero at each open, unless [`Metrics::saved`] lists it.
#[derive(Default)]
pub(crate) struct Counters {
    pub commits: Counter,
    pub conflicts: Counter,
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
    pub sync_ns: Timer,
    pub insert_ns: Counter,
    pub flush_ns: Timer,
    pub compaction_ns: Timer,
    pub commit_ns: Timer,
    pub get_ns: Timer,
}

pub(crate) struct Metrics {
    env: Env,
    timing: bool,
    counters: Counters,
}

impl Deref for Metrics {
    type Target = Counters;

    #[inline]
    fn deref(&self) -> &Counters {
        &self.counters
    }
}

impl Metrics {
    pub(crate) fn new(env: &Env, timing: bool, saved: &[u64]) -> Metrics {
        let metrics = Metrics {
            env: env.clone(),
            timing,
            counters: Counters::default(),
        };
        metrics.restore(saved);
        metrics
    }

    pub(crate) fn save(&self) -> Vec<u64> {
        let mut totals = Vec::from_iter(self.saved().map(Counter::get));
        while totals.len() > FIRST_RELEASE_TOTALS && totals.last() == Some(&0) {
            totals.pop();
        }
        totals
    }

    pub(crate) fn restore(&self, saved: &[u64]) {
        let saved = saved.iter().copied().chain(std::iter::repeat(0));
        for (counter, value) in self.saved().zip(saved) {
            counter.0.store(value, Relaxed);
        }
    }

    /// In the order in which the checkpoint stores them. A new one goes at the end, since each
    /// release reads as many as it knows, and passes over the rest.
    fn saved(&self) -> impl Iterator<Item = &Counter> {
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
            &self.sync_ns.total_ns,
            &self.insert_ns,
            &self.flush_ns.total_ns,
            &self.compaction_ns.total_ns,
            &self.conflicts,
        ]
        .into_iter()
    }

    /// Runs `work`, and gives its time to `timed`.
    #[inline]
    pub(crate) fn time<T>(&self, timed: &impl Timed, work: impl FnOnce() -> T) -> T {
        let started = timed.start(self);
        let result = work();
        timed.finish(self, started);
        result
    }
}

/// Takes the time of a piece of work, or passes it over.
pub(crate) trait Timed {
    type Start;

    fn start(&self, metrics: &Metrics) -> Option<Self::Start>;

    fn finish(&self, metrics: &Metrics, started: Option<Self::Start>);
}

/// A total of nanoseconds, which grows only while timing is on.
impl Timed for Counter {
    type Start = Duration;

    #[inline]
    fn start(&self, metrics: &Metrics) -> Option<Duration> {
        metrics.timing.then(|| metrics.env.now())
    }

    #[inline]
    fn finish(&self, metrics: &Metrics, started: Option<Duration>) {
        if let Some(started) = started {
            self.add_time(metrics.env.now().saturating_sub(started));
        }
    }
}

impl Timed for Timer {
    type Start = Started;

    #[inline]
    fn start(&self, metrics: &Metrics) -> Option<Started> {
        self.latency.start(&metrics.env, metrics.timing)
    }

    #[inline]
    fn finish(&self, metrics: &Metrics, started: Option<Started>) {
        if let Some(started) = started {
            let time = self.latency.finish(&metrics.env, started);
            if metrics.timing {
                self.total_ns.add_time(time);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_totals_of_the_first_release_keep_their_places() {
        let first = Vec::from_iter(1..=15);
        let metrics = Metrics::new(&Env::memory(), false, &first);
        assert_eq!(metrics.commits.get(), 1);
        assert_eq!(metrics.compaction_ns.total_ns.get(), 15);
        assert_eq!(metrics.save(), first);
        metrics.conflicts.add(16);
        assert_eq!(metrics.save(), Vec::from_iter(1..=16));
    }
}
