//! Histograms of how long calls take, which cost a fast call next to nothing.
//!
//! Invariant: whether a call is timed is settled before it runs, and a timed call counts for those
//! that were passed over. So sampling favours neither the fast calls nor the slow.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::env::Env;

/// Each doubling of the time is cut into this many buckets.
const STEPS: u64 = 8;
/// The last starts after about two hours, and has no end.
const BUCKETS: usize = 41 * STEPS as usize;

/// Calls are sampled once there have been so many, and while their mean is below `FAST_NS`.
const EXACT_CALLS: u64 = 1024;
const FAST_NS: u64 = 50_000;
const SAMPLE_EVERY: u32 = 128;

/// How long the calls of one kind have taken since the database was opened.
///
/// The first 1,024 calls are all timed, and so are later ones while the mean is 50 µs or more, or
/// if [`timing`](crate::Builder::timing) is on. Otherwise one call in 128 is timed and counts 128
/// times, so the figures are estimates.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// db.put("key", "value")?;
/// let commits = db.stats()?.latencies.commit;
/// assert_eq!(commits.count, 1);
/// assert_eq!(commits.quantile(0.99), commits.longest);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Histogram {
    /// How many calls there were.
    pub count: u64,
    /// Their time in all.
    pub total: Duration,
    /// The longest that was timed.
    pub longest: Duration,
    /// The buckets that are not empty, shortest first.
    pub buckets: Vec<Bucket>,
}

/// The calls of a [`Histogram`] that took about the same time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Bucket {
    /// None took longer, and this is at most an eighth more than the shortest of them took.
    pub up_to: Duration,
    /// How many there were.
    pub count: u64,
}

impl Histogram {
    /// The time within which `share` of the calls ended, such as 0.99. It errs by at most an eighth,
    /// and upwards. Zero if there were no calls.
    pub fn quantile(&self, share: f64) -> Duration {
        let mut wanted = (share * self.count as f64).ceil() as u64;
        for bucket in &self.buckets {
            if wanted <= bucket.count {
                return bucket.up_to.min(self.longest);
            }
            wanted -= bucket.count;
        }
        self.longest
    }

    /// The mean time of a call. Zero if there were none.
    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.count.max(1) as f64)
    }
}

/// Gathers a [`Histogram`] from any number of tasks.
pub(crate) struct Latency {
    /// Each call reads this, so it is kept apart from what timed calls write.
    is_sampled: AtomicBool,
    counts: Box<Counts>,
}

struct Counts {
    calls: AtomicU64,
    total_ns: AtomicU64,
    longest_ns: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

/// The start of a call that is being timed.
#[derive(Clone, Copy)]
pub(crate) struct Started {
    at: Duration,
    /// How many calls it stands for.
    weight: u32,
}

impl Default for Latency {
    fn default() -> Latency {
        Latency {
            is_sampled: AtomicBool::new(false),
            counts: Box::new(Counts {
                calls: AtomicU64::new(0),
                total_ns: AtomicU64::new(0),
                longest_ns: AtomicU64::new(0),
                buckets: [const { AtomicU64::new(0) }; BUCKETS],
            }),
        }
    }
}

impl Latency {
    /// None if this call is passed over.
    #[inline]
    pub(crate) fn start(&self, env: &Env, times_all: bool) -> Option<Started> {
        let weight = match self.is_sampled.load(Relaxed) && !times_all {
            true => env.sample(SAMPLE_EVERY)?,
            false => 1,
        };
        let at = env.now();
        Some(Started { at, weight })
    }

    /// Counts the call, and returns how long it took.
    pub(crate) fn finish(&self, env: &Env, started: Started) -> Duration {
        let time = env.now().saturating_sub(started.at);
        self.record(time.as_nanos() as u64, started.weight.into());
        time
    }

    fn record(&self, ns: u64, weight: u64) {
        let counts = &*self.counts;
        counts.longest_ns.fetch_max(ns, Relaxed);
        counts.buckets[bucket_of(ns)].fetch_add(weight, Relaxed);
        let calls = counts.calls.fetch_add(weight, Relaxed) + weight;
        let total_ns = counts
            .total_ns
            .fetch_add(ns.saturating_mul(weight), Relaxed);
        let is_sampled = calls >= EXACT_CALLS && total_ns / calls < FAST_NS;
        if is_sampled != self.is_sampled.load(Relaxed) {
            self.is_sampled.store(is_sampled, Relaxed);
        }
    }

    pub(crate) fn read(&self) -> Histogram {
        let counts = &*self.counts;
        let buckets = counts
            .buckets
            .iter()
            .enumerate()
            .filter_map(|(index, count)| {
                let (up_to, count) = (Duration::from_nanos(last_ns_of(index)), count.load(Relaxed));
                (count > 0).then_some(Bucket { up_to, count })
            });
        let buckets = Vec::from_iter(buckets);
        Histogram {
            count: buckets.iter().map(|bucket| bucket.count).sum(),
            total: Duration::from_nanos(counts.total_ns.load(Relaxed)),
            longest: Duration::from_nanos(counts.longest_ns.load(Relaxed)),
            buckets,
        }
    }
}

fn bucket_of(ns: u64) -> usize {
    let shift = (ns / STEPS).checked_ilog2().unwrap_or(0);
    let index = u64::from(shift) * STEPS + (ns >> shift);
    (index as usize).min(BUCKETS - 1)
}

fn last_ns_of(bucket: usize) -> u64 {
    if bucket == BUCKETS - 1 {
        return u64::MAX;
    }
    let shift = (bucket as u64 / STEPS).saturating_sub(1);
    ((bucket as u64 - shift * STEPS + 1) << shift) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_leave_no_gap_and_err_by_an_eighth_at_most() {
        let mut first_ns = 0;
        for bucket in 0..BUCKETS - 1 {
            let last_ns = last_ns_of(bucket);
            assert_eq!([first_ns, last_ns].map(bucket_of), [bucket; 2]);
            assert!(last_ns - first_ns <= first_ns / 8);
            first_ns = last_ns + 1;
        }
        assert_eq!([first_ns, u64::MAX].map(bucket_of), [BUCKETS - 1; 2]);
    }

    #[test]
    fn quantiles_are_those_of_the_calls() {
        let latency = Latency::default();
        assert_eq!(latency.read().quantile(0.5), Duration::ZERO);
        (1..=1000).for_each(|us| latency.record(us * 1000, 1));
        let histogram = latency.read();
        for (share, us) in [(0.0, 1), (0.5, 500), (0.9, 900), (1.0, 1000)] {
            let ns = histogram.quantile(share).as_nanos();
            assert!((us * 1000..=us * 1125).contains(&ns), "{share}: {ns}");
        }
        assert_eq!(histogram.mean(), Duration::from_nanos(500_500));
    }

    #[test]
    fn only_fast_calls_are_sampled_and_their_count_stays_near() {
        let env = Env::memory();
        let run = |ns, times_all| {
            let latency = Latency::default();
            let timed = (0..500_000).filter_map(|_| latency.start(&env, times_all));
            let timed = timed.map(|call| latency.record(ns, call.weight.into()));
            (timed.fold(0, |count, ()| count + 1), latency.read().count)
        };
        let (timed, counted) = run(200, false);
        assert!(timed < 6000 && counted.abs_diff(500_000) < 50_000);
        assert_eq!(run(200, true), (500_000, 500_000));
        assert_eq!(run(2 * FAST_NS, false), (500_000, 500_000));
    }
}
