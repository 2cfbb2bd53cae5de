//! `stormkeel shrink`: makes a failing trace smaller.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use stormkeel_crashtest::Story;
use stormkeel_crashtest::internal::{TraceFile, Workload, shell_word};

use super::interrupt::interrupt_flag;
use super::{Outcome, Output};
use crate::workloads::{WorkloadName, with_workload};

#[derive(Args)]
#[command(after_help = "Examples:
  stormkeel shrink stormkeel-out/kv-17.json
  stormkeel shrink edited.json --out small.json")]
pub struct Shrink {
    /// A trace that breaks an invariant
    trace: PathBuf,

    /// Where to save the result [default: beside the trace, as NAME.shrunk.json]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Shrink {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let file = TraceFile::read(&self.trace)?;
        with_workload!(WorkloadName::of(&file)?, |workload| {
            self.shrink(workload, &file, output)
        })
    }

    fn shrink<W: Workload>(
        self,
        workload: &W,
        file: &TraceFile,
        output: &mut Output,
    ) -> Result<Outcome> {
        let trace = file.parse(workload)?;
        let shrunk = trace.shrink(&*interrupt_flag()?).with_context(|| {
            let path = self.trace.display();
            format!("{path} breaks no invariant, so there is nothing to shrink it towards")
        })?;
        let violation = shrunk.failure().context("the shrunk trace does not fail")?;
        let beside = || self.trace.with_extension("shrunk.json");
        let path = self.out.clone().unwrap_or_else(beside);
        shrunk.save(&path)?;

        let ends = shrunk.replay().1.has_ended();
        let story = if ends {
            shrunk.story()
        } else {
            Story::default()
        };
        let before = trace.plan().operations.len();
        let after = shrunk.plan().operations.len();
        if output.wants_json() {
            output.object(&json!({
                "trace": path.display().to_string(),
                "invariant": violation.invariant,
                "expected": violation.expected,
                "found": violation.found,
                "story": story,
                "operations": after,
                "operations_before": before,
            }))?;
        } else {
            output.line(format_args!("{violation}{story}"))?;
            let replay = format!("stormkeel replay {}", shell_word(&path));
            output.line(format_args!(
                "  operations left in its trace: {after} of {before}\n  {replay}"
            ))?;
        }
        Ok(Outcome::Success)
    }
}
