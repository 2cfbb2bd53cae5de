//! `stats`, and the `--timing` flag with which other commands print the same afterwards.

use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use stormkeel::{Db, Histogram};

use super::directory::Directory;
use super::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel stats data
  stormkeel stats data --json")]
pub struct Stats {
    #[command(flatten)]
    directory: Directory,
}

impl Stats {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let stats = self.directory.open_read_only()?.stats()?;
        if output.wants_json() {
            output.object(&to_json(&stats))?;
        } else {
            print(&stats, output)?;
        }
        Ok(Outcome::Success)
    }
}

#[derive(Default, clap::Args)]
pub struct Timing {
    /// Time the work and each lock, and print the statistics afterwards
    #[arg(long)]
    pub timing: bool,
}

impl Timing {
    pub fn measure(&self, db: &Db) -> Result<Measured> {
        Ok(Measured(self.timing.then(|| db.stats()).transpose()?))
    }
}

/// The statistics, if `--timing` asked for them.
#[derive(Default)]
pub struct Measured(Option<stormkeel::Stats>);

impl Measured {
    pub fn add_to(&self, mut object: Value) -> Value {
        if let Some(stats) = &self.0 {
            object["stats"] = to_json(stats);
        }
        object
    }

    pub fn print(&self, output: &mut Output) -> Result<()> {
        let Some(stats) = &self.0 else { return Ok(()) };
        output.line("")?;
        print(stats, output)
    }
}

fn times(stats: &stormkeel::Stats) -> [(&'static str, Duration); 6] {
    [
        ("log_append", stats.times.log_append),
        ("log_sync", stats.times.log_sync),
        ("memtable_insert", stats.times.memtable_insert),
        ("flush", stats.times.flush),
        ("compaction", stats.times.compaction),
        ("stall", stats.totals.stall_time),
    ]
}

/// Every figure under the name of its field, but with times as seconds.
fn to_json(stats: &stormkeel::Stats) -> Value {
    let locks = stats.locks.iter().map(|lock| {
        json!({
            "name": lock.name,
            "count": lock.count,
            "wait_seconds": lock.wait.as_secs_f64(),
            "worst_wait_seconds": lock.worst_wait.as_secs_f64(),
            "hold_seconds": lock.hold.as_secs_f64(),
            "worst_hold_seconds": lock.worst_hold.as_secs_f64(),
        })
    });
    let seconds = times(stats).map(|(name, time)| (name, time.as_secs_f64()));
    let latencies = stats.latencies.iter().map(|(name, histogram)| {
        let mut figures = json!({ "count": histogram.count });
        for (figure, time) in summary(histogram) {
            figures[format!("{figure}_seconds")] = time.as_secs_f64().into();
        }
        (name, figures)
    });

    let mut object = json!(stats);
    remove(&mut object, "times");
    remove(&mut object["totals"], "stall_time");
    remove(&mut object["snapshots"], "oldest_age");
    object["totals"]["write_amplification"] = stats.totals.write_amplification().into();
    object["snapshots"]["oldest_age_seconds"] = stats.snapshots.oldest_age.as_secs_f64().into();
    object["seconds"] = Value::from_iter(seconds);
    object["locks"] = Value::from_iter(locks);
    object["latencies"] = Value::from_iter(latencies);
    object
}

fn remove(object: &mut Value, field: &str) {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|name, _| name != field);
    }
}

fn summary(histogram: &Histogram) -> [(&'static str, Duration); 5] {
    [
        ("mean", histogram.mean()),
        ("p50", histogram.quantile(0.5)),
        ("p99", histogram.quantile(0.99)),
        ("p999", histogram.quantile(0.999)),
        ("longest", histogram.longest),
    ]
}

fn print(stats: &stormkeel::Stats, output: &mut Output) -> Result<()> {
    let size = |bytes| HumanBytes(bytes).to_string();
    let shown = |time: Duration| format!("{time:.1?}");
    let (cache, totals) = (&stats.cache, &stats.totals);

    let levels = stats
        .levels
        .iter()
        .enumerate()
        .filter(|(_, level)| level.segments > 0);
    let levels = levels.map(|(number, level)| {
        [
            number.to_string(),
            level.segments.to_string(),
            level.cold_segments.to_string(),
            level.entries.to_string(),
            size(level.file_bytes),
            size(level.raw_bytes),
        ]
    });
    table(
        output,
        ["level", "segments", "cold", "entries", "on disk", "raw"],
        levels,
    )?;

    let keyspaces = stats.keyspaces.iter().map(|keyspace| {
        [
            keyspace.name.escape_debug().to_string(),
            size(keyspace.file_bytes),
        ]
    });
    table(output, ["keyspace", "in segments"], keyspaces)?;

    let held = [
        ("memtables", stats.memtable_bytes),
        ("log", stats.log_bytes),
        ("cache", cache.bytes),
        ("reserve", stats.reserve_bytes),
        ("all files", stats.disk_bytes),
        ("compaction debt", stats.compaction_debt_bytes),
    ];
    table(
        output,
        ["held", "size"],
        held.map(|(name, bytes)| [name.into(), size(bytes)]),
    )?;

    let work = [
        ("commits", totals.commits.to_string()),
        ("conflicts", totals.conflicts.to_string()),
        ("syncs", totals.syncs.to_string()),
        ("flushes", totals.flushes.to_string()),
        ("compactions", totals.compactions.to_string()),
        ("stalls", totals.stalls.to_string()),
        ("committed", size(totals.committed_bytes)),
        (
            "write amplification",
            format!("{:.2}", totals.write_amplification()),
        ),
        ("cache hits", cache.hits.to_string()),
        ("cache misses", cache.misses.to_string()),
    ];
    table(
        output,
        ["work", "total"],
        work.map(|(name, total)| [name.into(), total]),
    )?;

    let spent = times(stats).into_iter().filter(|(_, time)| !time.is_zero());
    table(
        output,
        ["time in", "total"],
        spent.map(|(name, time)| [name.replace('_', " "), shown(time)]),
    )?;

    let snapshots = &stats.snapshots;
    let oldest = snapshots.oldest_seq.map(|seq| {
        [
            snapshots.count.to_string(),
            seq.to_string(),
            shown(snapshots.oldest_age),
        ]
    });
    table(output, ["snapshots", "oldest at", "its age"], oldest)?;

    let latencies = stats.latencies.iter().filter(|(_, one)| one.count > 0);
    let latencies = latencies.map(|(name, histogram)| {
        let [mean, p50, p99, p999, longest] = summary(histogram).map(|(_, time)| shown(time));
        [
            name.into(),
            histogram.count.to_string(),
            mean,
            p50,
            p99,
            p999,
            longest,
        ]
    });
    table(
        output,
        ["latency", "count", "mean", "p50", "p99", "p99.9", "longest"],
        latencies,
    )?;

    let locks = stats.locks.iter().map(|lock| {
        [
            lock.name.to_owned(),
            lock.count.to_string(),
            shown(lock.wait),
            shown(lock.worst_wait),
            shown(lock.hold),
            shown(lock.worst_hold),
        ]
    });
    table(
        output,
        ["lock", "count", "wait", "worst wait", "hold", "worst hold"],
        locks,
    )
}

/// Prints aligned columns and a blank line, or nothing if there are no rows.
pub fn table<const N: usize>(
    output: &mut Output,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let mut lines = vec![header.map(str::to_owned)];
    lines.extend(rows);
    if lines.len() == 1 {
        return Ok(());
    }
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = lines.iter().map(|line| line[column].chars().count());
        cells.max().unwrap_or(0)
    });
    for line in &lines {
        let cells = line.iter().zip(widths).enumerate();
        let cells = cells.map(|(column, (cell, width))| match column {
            0 => format!("{cell:<width$}"),
            _ => format!("  {cell:>width$}"),
        });
        output.line(cells.collect::<String>())?;
    }
    output.line("")
}
