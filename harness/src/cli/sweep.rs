//! `stormkeel sweep`: a power cut at every file call of one seed.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;
use stormkeel_crashtest::SweepSummary;
use stormkeel_crashtest::internal;

use super::arguments::Target;
use super::interrupt::interrupt_flag;
use super::run::{bar_style, check_out};
use super::{Outcome, Output};
use crate::workloads::with_workload;

const MAX_IMAGES: u64 = 65_536;

#[derive(Args)]
#[command(after_help = "Examples:
  stormkeel sweep --seed 1
  stormkeel sweep --seed 1 --workload ledger --operations 20 --images 64")]
pub struct Sweep {
    /// The seed whose operations are swept
    #[arg(long, value_name = "N")]
    seed: u64,

    #[command(flatten)]
    target: Target,

    /// How many of the seed's operations to take; the time grows with the square of this
    #[arg(long, value_name = "N", default_value_t = internal::Sweep::OPERATIONS)]
    operations: usize,

    /// Try every crash image where there are at most N, and a sample of N elsewhere
    #[arg(long, value_name = "N", default_value_t = internal::Sweep::IMAGES)]
    #[arg(value_parser = parse_images)]
    images: NonZeroU64,

    /// How often to cut the power again at each point, during the recovery
    #[arg(long, value_name = "N", default_value_t = internal::Sweep::RECOVERY_CUTS)]
    recovery_cuts: u64,

    /// Where to save the traces of points that fail, and the summary that `report` reads
    /// [default: stormkeel-out, and only if a point fails]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Sweep {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        check_out(self.out.as_deref())?;
        let mut sweep = internal::Sweep::new(self.seed)
            .operations(self.operations)
            .images(self.images)
            .recovery_cuts(self.recovery_cuts)
            .stop_on(interrupt_flag()?);
        if let Some(out) = &self.out {
            sweep = sweep.out(out);
        }
        if let Some(sabotage) = self.target.sabotage {
            sweep = sweep.sabotage(sabotage);
        }
        if let Some(jobs) = self.target.jobs {
            sweep = sweep.jobs(jobs);
        }

        let bar = ProgressBar::no_length().with_style(bar_style()?);
        let summary = with_workload!(self.target.workload, |workload| {
            sweep.run_with_progress(workload, |so_far| show(&bar, so_far))
        });
        bar.finish_and_clear();

        let summary = summary?;
        output.result(&summary, &summary)?;
        sweep.leave(&summary, None)?;
        Ok(match summary.failures.is_empty() {
            true => Outcome::Success,
            false => Outcome::Finding,
        })
    }
}

fn show(bar: &ProgressBar, so_far: &SweepSummary) {
    let (done, failed) = (internal::points_visited(so_far), so_far.failed_points);
    bar.set_length(so_far.calls);
    bar.set_position(done);
    bar.set_message(match done == so_far.calls && failed > 0 {
        true => "shrinking".into(),
        false => format!("{done} points, {} images, {failed} failed", so_far.images),
    });
}

fn parse_images(text: &str) -> Result<NonZeroU64, String> {
    let images = text.parse::<NonZeroU64>().ok();
    images
        .filter(|images| images.get() <= MAX_IMAGES)
        .ok_or_else(|| format!("expected a number from 1 to {MAX_IMAGES}"))
}
