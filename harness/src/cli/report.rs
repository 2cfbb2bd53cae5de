//! `stormkeel report`: one page for the campaigns and sweeps in some directories.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use stormkeel_crashtest::internal;

use super::{Outcome, Output, note};

#[derive(Args)]
#[command(after_help = "\
It exits with 1 if the page shows a failure.

Examples:
  stormkeel report out
  stormkeel report out --expect-shards 8
  stormkeel report monday tuesday --out week.html")]
pub struct Report {
    /// Directories that `run`, `sweep` or a test has written, or folders of them
    #[arg(required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,

    /// Where to save the page [default: report.html in the first directory]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// Exit with 2 if there are fewer than N shards of all campaigns together, or if any shard is
    /// missing or was stopped early
    #[arg(long, value_name = "N")]
    expect_shards: Option<NonZeroU64>,
}

impl Report {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let report = internal::Report::read(&self.directories)?;
        let beside = || self.directories[0].join("report.html");
        let path = self.out.clone().unwrap_or_else(beside);
        report.save(&path)?;

        for warning in &report.warnings {
            note(format_args!("warning: {warning}"));
        }
        if output.wants_json() {
            let mut object = serde_json::to_value(&report)?;
            object["page"] = path.display().to_string().into();
            output.object(&object)?;
        } else {
            for failure in report.failure_lines() {
                output.line(failure)?;
            }
            output.line(format_args!(
                "{} seeds, {} checked recoveries, {} failed seeds (digest {})",
                report.seeds, report.recoveries, report.failed_seeds, report.digest
            ))?;
            if report.sweeps > 0 {
                let (points, failed) = (report.points, report.failed_points);
                output.line(format_args!(
                    "{points} points swept, {failed} failed points"
                ))?;
            }
            output.line(path.display())?;
        }
        let gap = self
            .expect_shards
            .and_then(|shards| report.gap(shards.get()));
        match gap {
            None if report.traces.is_empty() => return Ok(Outcome::Success),
            Some(gap) if report.traces.is_empty() => bail!("the report is not complete: {gap}"),
            Some(gap) => note(format_args!("warning: the report is not complete: {gap}")),
            None => {}
        }
        Ok(Outcome::Finding)
    }
}
