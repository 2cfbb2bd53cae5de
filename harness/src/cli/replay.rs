//! `stormkeel replay`: runs saved traces.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use serde::Serialize;
use stormkeel_crashtest::internal::{Found, TraceFile, Verdict, Workload, find_traces};
use stormkeel_crashtest::{Digest, Story, Violation};

use super::{Outcome, Output, note};
use crate::workloads::{WorkloadName, with_workload};

#[derive(Args)]
#[command(after_help = "\
It exits with 1 if a trace fails, and otherwise with 2 if one is stale or cannot be read.

Examples:
  stormkeel replay corpus/traces
  stormkeel replay --events stormkeel-out/kv-17.json
  stormkeel replay --record stormkeel-out/kv-17.json")]
pub struct Replay {
    /// Traces, or folders to search for *.json
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Rewrite the traces: one that passes for the first time states the faults and rare paths
    /// that it reaches, and one that needed a search keeps the variant that was found
    #[arg(long)]
    record: bool,

    /// List every file call, fault and marked path of each trace, on standard error
    #[arg(long)]
    events: bool,
}

#[derive(Default, Serialize)]
struct Report {
    traces: usize,
    passed: Vec<Passed>,
    failures: Vec<Failed>,
    stale: Vec<Stale>,
    unusable: Vec<Unusable>,
}

#[derive(Serialize)]
struct Passed {
    trace: String,
    digest: Digest,
    variant: u32,
}

#[derive(Serialize)]
struct Failed {
    trace: String,
    #[serde(flatten)]
    violation: Violation,
    story: Story,
    digest: Digest,
    variant: u32,
}

#[derive(Serialize)]
struct Stale {
    trace: String,
    unreached: Vec<String>,
    unknown_marks: Vec<String>,
}

#[derive(Serialize)]
struct Unusable {
    trace: String,
    error: String,
}

impl Replay {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let mut report = Report::default();
        for path in self.traces()? {
            let line = self.replay(&path, &mut report);
            if !output.wants_json() {
                output.line(line)?;
                output.flush()?;
            }
        }

        let (failed, stale) = (report.failures.len(), report.stale.len());
        let (passed, unusable) = (report.passed.len(), report.unusable.len());
        if output.wants_json() {
            output.object(&report)?;
        } else {
            let counts = format!("{passed} passed, {failed} failed, {stale} stale");
            output.line(format_args!("{counts}, {unusable} unusable"))?;
        }
        if failed > 0 {
            return Ok(Outcome::Finding);
        }
        if let Some(first) = report.unusable.first() {
            bail!("{}", first.error);
        }
        ensure!(
            stale == 0,
            "a stale trace no longer tests what it was saved for"
        );
        Ok(Outcome::Success)
    }

    fn traces(&self) -> Result<Vec<PathBuf>> {
        let mut all = Vec::new();
        for path in &self.paths {
            all.extend(find_traces(path)?);
        }
        Ok(all)
    }

    /// Enters one trace in the report, and says what came of it.
    fn replay(&self, path: &Path, report: &mut Report) -> String {
        let trace = path.display().to_string();
        report.traces += 1;
        let line = TraceFile::read(path).map_err(Into::into).and_then(|file| {
            with_workload!(WorkloadName::of(&file)?, |workload| self
                .judge(workload, &file, report))
        });
        line.unwrap_or_else(|error| {
            let error = format!("{error:#}");
            let line = format!("UNUSABLE {error}");
            report.unusable.push(Unusable { trace, error });
            line
        })
    }

    fn judge<W: Workload>(
        &self,
        workload: &W,
        file: &TraceFile,
        report: &mut Report,
    ) -> Result<String> {
        let mut trace = file.parse(workload)?;
        if self.record && trace.record() == Verdict::Passed {
            trace.save(file.path())?;
        }
        let found = trace.find();
        if self.events && found.outcome.has_ended() {
            note(found.plan.events(workload).join("\n"));
        }
        Ok(report.enter(workload, file.path(), found))
    }
}

impl Report {
    fn enter<W: Workload>(&mut self, workload: &W, path: &Path, found: Found<W>) -> String {
        let trace = path.display().to_string();
        let (digest, variant) = (found.outcome.digest, found.variant);
        let name = match variant {
            0 => trace.clone(),
            _ => format!("{trace} (as variant {variant})"),
        };
        match found.verdict() {
            Verdict::Passed => {
                self.passed.push(Passed {
                    trace,
                    digest,
                    variant,
                });
                format!("ok       {name}")
            }
            Verdict::Failed(violation) => {
                let story = found.story(workload);
                let line = format!("FAILED   {name}: {violation}{story}");
                self.failures.push(Failed {
                    trace,
                    violation,
                    story,
                    digest,
                    variant,
                });
                line
            }
            Verdict::Stale(missed) => {
                let missed = missed.join(", ");
                let advice = "no variant of it does: edit its operations, or `reached`";
                let line = format!("STALE    {trace} no longer reaches {missed}\n  {advice}");
                self.stale.push(Stale {
                    trace,
                    unreached: found.missed,
                    unknown_marks: found.unknown,
                });
                line
            }
        }
    }
}
