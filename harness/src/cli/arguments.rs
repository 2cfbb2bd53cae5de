//! Values and flags that several commands take, so that each is spelled one way.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use stormkeel_crashtest::Sabotage;

use crate::import::excerpt;
use crate::workloads::WorkloadName;

const MAX_JOBS: usize = 1024;

/// What `run` and `sweep` crash, and on how many threads.
#[derive(clap::Args)]
pub struct Target {
    /// What to crash
    #[arg(long, value_enum, value_name = "NAME", default_value = "kv")]
    pub workload: WorkloadName,

    #[arg(long, value_name = "NAME", help = sabotage_help())]
    pub sabotage: Option<Sabotage>,

    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "N", value_parser = parse_jobs)]
    pub jobs: Option<NonZeroUsize>,
}

pub fn sabotage_help() -> String {
    let names = Vec::from_iter(Sabotage::ALL.iter().map(ToString::to_string)).join(", ");
    format!("Make a mistake on the kernel's behalf, to see it caught: {names}")
}

pub fn parse_jobs(text: &str) -> Result<NonZeroUsize, String> {
    let jobs = text.parse::<NonZeroUsize>().ok();
    jobs.filter(|jobs| jobs.get() <= MAX_JOBS)
        .ok_or_else(|| format!("expected a number from 1 to {MAX_JOBS}"))
}

/// A DURATION.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [
        ("ms", 0.001),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
        ("d", 86_400.0),
    ];
    let seconds = units.iter().find_map(|(unit, seconds)| {
        let count: f64 = text.strip_suffix(unit)?.parse().ok()?;
        Some(count * seconds)
    });
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "expected a number above 0 and a unit, as in 30s, 10m or 2h".into())
}

/// A TIME. Without an offset it is UTC, so that a command means the same on every machine.
pub fn parse_instant(text: &str) -> Result<Timestamp> {
    let text = text.trim();
    let in_utc = || {
        let civil: DateTime = text.parse().ok().filter(|_| !text.contains('['))?;
        Offset::UTC.to_timestamp(civil).ok()
    };
    text.parse().ok().or_else(in_utc).with_context(|| {
        format!(
            "{} is not a time; write a date such as 2024-05-01, or an instant such as 2024-05-01T12:00:00Z",
            excerpt(text)
        )
    })
}
