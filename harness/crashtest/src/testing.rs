//! Campaigns and replays as a `#[test]` wants them: whatever is not a pass is one error.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::campaign::Summary;
use crate::error::{Error, Result};
use crate::failure::{Failure, unlisted};
use crate::trace::{TraceFile, Verdict, find_traces};
use crate::workload::Workload;

/// The seeds that a test runs, unless it names others.
pub const DEFAULT_SEEDS: Range<u64> = 0..200;

/// Why a test did not pass: it found failures, its traces are stale, it could not run, or it
/// checked nothing.
///
/// `Debug` prints the same text as `Display`, because that is what `unwrap` and `#[test]` show.
pub struct TestError {
    headline: String,
    failures: Vec<Failure>,
    stale: Vec<PathBuf>,
}

impl TestError {
    pub(crate) fn failed(
        headline: String,
        mut failures: Vec<Failure>,
        replay_call: &'static str,
    ) -> TestError {
        for failure in &mut failures {
            failure.replay_call = Some(replay_call);
        }
        TestError {
            headline,
            failures,
            stale: Vec::new(),
        }
    }

    pub(crate) fn unusable(reason: impl fmt::Display) -> TestError {
        TestError::failed(format!("the test could not run: {reason}"), Vec::new(), "")
    }

    /// The failures, each with its saved trace. None if the test could not run or checked nothing.
    pub fn failures(&self) -> &[Failure] {
        &self.failures
    }

    /// The traces that break no invariant, but no longer reach the faults and rare paths that they
    /// state. They show nothing about the code, good or bad.
    pub fn stale(&self) -> &[PathBuf] {
        &self.stale
    }
}

impl From<Error> for TestError {
    fn from(error: Error) -> TestError {
        match error {
            Error::NothingChecked(_) => TestError::failed(error.to_string(), Vec::new(), ""),
            _ => TestError::unusable(error),
        }
    }
}

impl fmt::Display for TestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline)?;
        for failure in &self.failures {
            write!(f, "\n\n{failure}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for TestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for TestError {}

/// What a test returns for a campaign that was to pass.
pub fn judge(summary: Summary, replay_call: &'static str) -> Result<Summary, TestError> {
    if summary.failed_seeds == 0 {
        return Ok(summary);
    }
    let (failed, seeds) = (summary.failed_seeds, summary.seeds);
    let rest = unlisted(failed, &summary.failures);
    let headline = format!("{failed} of {seeds} seeds failed{rest}");
    Err(TestError::failed(headline, summary.failures, replay_call))
}

/// A [`Verdict`], with all that there is to tell of it.
pub enum Replayed {
    /// No invariant is broken.
    Passed,
    /// An invariant is broken.
    Failed(Box<Failure>),
    /// These faults and marks are no longer reached.
    Stale(Vec<String>),
}

/// Runs the trace in `file` again.
pub fn replay<W: Workload>(workload: &W, file: &TraceFile) -> Result<Replayed> {
    let trace = file.parse(workload)?;
    let (verdict, outcome) = trace.replay();
    Ok(match verdict {
        Verdict::Passed => Replayed::Passed,
        Verdict::Failed(violation) => {
            let failure = trace.to_failure(violation, file.path(), outcome.has_ended());
            Replayed::Failed(Box::new(failure))
        }
        Verdict::Stale(missing) => Replayed::Stale(missing),
    })
}

/// Like [`replay`], once the file [states](crate::trace::Trace::record) what it reaches.
pub(crate) fn record<W: Workload>(workload: &W, file: &TraceFile) -> Result<Replayed> {
    let mut trace = file.parse(workload)?;
    if trace.record() != Verdict::Passed {
        return replay(workload, file);
    }
    trace.save(file.path())?;
    Ok(Replayed::Passed)
}

/// Gives each trace at or below `path` to `replay`. No trace hides what comes of another.
pub fn replay_all(
    path: &Path,
    replay_call: &'static str,
    replay: impl Fn(&TraceFile) -> Result<Replayed>,
) -> Result<(), TestError> {
    let paths = find_traces(path)?;
    let (mut failures, mut stale, mut remarks) = (Vec::new(), Vec::new(), Vec::new());
    for path in &paths {
        match TraceFile::read(path).and_then(|file| replay(&file)) {
            Ok(Replayed::Passed) => {}
            Ok(Replayed::Failed(failure)) => failures.push(*failure),
            Ok(Replayed::Stale(missing)) => {
                let (name, missing) = (path.display(), missing.join(", "));
                remarks.push(format!("{name} is stale: it no longer reaches {missing}"));
                stale.push(path.clone());
            }
            Err(error) => remarks.push(error.to_string()),
        }
    }
    match (failures.len(), paths.len()) {
        (0, _) if remarks.is_empty() => return Ok(()),
        (0, _) => {}
        (_, 1) => remarks.push("the trace fails".into()),
        (failed, all) => remarks.push(format!("{failed} of {all} traces fail")),
    }
    Err(TestError {
        stale,
        ..TestError::failed(remarks.join("\n"), failures, replay_call)
    })
}
