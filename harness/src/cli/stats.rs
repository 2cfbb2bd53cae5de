//! `stats`, and the `--timing` flag with which other commands print the same afterwards.

use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use stormkeel::Db;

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

fn to_json(stats: &stormkeel::Stats) -> Value {
    let levels = stats.levels.iter().map(|level| {
        json!({
            "segments": level.segments,
            "cold_segments": level.cold_segments,
            "entries": level.entries,
            "file_bytes": level.file_bytes,
            "raw_bytes": level.raw_bytes,
        })
    });
    let keyspaces = (stats.keyspaces.iter())
        .map(|keyspace| json!({ "name": keyspace.name, "file_bytes": keyspace.file_bytes }));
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
    let (cache, totals) = (&stats.cache, &stats.totals);
    json!({
        "levels": Value::from_iter(levels),
        "keyspaces": Value::from_iter(keyspaces),
        "memtable_bytes": stats.memtable_bytes,
        "log_bytes": stats.log_bytes,
        "cache": {
            "hits": cache.hits,
            "misses": cache.misses,
            "bytes": cache.bytes,
            "capacity_bytes": cache.capacity_bytes,
            "open_files": cache.open_files,
        },
        "totals": {
            "commits": totals.commits,
            "syncs": totals.syncs,
            "flushes": totals.flushes,
            "compactions": totals.compactions,
            "stalls": totals.stalls,
            "committed_bytes": totals.committed_bytes,
            "log_bytes": totals.log_bytes,
            "flushed_bytes": totals.flushed_bytes,
            "compacted_bytes": totals.compacted_bytes,
            "write_amplification": totals.write_amplification(),
        },
        "seconds": Value::from_iter(seconds),
        "locks": Value::from_iter(locks),
    })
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
    ];
    table(
        output,
        ["held", "size"],
        held.map(|(name, bytes)| [name.into(), size(bytes)]),
    )?;

    let work = [
        ("commits", totals.commits.to_string()),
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
