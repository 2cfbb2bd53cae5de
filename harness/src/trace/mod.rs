//! A saved run. Seeds change meaning when code changes; a trace does not.
//!
//! A trace that passes also states the faults and rare paths that it reaches. If changes to the
//! code carry it past them, it is stale, and says so instead of passing idly.

mod file;
mod layout;

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub use file::TraceFile;
pub(crate) use file::find_traces;

use crate::campaign::Failure;
use crate::invariant::Violation;
use crate::random::Random;
use crate::run::{Outcome, execute_watched};
use crate::story::Story;
use crate::workload::{Plan, Workload};

/// How many schedules and crash images are tried when a stale trace is recorded again.
const RECORDING_ATTEMPTS: u32 = 3000;

/// A plan, with what came of it.
#[derive(Clone, Debug)]
pub struct Trace<W: Workload> {
    workload: W,
    about: Option<String>,
    seed: Option<u64>,
    failure: Option<Violation>,
    plan: Plan<W>,
    reached: Reached,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Reached {
    faults: BTreeSet<String>,
    marks: BTreeSet<String>,
}

/// What a replay shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// No invariant is broken, and all that the trace states is reached.
    Passed,
    /// An invariant is broken.
    Failed(Violation),
    /// No invariant is broken, but these faults and marks are no longer reached.
    Stale(Vec<String>),
}

impl<W: Workload> Trace<W> {
    /// A trace of `plan` that states nothing yet.
    pub fn new(workload: &W, plan: Plan<W>) -> Trace<W> {
        Trace {
            workload: workload.clone(),
            about: None,
            seed: None,
            failure: None,
            plan,
            reached: Reached::default(),
        }
    }

    pub(crate) fn of_seed(workload: &W, plan: Plan<W>, seed: u64, failure: Violation) -> Trace<W> {
        Trace {
            seed: Some(seed),
            failure: Some(failure),
            ..Trace::new(workload, plan)
        }
    }

    /// The workload that it is for.
    pub fn workload(&self) -> &W {
        &self.workload
    }

    /// What it does.
    pub fn plan(&self) -> &Plan<W> {
        &self.plan
    }

    /// What it broke when it was saved, if anything.
    pub fn failure(&self) -> Option<&Violation> {
        self.failure.as_ref()
    }

    /// Runs the trace. One that was saved as a failure is never stale: mended code may well take
    /// other paths.
    pub fn replay(&self) -> (Verdict, Outcome) {
        let outcome = execute_watched(&self.workload, &self.plan);
        (self.judge(&outcome), outcome)
    }

    /// Runs the trace, and tells what leads to its failure. It must be known to
    /// [end](Outcome::has_ended).
    pub fn story(&self) -> Story {
        Story::of(&self.workload, &self.plan)
    }

    /// Makes a new or mended trace state all that it reaches, and gives a stale one a schedule
    /// and faults that reach what it states. Unless the verdict is a pass, it is left as it was.
    pub fn record(&mut self) -> Verdict {
        let (mut verdict, mut outcome) = self.replay();
        let mut plan = self.plan.clone();
        let mut random = Random::new(0, "recording");
        for _ in 0..RECORDING_ATTEMPTS {
            let Verdict::Stale(missing) = &verdict else {
                break;
            };
            plan = self.plan.varied(&mut random);
            outcome = execute_watched(&self.workload, &plan);
            match self.judge(&outcome) {
                Verdict::Stale(others) if others.len() >= missing.len() => {}
                // What a variant breaks is not this trace's failure, and campaigns find it.
                Verdict::Failed(_) if outcome.has_ended() => {}
                better => verdict = better,
            }
        }
        if verdict != Verdict::Passed {
            return verdict;
        }
        if let Some(failure) = &self.failure {
            let about = format!("Broke `{}`: {}", failure.invariant, failure.found);
            self.about.get_or_insert(about);
        }
        if self.failure.is_some() || self.reached == Reached::default() {
            *self = self.with_run(plan, outcome);
        } else {
            // What it states may have been cut down to what matters, and stays so.
            self.plan = plan;
        }
        verdict
    }

    /// This trace with another plan, and what came of that.
    pub(crate) fn with_run(&self, plan: Plan<W>, outcome: Outcome) -> Trace<W> {
        let rare = self.workload.marks();
        let marks = outcome.marks.keys().filter(|mark| rare.contains(mark));
        Trace {
            reached: Reached {
                faults: outcome.faults.keys().map(|&name| name.into()).collect(),
                marks: marks.map(|&name| name.into()).collect(),
            },
            failure: outcome.violation,
            plan,
            ..self.clone()
        }
    }

    /// What to report of this trace, which is saved at `path`.
    pub(crate) fn to_failure(&self, violation: Violation, path: &Path, ends: bool) -> Failure {
        Failure {
            seed: self.seed.unwrap_or_default(),
            violation,
            trace: path.to_owned(),
            operations: self.plan.operations.len(),
            alike: 0,
            story: if ends { self.story() } else { Story::default() },
        }
    }

    /// The start of a name for its file.
    pub(crate) fn file_stem(&self) -> String {
        let (name, seed) = (self.workload.name(), self.seed.unwrap_or_default());
        match self.plan.sabotage {
            Some(sabotage) => format!("{name}-{sabotage}-{seed}"),
            None => format!("{name}-{seed}"),
        }
    }

    fn judge(&self, outcome: &Outcome) -> Verdict {
        if let Some(violation) = &outcome.violation {
            return Verdict::Failed(violation.clone());
        }
        let faults = self.reached.faults.iter();
        let faults = faults.filter(|name| !outcome.faults.contains_key(name.as_str()));
        let marks = self.reached.marks.iter();
        let marks = marks.filter(|name| !outcome.marks.contains_key(name.as_str()));
        let missing = Vec::from_iter(faults.chain(marks).cloned());
        match missing.is_empty() || self.failure.is_some() {
            true => Verdict::Passed,
            false => Verdict::Stale(missing),
        }
    }
}

/// `path` as a shell reads it, for a command that is meant to be pasted.
pub fn shell_word(path: &Path) -> String {
    let mut text = path.display().to_string();
    if text.starts_with('-') {
        text.insert_str(0, "./");
    }
    let is_plain = |letter: char| letter.is_alphanumeric() || "/._-+:@".contains(letter);
    match text.chars().all(is_plain) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
