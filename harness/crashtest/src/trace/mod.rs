//! A saved run. Seeds change meaning when code changes; a trace does not.
//!
//! A trace that passes also states the faults and rare paths that it reaches. If changes to the
//! code carry it past them, a replay [searches](search) for them. If they are not to be found, the
//! trace is stale, and says so instead of passing idly.

mod file;
mod layout;
mod reached;
mod search;
mod sites;
mod variants;

use std::path::Path;

pub use file::TraceFile;
pub use file::find_traces;
pub use search::Found;

use crate::failure::Failure;
use crate::invariant::Violation;
use crate::run::Outcome;
use crate::story::Story;
use crate::workload::{Plan, Workload};
use reached::Reached;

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

/// What a replay shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// No invariant is broken, and all that the trace states is reached.
    Passed,
    /// An invariant is broken.
    Failed(Violation),
    /// No invariant is broken, but these faults and marks are reached by no variant.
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

    /// Runs the trace, and then variants of it until one reaches all that it states. One that was
    /// saved as a failure is stale only if its sabotage no longer fires: mended code may well take
    /// other paths.
    pub fn replay(&self) -> (Verdict, Outcome) {
        let found = self.find();
        (found.verdict(), found.outcome)
    }

    /// Replays the trace, and tells what leads to its failure. It must be known to
    /// [end](Outcome::has_ended).
    pub fn story(&self) -> Story {
        Story::of(&self.workload, &self.find().plan)
    }

    /// Makes a new or mended trace state all that it reaches, and gives one that the code has
    /// moved under the plan that a replay finds. Unless the verdict is a pass, it is left as it was.
    pub fn record(&mut self) -> Verdict {
        let found = self.find();
        let verdict = found.verdict();
        if verdict != Verdict::Passed {
            return verdict;
        }
        if let Some(failure) = &self.failure {
            let about = format!("Broke `{}`: {}", failure.invariant, failure.found);
            self.about.get_or_insert(about);
        }
        let mut recorded = self.with_run(found.plan, found.outcome);
        if self.failure.is_none() && self.reached != Reached::default() {
            // What it states may have been cut down to what matters, and stays so.
            recorded.reached = self.reached.clone();
        }
        *self = recorded;
        verdict
    }

    /// This trace with another plan, and what came of that.
    pub(crate) fn with_run(&self, mut plan: Plan<W>, outcome: Outcome) -> Trace<W> {
        if outcome.has_ended() {
            plan = sites::pinned(&self.workload, plan, &outcome);
        }
        Trace {
            reached: Reached::of(&self.workload, &outcome),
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
            needs: Default::default(),
            replay_call: None,
            story: if ends { self.story() } else { Story::default() },
        }
    }

    /// The start of a name for its file.
    pub(crate) fn file_stem(&self) -> String {
        let (name, seed) = (self.workload.name(), self.seed.unwrap_or_default());
        match self.plan.sabotage {
            Some(sabotage) => format!("{name}-{sabotage}-{seed}"),
            None if self.plan.path_sabotage.is_some() => format!("{name}-sabotaged-{seed}"),
            None => format!("{name}-{seed}"),
        }
    }
}
