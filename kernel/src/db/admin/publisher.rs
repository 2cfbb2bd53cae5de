//! Gives statistics to the recorder of the `metrics` crate. A figure is one line of a table here.

use std::collections::BTreeMap;
use std::time::Duration;

use metrics::{Label, Unit};

use super::Stats;
use crate::db::latency::Histogram;

/// A recorder may keep each value that it is given, so a busy histogram is thinned to this many.
const MOST_VALUES: u64 = 10_000;

/// The name, the description, and how to read it. The name's ending gives the unit.
type Figure<T> = (&'static str, &'static str, fn(&Stats) -> T);

#[rustfmt::skip]
const GAUGES: &[Figure<f64>] = &[
    ("memtable_bytes", "The heap that the memtables take.", |s| s.memtable_bytes as f64),
    ("log_bytes", "The log that is being kept.", |s| s.log_bytes as f64),
    ("disk_bytes", "The size of all files.", |s| s.disk_bytes as f64),
    ("reserve_bytes", "The part that is held for a full disk.", |s| s.reserve_bytes as f64),
    ("free_bytes", "The room that is left, or infinity if unknown.", |s| s.free_bytes.map_or(f64::INFINITY, |free| free as f64)),
    ("compaction_debt_bytes", "Data that waits to be merged down.", |s| s.compaction_debt_bytes as f64),
    ("healthy", "1 unless it is halted, full or failing in upkeep.", |s| s.trouble.is_none().into()),
    ("halted", "1 while it is halted.", |s| s.is_halted.into()),
    ("cache_bytes", "What the cache holds.", |s| s.cache.bytes as f64),
    ("cache_capacity_bytes", "What the cache may hold.", |s| s.cache.capacity_bytes as f64),
    ("open_files", "Descriptors for positional reads.", |s| s.cache.open_files as f64),
    ("snapshots", "Live snapshots and transactions.", |s| s.snapshots.count as f64),
    ("oldest_snapshot_age_seconds", "The oldest one's age.", |s| s.snapshots.oldest_age.as_secs_f64()),
    ("oldest_snapshot_seq", "Its last commit, or 0.", |s| s.snapshots.oldest_seq.unwrap_or_default().get() as f64),
    ("write_amplification", "Bytes written per byte committed.", |s| s.totals.write_amplification()),
];

#[rustfmt::skip]
const COUNTERS: &[Figure<u64>] = &[
    ("commits", "Commits that wrote something.", |s| s.totals.commits),
    ("conflicts", "Commits refused for a conflict.", |s| s.totals.conflicts),
    ("syncs", "Syncs of the log.", |s| s.totals.syncs),
    ("flushes", "Memtables written out.", |s| s.totals.flushes),
    ("compactions", "Compactions finished.", |s| s.totals.compactions),
    ("committed_bytes", "The size of the commits.", |s| s.totals.committed_bytes),
    ("logged_bytes", "Written to the log.", |s| s.totals.log_bytes),
    ("flushed_bytes", "Written by flushes.", |s| s.totals.flushed_bytes),
    ("compacted_bytes", "Written by compactions.", |s| s.totals.compacted_bytes),
    ("stalls", "How often writers waited for upkeep.", |s| s.totals.stalls),
    ("stall_milliseconds", "How long they waited.", |s| s.totals.stall_time.as_millis() as u64),
    ("halts", "Failures that halted it.", |s| s.errors.halts),
    ("resumes", "Halts that were ended.", |s| s.errors.resumes),
    ("upkeep_failures", "Tries of upkeep that failed.", |s| s.errors.upkeep_failures),
    ("refused_commits", "Commits refused for lack of room.", |s| s.errors.refused_commits),
    ("cache_hits", "Lookups that the cache answered.", |s| s.cache.hits),
    ("cache_misses", "Lookups that went to a file.", |s| s.cache.misses),
];

/// Gives one database's [`Stats`] to the recorder of the [`metrics`] crate, under names that start
/// with `stormkeel_`. Call [`publish`](Self::publish) on a timer, or before each scrape.
///
/// The recorder runs only in that call, so it costs reads and commits nothing.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let mut publisher = stormkeel::MetricsPublisher::new(&[("db", "orders")]);
/// publisher.publish(&db.stats()?);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct MetricsPublisher {
    labels: Vec<Label>,
    /// The histograms as they were last published.
    published: BTreeMap<&'static str, Histogram>,
}

impl MetricsPublisher {
    /// A publisher that puts `labels` on every figure, to tell this database from others.
    pub fn new(labels: &[(&str, &str)]) -> MetricsPublisher {
        let label = |&(name, value): &(&str, &str)| Label::new(name.to_owned(), value.to_owned());
        MetricsPublisher {
            labels: labels.iter().map(label).collect(),
            published: BTreeMap::new(),
        }
    }

    /// Sets the gauges and counters, and adds to each histogram the calls since the last time. Of
    /// more than 10,000 calls it adds 10,000 with the same spread.
    pub fn publish(&mut self, stats: &Stats) {
        for (name, about, read) in GAUGES {
            self.gauge(name, about, None, read(stats));
        }
        for (name, about, read) in COUNTERS {
            let full_name = format!("stormkeel_{name}_total");
            metrics::describe_counter!(full_name.clone(), unit_of(name), *about);
            metrics::counter!(full_name, self.labels.iter()).absolute(read(stats));
        }
        for (number, level) in stats.levels.iter().enumerate() {
            let label = || Some(Label::new("level", number.to_string()));
            let (segments, bytes) = (level.segments as f64, level.file_bytes as f64);
            self.gauge("level_segments", "A level's segments.", label(), segments);
            self.gauge("level_bytes", "A level's size on disk.", label(), bytes);
        }
        for (name, now) in stats.latencies.iter() {
            let full_name = format!("stormkeel_{name}_seconds");
            let about = format!("How long a {name} takes.");
            metrics::describe_histogram!(full_name.clone(), Unit::Seconds, about);
            let histogram = metrics::histogram!(full_name, self.labels.iter());
            let before = self.published.insert(name, now.clone()).unwrap_or_default();
            for (time, count) in thinned(calls_since(&before, now)) {
                histogram.record_many(time.as_secs_f64(), count as usize);
            }
        }
    }

    fn gauge(&self, name: &str, about: &'static str, label: Option<Label>, value: f64) {
        let full_name = format!("stormkeel_{name}");
        let labels = Vec::from_iter(self.labels.iter().cloned().chain(label));
        metrics::describe_gauge!(full_name.clone(), unit_of(name), about);
        metrics::gauge!(full_name, labels).set(value);
    }
}

fn unit_of(name: &str) -> Unit {
    match name.rsplit('_').next() {
        Some("bytes") => Unit::Bytes,
        Some("seconds") => Unit::Seconds,
        Some("milliseconds") => Unit::Milliseconds,
        _ => Unit::Count,
    }
}

/// The times and counts of the calls that `now` has and `before` has not.
fn calls_since(before: &Histogram, now: &Histogram) -> Vec<(Duration, u64)> {
    let counts = |histogram: &Histogram| {
        BTreeMap::from_iter(histogram.buckets.iter().map(|one| (one.up_to, one.count)))
    };
    let (mut old, new) = (counts(before), counts(now));
    if old.iter().any(|(time, count)| new.get(time) < Some(count)) {
        // The database has been opened again, and counts from zero.
        old.clear();
    }
    let added = |(time, count): (Duration, u64)| {
        (time.min(now.longest), count - old.get(&time).unwrap_or(&0))
    };
    new.into_iter().map(added).collect()
}

/// At most [`MOST_VALUES`] of `calls`, evenly spread. The slowest is always among them.
fn thinned(calls: Vec<(Duration, u64)>) -> impl Iterator<Item = (Duration, u64)> {
    let all: u64 = calls.iter().map(|(_, count)| count).sum();
    let (mut seen, mut kept) = (0, 0);
    calls.into_iter().filter_map(move |(time, count)| {
        seen += u128::from(count);
        let due = (seen * u128::from(all.min(MOST_VALUES)) / u128::from(all.max(1))) as u64;
        let count = due - std::mem::replace(&mut kept, due);
        (count > 0).then_some((time, count))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_the_spread_and_the_slowest_call() {
        let time = Duration::from_micros;
        let calls = vec![(time(1), 900_000), (time(2), 99_999), (time(900), 1)];
        let kept = [(time(1), 9000), (time(2), 999), (time(900), 1)];
        assert_eq!(Vec::from_iter(thinned(calls)), kept);
    }
}
