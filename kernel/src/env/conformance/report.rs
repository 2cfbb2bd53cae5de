//! What the suite found.

use std::fmt;

use super::scene::{Outcome, Stop};

/// The outcome of each check. It prints as a count, and a line for each that failed or was skipped.
#[derive(Clone, Debug)]
#[must_use = "a report says nothing until it is looked at"]
pub struct Report {
    outcomes: Vec<(&'static str, Outcome)>,
}

impl Report {
    pub(super) fn new() -> Report {
        Report {
            outcomes: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, promise: &'static str, outcome: Outcome) {
        self.outcomes.push((promise, outcome));
    }

    /// Whether no check failed. Some may have been [skipped](Report::skipped).
    pub fn is_ok(&self) -> bool {
        self.failures().next().is_none()
    }

    /// Each promise that was broken, with what happened.
    pub fn failures(&self) -> impl Iterator<Item = (&str, &str)> {
        self.outcomes.iter().filter_map(|one| match one {
            (promise, Err(Stop::Failed(cause))) => Some((*promise, cause.as_str())),
            _ => None,
        })
    }

    /// Each promise that could not be checked, with the reason.
    pub fn skipped(&self) -> impl Iterator<Item = (&str, &str)> {
        self.outcomes.iter().filter_map(|one| match one {
            (promise, Err(Stop::Skipped(reason))) => Some((*promise, *reason)),
            _ => None,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (failed, skipped) = (self.failures().count(), self.skipped().count());
        let passed = self.outcomes.len() - failed - skipped;
        write!(f, "{passed} passed, {failed} failed, {skipped} skipped")?;
        for (promise, cause) in self.failures() {
            write!(f, "\nFAILED: {promise}\n    {cause}")?;
        }
        for (promise, reason) in self.skipped() {
            write!(f, "\nskipped: {promise}\n    {reason}")?;
        }
        Ok(())
    }
}
