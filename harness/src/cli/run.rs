//! `stormkeel run`: a campaign.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::interrupt::interrupt_flag;
use super::{Outcome, Output};
use crate::built_in::{WorkloadName, with_workload};
use crate::campaign::{Campaign, Progress};
use crate::fault::FaultSet;
use crate::sabotage::Sabotage;

const DEFAULT_SEEDS: Range<u64> = 0..1000;
const MAX_JOBS: usize = 1024;

#[derive(Args)]
pub struct Run {
    /// Run this one seed
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    #[arg(value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,

    /// Run the seeds from A up to, but not including, B [default: 0..1000, or 0.. with --for]
    #[arg(long, value_name = "A..B", value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,

    /// Stop after this long, as in 30s, 10m or 2h
    #[arg(long = "for", value_name = "TIME", value_parser = parse_time)]
    time_limit: Option<Duration>,

    /// What to crash
    #[arg(long, value_enum, default_value = "kv")]
    workload: WorkloadName,

    #[arg(long, value_name = "LIST", default_value = "all", help = faults_help())]
    faults: FaultSet,

    #[arg(long, value_name = "NAME", help = sabotage_help())]
    sabotage: Option<Sabotage>,

    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "N", value_parser = parse_jobs)]
    jobs: Option<NonZeroUsize>,

    /// Run only part I of N, counting from 0: the seeds that leave I when divided by N
    #[arg(long, value_name = "I/N", value_parser = parse_shard)]
    shard: Option<(u64, u64)>,

    /// Stop at the first seed that fails
    #[arg(long)]
    fail_fast: bool,

    /// Where to save the traces of seeds that fail, and the summary that `report` reads
    /// [default: stormkeel-out, and only if a seed fails]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Run {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let campaign = self.campaign()?.stop_on(interrupt_flag()?);
        let bar = self.progress_bar(&campaign)?;
        let report = |progress: Progress<'_>| self.show(&bar, progress);
        let summary = with_workload!(self.workload, |workload| {
            campaign.run_with_progress(workload, report)
        });
        bar.finish_and_clear();

        let summary = summary?;
        match output.wants_json() {
            true => output.object(&summary)?,
            false => output.line(&summary)?,
        }
        if self.out.is_some() || summary.failed_seeds > 0 {
            summary.save(self.out())?;
        }
        Ok(match summary.failed_seeds {
            0 => Outcome::Success,
            _ => Outcome::Finding,
        })
    }

    fn out(&self) -> &Path {
        self.out.as_deref().unwrap_or(Path::new("stormkeel-out"))
    }

    fn campaign(&self) -> Result<Campaign> {
        let seeds = match (self.seed, &self.seeds, self.time_limit) {
            (Some(seed), ..) => seed..seed + 1,
            (_, Some(seeds), _) => seeds.clone(),
            (.., Some(_)) => 0..u64::MAX,
            _ => DEFAULT_SEEDS,
        };
        check_out(self.out())?;
        let mut campaign = Campaign::new(seeds).faults(self.faults).out(self.out());
        if let Some(limit) = self.time_limit {
            campaign = campaign.time_limit(limit);
        }
        if let Some(sabotage) = self.sabotage {
            campaign = campaign.sabotage(sabotage);
        }
        if let Some(jobs) = self.jobs {
            campaign = campaign.jobs(jobs);
        }
        campaign = campaign.fail_fast(self.fail_fast);
        if let Some((index, count)) = self.shard {
            campaign = campaign.shard(index, count);
        }
        Ok(campaign)
    }

    /// It draws on standard error, and only if that is a terminal.
    fn progress_bar(&self, campaign: &Campaign) -> Result<ProgressBar> {
        let length = self
            .time_limit
            .map_or(campaign.seed_count(), |limit| limit.as_millis() as u64);
        Ok(ProgressBar::new(length).with_style(bar_style()?))
    }

    fn show(&self, bar: &ProgressBar, progress: Progress<'_>) {
        match progress {
            Progress::Running(so_far) => {
                bar.set_position(match self.time_limit {
                    Some(_) => (so_far.seconds * 1000.0) as u64,
                    None => so_far.seeds,
                });
                bar.set_message(format!(
                    "{} seeds, {} recoveries, {} failed",
                    so_far.seeds, so_far.recoveries, so_far.failed_seeds
                ));
            }
            Progress::Shrinking(seed) => bar.set_message(format!("shrinking seed {seed}")),
        }
    }
}

pub fn bar_style() -> Result<ProgressStyle> {
    let template = "{elapsed:>4} {bar:24} {percent:>3}% {wide_msg}";
    Ok(ProgressStyle::with_template(template)?)
}

/// Finds out before the work, and not after it, that its results have nowhere to go.
pub fn check_out(out: &Path) -> Result<()> {
    if let Some(path) = out.ancestors().find(|path| path.exists()) {
        let text = path.display();
        ensure!(
            path.is_dir(),
            "--out needs a directory, and {text} is a file"
        );
    }
    Ok(())
}

pub fn sabotage_help() -> String {
    let names = Vec::from_iter(Sabotage::ALL.iter().map(ToString::to_string)).join(", ");
    format!("Make a mistake on the kernel's behalf, to see it caught: {names}")
}

fn faults_help() -> String {
    let names = FaultSet::names().join(", ");
    format!("The faults that seeds draw from, with commas between: all, none, {names}")
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let ends = text.split_once("..").and_then(|(start, end)| {
        let end = match end {
            "" => u64::MAX,
            end => end.parse().ok()?,
        };
        Some(start.parse().ok()?..end)
    });
    match ends {
        Some(seeds) if seeds.is_empty() => Err("it holds no seed; B must be above A".into()),
        Some(seeds) => Ok(seeds),
        None => {
            Err("expected two whole numbers, as in 0..1000, or an open end, as in 500..".into())
        }
    }
}

pub fn parse_time(text: &str) -> Result<Duration, String> {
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

pub fn parse_jobs(text: &str) -> Result<NonZeroUsize, String> {
    let jobs = text.parse::<NonZeroUsize>().ok();
    jobs.filter(|jobs| jobs.get() <= MAX_JOBS)
        .ok_or_else(|| format!("expected a number from 1 to {MAX_JOBS}"))
}

fn parse_shard(text: &str) -> Result<(u64, u64), String> {
    let parts = text.split_once('/');
    parts
        .and_then(|(index, count)| Some((index.parse().ok()?, count.parse().ok()?)))
        .filter(|(index, count)| index < count)
        .ok_or_else(|| "expected I/N with I below N; four shards are 0/4, 1/4, 2/4 and 3/4".into())
}
