//! What a database holds and has done.

use std::time::Duration;

use super::Source;
use crate::checkpoint::LEVELS;
use crate::db::health::ErrorCounts;
use crate::db::latency::Histogram;
use crate::db::metrics::Counter;
use crate::db::read::system;
use crate::env::meter::LockStats;
use crate::error::{Error, Result};
use crate::ids::Seq;
use crate::layout::RESERVE;
use crate::levels::{Levels, Placed};
use crate::quota;
use crate::segment::Compression;

/// The state of a database and its work so far, from [`Db::stats`](crate::Db::stats).
///
/// The totals cover the database's whole life. They are saved with each checkpoint, so a crash
/// loses the last of them, and a read-only handle sees them as of the last checkpoint.
///
/// With the feature `serde` it can be serialised, under the names of its fields.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// From level 0 down, the empty ones too.
    pub levels: Vec<LevelStats>,
    /// By name.
    pub keyspaces: Vec<KeyspaceStats>,
    /// The heap that the memtables take.
    pub memtable_bytes: u64,
    /// The durable log that is being kept, for recovery or for the change feed.
    pub log_bytes: u64,
    /// The lengths of all of the database's files, as they are on disk.
    pub disk_bytes: u64,
    /// The part of that which is held in reserve for a full disk.
    pub reserve_bytes: u64,
    /// What is free on the fullest of its disks, or under its limit if that is less. `None` where
    /// that is not known.
    pub free_bytes: Option<u64>,
    /// Data in levels that are too full, which compaction has yet to merge into deeper ones.
    pub compaction_debt_bytes: u64,
    /// Whether it is halted.
    pub is_halted: bool,
    /// What [`Db::health`](crate::Db::health) fails with, if it does.
    pub trouble: Option<String>,
    /// Failures since this open.
    pub errors: ErrorCounts,
    /// The snapshots that are alive on this handle and its clones.
    pub snapshots: SnapshotStats,
    /// The cache, since this open.
    pub cache: CacheStats,
    /// Counts of the work done.
    pub totals: Totals,
    /// Time spent while [`timing`](crate::Builder::timing) was on.
    pub times: Times,
    /// How long calls and jobs have taken, since this open.
    pub latencies: Latencies,
    /// By name, since this open. Empty unless [`timing`](crate::Builder::timing) is on.
    pub locks: Vec<LockStats>,
}

/// One level of segments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct LevelStats {
    /// How many segments it has.
    pub segments: u64,
    /// How many of them are compressed.
    pub cold_segments: u64,
    /// Their entries, deletes and old versions too.
    pub entries: u64,
    /// Their size on disk.
    pub file_bytes: u64,
    /// The size of their data before compression.
    pub raw_bytes: u64,
}

/// One keyspace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct KeyspaceStats {
    /// Its name.
    pub name: String,
    /// About how much of the segments is its own, in whole blocks. The memtables are not counted.
    pub file_bytes: u64,
}

/// The live snapshots, with those of transactions. The oldest keeps all that it shows on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SnapshotStats {
    /// How many there are. A snapshot and its clones count as one.
    pub count: u64,
    /// The last commit that the oldest shows.
    #[cfg_attr(feature = "serde", serde(serialize_with = "serialize_seq"))]
    pub oldest_seq: Option<Seq>,
    /// For how long some snapshot has stood at that commit. Zero if there is none.
    pub oldest_age: Duration,
}

#[cfg(feature = "serde")]
fn serialize_seq<S: serde::Serializer>(seq: &Option<Seq>, out: S) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&seq.map(Seq::get), out)
}

/// How long calls and jobs have taken, failed ones too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Latencies {
    /// From the call that commits or submits to its outcome, with any wait and sync.
    pub commit: Histogram,
    /// The lookup of one key.
    pub get: Histogram,
    /// A sync of the log.
    pub sync: Histogram,
    /// A flush.
    pub flush: Histogram,
    /// One job of compaction.
    pub compaction: Histogram,
}

impl Latencies {
    /// Each histogram, with the name of its field.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &Histogram)> {
        [
            ("commit", &self.commit),
            ("get", &self.get),
            ("sync", &self.sync),
            ("flush", &self.flush),
            ("compaction", &self.compaction),
        ]
        .into_iter()
    }
}

/// The cache of indexes, filters and decompressed blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct CacheStats {
    /// Lookups that it answered.
    pub hits: u64,
    /// Lookups that went to a file.
    pub misses: u64,
    /// What it holds.
    pub bytes: u64,
    /// What it may hold.
    pub capacity_bytes: u64,
    /// Descriptors that are open for positional reads.
    pub open_files: u64,
    /// Segments that are mapped.
    pub mappings: u64,
    /// Heap that takes the place of blocks: the segments' descriptions, range deletes, and what is
    /// read ahead, with room for the copies that upkeep makes. It is not part of `bytes`.
    pub reserved_bytes: u64,
}

/// Counts of the work done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Totals {
    /// Commits that wrote something.
    pub commits: u64,
    /// Commits of transactions that were refused for a conflict, retried ones too.
    pub conflicts: u64,
    /// Syncs of the log. Concurrent commits share them.
    pub syncs: u64,
    /// Memtables written out.
    pub flushes: u64,
    /// Compactions finished.
    pub compactions: u64,
    /// The size of the commits.
    pub committed_bytes: u64,
    /// Bytes of records written to the log.
    pub log_bytes: u64,
    /// Bytes of segments written by flushes.
    pub flushed_bytes: u64,
    /// Bytes of segments written by compactions.
    pub compacted_bytes: u64,
    /// How often writers were slowed or stopped so that upkeep could catch up.
    pub stalls: u64,
    /// For how long.
    pub stall_time: Duration,
}

impl Totals {
    /// Bytes written to logs and segments for each byte committed; zero before the first commit.
    pub fn write_amplification(&self) -> f64 {
        let written =
            [self.log_bytes, self.flushed_bytes, self.compacted_bytes].map(|bytes| bytes as f64);
        written.iter().sum::<f64>() / self.committed_bytes.max(1) as f64
    }
}

/// Where the time went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Times {
    /// Encoding records and writing them to the log.
    pub log_append: Duration,
    /// Syncing the log, with the write that goes right before.
    pub log_sync: Duration,
    /// Inserting into the memtable.
    pub memtable_insert: Duration,
    /// Flushing.
    pub flush: Duration,
    /// Compacting.
    pub compaction: Duration,
}

pub(crate) fn stats(source: Source<'_>) -> Result<Stats> {
    let (context, version) = (source.context, source.versions.current());
    let (metrics, cache) = (&context.metrics, context.factory.cache.stats());
    let offsets = source.retention.offsets();
    let snapshots = source.versions.snapshots().census();
    let time = |ns: &Counter| Duration::from_nanos(ns.get());
    let sizes = quota::file_sizes(&context.env, context.layout())?;
    let reserves = sizes.iter().filter(|(path, _)| path.ends_with(RESERVE));
    let dirs = context.layout().dirs().into_iter();
    let free = dirs.filter_map(|dir| context.factory.env.fs().free_bytes(dir).ok());
    let health = context.health.check();
    Ok(Stats {
        disk_bytes: sizes.values().sum(),
        reserve_bytes: reserves.map(|(_, size)| size).sum(),
        free_bytes: free.min().filter(|&bytes| bytes < u64::MAX),
        compaction_debt_bytes: context.options.shape().debt_bytes(version.levels()),
        is_halted: matches!(health, Err(Error::Halted { .. })),
        trouble: health.err().map(|cause| cause.to_string()),
        errors: context.health.counts(),
        levels: (0..LEVELS)
            .map(|level| level_stats(version.levels().level(level)))
            .collect(),
        keyspaces: keyspace_stats(source, version.levels())?,
        memtable_bytes: version
            .memtables()
            .map(|memtable| memtable.heap_bytes())
            .sum(),
        log_bytes: offsets.end.0.saturating_sub(offsets.start.0),
        snapshots: SnapshotStats {
            count: snapshots.count,
            oldest_seq: snapshots.oldest.map(|(seq, _)| seq),
            oldest_age: snapshots.oldest.map_or(Duration::ZERO, |(_, age)| age),
        },
        cache: CacheStats {
            hits: cache.hits,
            misses: cache.misses,
            bytes: cache.bytes,
            capacity_bytes: cache.capacity_bytes,
            open_files: cache.open_files as u64,
            mappings: cache.mappings as u64,
            reserved_bytes: cache.reserved_bytes,
        },
        totals: Totals {
            commits: metrics.commits.get(),
            conflicts: metrics.conflicts.get(),
            syncs: metrics.syncs.get(),
            flushes: metrics.flushes.get(),
            compactions: metrics.compactions.get(),
            committed_bytes: metrics.committed_bytes.get(),
            log_bytes: metrics.log_bytes.get(),
            flushed_bytes: metrics.flushed_bytes.get(),
            compacted_bytes: metrics.compacted_bytes.get(),
            stalls: metrics.stalls.get(),
            stall_time: time(&metrics.stall_ns),
        },
        times: Times {
            log_append: time(&metrics.append_ns),
            log_sync: time(&metrics.sync_ns.total_ns),
            memtable_insert: time(&metrics.insert_ns),
            flush: time(&metrics.flush_ns.total_ns),
            compaction: time(&metrics.compaction_ns.total_ns),
        },
        latencies: Latencies {
            commit: metrics.commit_ns.latency.read(),
            get: metrics.get_ns.latency.read(),
            sync: metrics.sync_ns.latency.read(),
            flush: metrics.flush_ns.latency.read(),
            compaction: metrics.compaction_ns.latency.read(),
        },
        locks: context.env.lock_stats(),
    })
}

fn keyspace_stats(source: Source<'_>, levels: &Levels) -> Result<Vec<KeyspaceStats>> {
    let dir = &source.context.layout().dir;
    let keyspaces = source
        .reader
        .with_current(|version| system::keyspaces(version, dir))?;
    let mut all = Vec::new();
    for (name, prefix) in keyspaces {
        let span = prefix.range(&..);
        let sizes = levels
            .segments()
            .map(|placed| placed.segment.bytes_between(&span.start, &span.end));
        let file_bytes = sizes
            .sum::<Result<u64>>()
            .map_err(|error| source.reader.explain(error))?;
        all.push(KeyspaceStats { name, file_bytes });
    }
    Ok(all)
}

fn level_stats(segments: &[Placed]) -> LevelStats {
    let mut stats = LevelStats::default();
    for meta in segments.iter().map(Placed::meta) {
        stats.segments += 1;
        stats.cold_segments += u64::from(meta.compression != Compression::None);
        stats.entries += meta.entries;
        stats.file_bytes += meta.file_bytes;
        stats.raw_bytes += meta.raw_bytes;
    }
    stats
}
