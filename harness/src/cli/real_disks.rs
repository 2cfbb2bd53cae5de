//! `stormkeel real-disks`: power cuts and a full disk on scratch Linux filesystems.

use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::Result;
use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use serde_json::json;
use stormkeel_crashtest::Sabotage;

use super::arguments::sabotage_help;
use super::interrupt::interrupt_flag;
use super::{Outcome, Output, note};
use crate::real::{Check, Filesystem, Plan, Privilege};

const AFTER_HELP: &str = "\
It needs root. It makes its own filesystems, in an image in the temporary directory, and touches no
other.

Examples:
  sudo stormkeel real-disks
  sudo stormkeel real-disks --filesystems xfs --checks cuts --cuts 500";

#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct RealDisks {
    /// The filesystems to make, with commas between [default: all]
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    filesystems: Vec<Filesystem>,

    /// What to do on each, with commas between [default: all]
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    checks: Vec<Check>,

    /// How often the checks `cuts` and `model` each cut the power of each filesystem
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    cuts: u64,

    /// The seed of the commits, the calls and the moments of the cuts
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[arg(long, value_name = "NAME", help = sabotage_help())]
    sabotage: Option<Sabotage>,
}

impl RealDisks {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let privilege = Privilege::take()?;
        let (began, stop) = (Instant::now(), interrupt_flag()?);
        let spinner = ProgressBar::new_spinner();
        let plan = Plan {
            checks: or_all(&self.checks),
            seed: self.seed,
            cuts: self.cuts,
            sabotage: self.sabotage,
            stop: &stop,
            progress: &|filesystem, check, done| {
                spinner.set_message(format!("{filesystem}: {check} {done}"));
            },
        };

        let mut summaries = Vec::new();
        for &filesystem in or_all(&self.filesystems) {
            let summary = plan.run(filesystem, &privilege)?;
            if !output.wants_json() {
                spinner.suspend(|| output.line(&summary).and_then(|()| output.flush()))?;
            }
            summaries.push(summary);
            if stop.load(Ordering::Relaxed) {
                spinner.suspend(|| note("interrupted: the results are those so far"));
                break;
            }
        }
        spinner.finish_and_clear();

        if output.wants_json() {
            output.object(&json!({
                "seed": self.seed,
                "seconds": began.elapsed().as_secs_f64(),
                "interrupted": stop.load(Ordering::Relaxed),
                "filesystems": summaries,
            }))?;
        }
        Ok(match summaries.iter().all(|it| it.failures.is_empty()) {
            true => Outcome::Success,
            false => Outcome::Finding,
        })
    }
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    match chosen {
        [] => T::value_variants(),
        _ => chosen,
    }
}
