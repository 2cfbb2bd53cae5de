//! Explains a failure: a timeline of all that happened, and the few lines of it that tell why.
//!
//! Both come from the simulator's event log, so they know no file's name or format.

mod causes;
mod harm;
mod timeline;

use std::fmt;

use serde::{Serialize, Serializer};

pub(crate) use timeline::{Entry, Kind};

use crate::execute::observe;
use crate::invariant::Violation;
use crate::workload::{Plan, Workload};

/// A trace that is not shrunk may be long, and its end is what matters.
const MAX_LINES: usize = 40;
const MAX_ENTRIES: usize = 1000;

/// What led to a failure. It prints a line for each turn of events, and serializes as those lines.
#[derive(Clone, Debug, Default)]
pub struct Story {
    lines: Vec<String>,
    pub(crate) timeline: Vec<Entry>,
}

impl Story {
    /// Runs the plan again, which must not spin.
    pub(crate) fn of<W: Workload>(workload: &W, plan: &Plan<W>) -> Story {
        let (outcome, events) = observe(workload, plan);
        let mut timeline = timeline::build(plan, &events, &outcome);
        causes::tell(&mut timeline, outcome.violation.as_ref());
        timeline.extend(outcome.violation.as_ref().map(finding));

        let told = timeline.iter().filter(|entry| entry.is_told);
        let mut lines = Vec::from_iter(told.map(line));
        if let Some(extra) = lines.len().checked_sub(MAX_LINES + 1) {
            lines.splice(..=extra, [format!("({} earlier lines)", extra + 1)]);
        }
        if let Some(extra) = timeline.len().checked_sub(MAX_ENTRIES + 1) {
            let gap = Entry::new(Kind::Look, format!("({} earlier events)", extra + 1));
            timeline.splice(..=extra, [gap]);
        }
        Story { lines, timeline }
    }

    /// The lines, in the order of events. There are none for a run that never ended.
    pub fn lines(&self) -> &[String] {
        &self.lines
    }
}

fn finding(violation: &Violation) -> Entry {
    let found = violation.found.lines().next().unwrap_or_default();
    let invariant = violation.invariant;
    let text = format!("`{invariant}` breaks: {}", timeline::clip(found));
    Entry::new(Kind::Finding, text)
}

fn line(entry: &Entry) -> String {
    let indent = match entry.kind {
        Kind::Start | Kind::Crash | Kind::Finding => "",
        Kind::Operation | Kind::Loss => "  ",
        _ => "    ",
    };
    match &entry.fate {
        Some(fate) => format!("{indent}{}  <- {fate}", entry.text),
        None => format!("{indent}{}", entry.text),
    }
}

impl fmt::Display for Story {
    /// Each line starts with a line end, to follow a [`Violation`].
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.lines.is_empty() {
            f.write_str("\n  what happened:")?;
        }
        let mut lines = self.lines.iter();
        lines.try_for_each(|line| write!(f, "\n    {line}"))
    }
}

impl Serialize for Story {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.lines.serialize(serializer)
    }
}
