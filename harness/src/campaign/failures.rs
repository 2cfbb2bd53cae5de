//! Groups the failures that are alike, and shrinks, saves and explains one of each group.
//!
//! Two failures are alike if they break one invariant and begin to say so in the same words, apart
//! from numbers and quoted text. The groups do not depend on the order in which failures come.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::thread;

use serde::Serialize;

use crate::error::Result;
use crate::invariant::{Invariant, Violation};
use crate::run::Outcome;
use crate::story::Story;
use crate::trace::{Trace, shell_word};
use crate::workload::Workload;

/// When most runs fail, more traces of one invariant would only bury the others.
const GROUPS_PER_INVARIANT: usize = 3;

/// Another member of a group is shrunk in turn, for as long as the best trace is not this short.
const MEMBERS_KEPT: usize = 4;
const SHORT_ENOUGH: usize = 8;

const WORDS_COMPARED: usize = 6;

/// A broken invariant, which stands for all that are like it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What the saved trace breaks.
    #[serde(flatten)]
    pub violation: Violation,
    /// Where the trace is saved.
    pub trace: PathBuf,
    /// How many operations are left in it.
    pub operations: usize,
    /// How many other seeds, or points of a sweep, failed in the same way.
    pub alike: u64,
    /// What led to it.
    pub story: Story,
}

impl Failure {
    /// All but how to run it again.
    pub(crate) fn describe(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}", self.seed)?;
        if self.alike > 0 {
            write!(f, " (and {} more alike)", self.alike)?;
        }
        writeln!(f, ": {}{}", self.violation, self.story)?;
        write!(f, "  operations left in its trace: {}", self.operations)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe(f)?;
        write!(f, "\n  stormkeel replay {}", shell_word(&self.trace))
    }
}

/// One failure, before it is shrunk.
pub(crate) struct Case<W: Workload> {
    pub trace: Trace<W>,
    pub violation: Violation,
    pub path: PathBuf,
    pub has_ended: bool,
}

/// Failures by number, each with the `Detail` from which its trace can be made.
pub(crate) struct Groups<Detail>(BTreeMap<(Invariant, String), Group<Detail>>);

struct Group<Detail> {
    count: u64,
    lowest: BTreeMap<u64, (Detail, Violation, bool)>,
}

impl<Detail> Default for Groups<Detail> {
    fn default() -> Groups<Detail> {
        Groups(BTreeMap::new())
    }
}

impl<Detail> Groups<Detail> {
    /// Enters an outcome, if it is a failure.
    pub fn add(&mut self, number: u64, detail: Detail, outcome: &Outcome) {
        let Some(violation) = &outcome.violation else {
            return;
        };
        let group = self.0.entry(likeness(violation)).or_insert(Group {
            count: 0,
            lowest: BTreeMap::new(),
        });
        group.count += 1;
        let member = (detail, violation.clone(), outcome.has_ended());
        group.lowest.insert(number, member);
        if group.lowest.len() > MEMBERS_KEPT {
            group.lowest.pop_last();
        }
    }

    /// One failure for each of the largest groups, largest first. `locate` gives the trace of a
    /// member and the path to save it at.
    pub fn settle<W: Workload>(
        self,
        jobs: NonZeroUsize,
        stop: &AtomicBool,
        locate: impl Fn(u64, Detail, &Violation) -> (Trace<W>, PathBuf),
        mut announce: impl FnMut(u64),
    ) -> Result<Vec<Failure>> {
        let mut groups = Vec::from_iter(self.0);
        groups.sort_by_key(|(_, group)| Reverse(group.count));
        let mut taken = BTreeMap::<Invariant, usize>::new();
        let mut work = Vec::new();
        for ((invariant, _), group) in groups {
            let taken = taken.entry(invariant).or_default();
            *taken += 1;
            if *taken > GROUPS_PER_INVARIANT {
                continue;
            }
            let first = group.lowest.keys().copied().next().unwrap_or_default();
            let case = |(number, (detail, violation, has_ended))| {
                let (trace, path) = locate(number, detail, &violation);
                Case {
                    trace,
                    violation,
                    path,
                    has_ended,
                }
            };
            let cases = Vec::from_iter(group.lowest.into_iter().map(case));
            work.push((first, group.count, cases));
        }

        let mut failures = Vec::new();
        for batch in work.chunks(jobs.get()) {
            announce(batch[0].0);
            let settled = thread::scope(|scope| {
                let each = batch.iter();
                let each = each.map(|(_, count, cases)| scope.spawn(|| best(cases, *count, stop)));
                let threads = Vec::from_iter(each).into_iter();
                Vec::from_iter(threads.map(|one| one.join().expect("runs catch their panics")))
            });
            for failure in settled {
                merge(&mut failures, failure?);
            }
        }
        failures.sort_by_key(|failure| (Reverse(failure.alike), failure.seed));
        Ok(failures)
    }
}

/// Saves the shortest trace that the members of a group shrink to.
fn best<W: Workload>(cases: &[Case<W>], count: u64, stop: &AtomicBool) -> Result<Failure> {
    let first = &cases[0];
    // Shrinking may be cut short, so a whole trace is saved first.
    first.trace.save(&first.path)?;
    let length = |trace: &Trace<W>| trace.plan().operations.len();
    let (mut case, mut trace) = (first, first.trace.clone());
    for other in cases.iter().take_while(|case| case.has_ended) {
        if let Some(shrunk) = other.trace.shrink(stop)
            && length(&shrunk) <= length(&trace)
        {
            (case, trace) = (other, shrunk);
        }
        if length(&trace) <= SHORT_ENOUGH {
            break;
        }
    }
    trace.save(&case.path)?;
    if case.path != first.path {
        // A trace that is left over does no harm.
        let _ = std::fs::remove_file(&first.path);
    }
    let violation = trace.failure().unwrap_or(&case.violation).clone();
    let mut failure = trace.to_failure(violation, &case.path, case.has_ended);
    failure.alike = count - 1;
    Ok(failure)
}

/// Groups that looked different may shrink to the same thing.
fn merge(failures: &mut Vec<Failure>, mut new: Failure) {
    let mut known = failures.iter_mut();
    let Some(old) = known.find(|old| likeness(&old.violation) == likeness(&new.violation)) else {
        return failures.push(new);
    };
    let alike = old.alike + new.alike + 1;
    if new.operations < old.operations {
        std::mem::swap(old, &mut new);
    }
    old.alike = alike;
    // A trace that is left over does no harm.
    let _ = std::fs::remove_file(&new.trace);
}

pub(crate) fn likeness(violation: &Violation) -> (Invariant, String) {
    let unquoted = violation.found.split('"').step_by(2);
    let words = unquoted.flat_map(str::split_whitespace);
    let words = words.map(|word| word.trim_end_matches([',', ':', ';', '.']));
    let words = words.filter(|word| word.chars().all(char::is_alphabetic) && !word.is_empty());
    let opening = Vec::from_iter(words.take(WORDS_COMPARED)).join(" ");
    (violation.invariant, opening)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_paths_and_quoted_text_make_no_difference() {
        let of = |invariant, found| likeness(&Violation::new(invariant, "", found));
        let damaged = of(Invariant::Opens, r#"/db/7.seg is damaged at 12: "a b""#);
        let twin = of(Invariant::Opens, r#"/new/9.seg is damaged at 3: "c""#);
        assert_eq!(damaged, twin);
        assert_ne!(damaged, of(Invariant::Opens, "/db/7.seg is missing"));
        assert_ne!(damaged, of(Invariant::Honest, "/db/7.seg is damaged at 1"));
    }
}
