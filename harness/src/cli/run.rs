//! `stormkeel run`: a campaign.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use stormkeel_crashtest::FaultSet;
use stormkeel_crashtest::internal::{Campaign, DEFAULT_OUT, FaultSetExt, Progress};

use super::arguments::{Target, parse_duration};
use super::interrupt::interrupt_flag;
use super::{Outcome, Output};
use crate::workloads::with_workload;

const DEFAULT_SEEDS: Range<u64> = 0..1000;

#[derive(Args)]
#[command(after_help = "\
Each seed draws its own settings, operations, faults and schedule. A seed that breaks an invariant
is shrunk and saved as a trace. A campaign that checks nothing exits with 2: it has no seed, none of
its faults is delivered, or its sabotage never fires.

Examples:
  stormkeel run --seeds 0..200
  stormkeel run --workload events --for 10m
  stormkeel run --seeds 0..50 --sabotage skip-wal-sync
  stormkeel run --for 1h --shard 0/4 --out out/0")]
pub struct Run {
    /// Run this one seed
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    #[arg(value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,

    /// Run the seeds from A up to, but not including, B [default: 0..1000, or 0.. with --for]
    #[arg(long, value_name = "A..B", value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,

    /// Stop after this long, as in 30s, 10m or 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    time_limit: Option<Duration>,

    #[command(flatten)]
    target: Target,

    #[arg(long, value_name = "LIST", default_value = "all", help = faults_help())]
    faults: FaultSet,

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

    /// List every fault, path and excuse with its count
    #[arg(long)]
    verbose: bool,
}

impl Run {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let campaign = self.campaign()?.stop_on(interrupt_flag()?);
        let bar = self.progress_bar(&campaign)?;
        let report = |progress: Progress<'_>| self.show(&bar, progress);
        let summary = with_workload!(self.target.workload, |workload| {
            campaign.run_with_progress(workload, report)
        });
        bar.finish_and_clear();

        let summary = summary?;
        match self.verbose {
            true => output.result(&summary, format_args!("{summary:#}"))?,
            false => output.result(&summary, &summary)?,
        }
        campaign.leave(&summary, None)?;
        Ok(match summary.failed_seeds {
            0 => Outcome::Success,
            _ => Outcome::Finding,
        })
    }

    fn campaign(&self) -> Result<Campaign> {
        let seeds = match (self.seed, &self.seeds, self.time_limit) {
            (Some(seed), ..) => seed..seed + 1,
            (_, Some(seeds), _) => seeds.clone(),
            (.., Some(_)) => 0..u64::MAX,
            _ => DEFAULT_SEEDS,
        };
        check_out(self.out.as_deref())?;
        let mut campaign = Campaign::new(seeds).faults(self.faults);
        if let Some(out) = &self.out {
            campaign = campaign.out(out);
        }
        if let Some(limit) = self.time_limit {
            campaign = campaign.time_limit(limit);
        }
        if let Some(sabotage) = self.target.sabotage {
            campaign = campaign.sabotage(sabotage);
        }
        if let Some(jobs) = self.target.jobs {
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
pub fn check_out(out: Option<&Path>) -> Result<()> {
    let out = out.unwrap_or(Path::new(DEFAULT_OUT));
    if let Some(path) = out.ancestors().find(|path| path.exists()) {
        let text = path.display();
        ensure!(
            path.is_dir(),
            "--out needs a directory, and {text} is a file"
        );
    }
    Ok(())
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

fn parse_shard(text: &str) -> Result<(u64, u64), String> {
    let parts = text.split_once('/');
    parts
        .and_then(|(index, count)| Some((index.parse().ok()?, count.parse().ok()?)))
        .filter(|(index, count)| index < count)
        .ok_or_else(|| "expected I/N with I below N; four shards are 0/4, 1/4, 2/4 and 3/4".into())
}
