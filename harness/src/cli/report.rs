//! `stormkeel report`: one page for the campaigns in some directories.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{Outcome, Output, note};
use crate::report;

#[derive(Args)]
#[command(after_help = "\
It exits with 1 if the page shows a failure.

Examples:
  stormkeel report out
  stormkeel report monday tuesday --out week.html")]
pub struct Report {
    /// Directories that `run --out` has written, or folders of them
    #[arg(required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,

    /// Where to save the page [default: report.html in the first directory]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Report {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let report = report::Report::read(&self.directories)?;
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
            output.line(format_args!(
                "{} seeds, {} checked recoveries, {} failed seeds (digest {})",
                report.seeds, report.recoveries, report.failed_seeds, report.digest
            ))?;
            output.line(path.display())?;
        }
        Ok(match report.traces.is_empty() {
            true => Outcome::Success,
            false => Outcome::Finding,
        })
    }
}
