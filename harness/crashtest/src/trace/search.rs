//! Finds what a trace states again, after a change to the code has carried the trace past it.
//!
//! The trace runs first as it is written. If it misses something, [variants](super::variants) of it
//! run: first the nearest, in order, and then drawn ones, each from the best so far. The search
//! ends at one run that reaches everything, at the first broken invariant, or when its effort is
//! spent. Effort is counted in simulated steps, so the result is the same on every machine.

use std::collections::BTreeSet;

use super::reached::{Reached, present_names};
use super::sites::FaultSites;
use super::variants::{self, Mutator};
use super::{Trace, Verdict};
use crate::execute::{execute_watched, observe_watched};
use crate::fault::When;
use crate::random::Random;
use crate::run::Outcome;
use crate::story::Story;
use crate::workload::{Plan, Workload};

/// The steps that a search may take. A run counts for a few more than it has.
const EFFORT: u64 = 6_000_000;
const RUN_COST: u64 = 500;
/// For a search that mostly finds nothing, such as that for a saved failure in mended code.
const SHORT_EFFORT: u64 = EFFORT / 40;
/// After so many runs on end that each repeat an earlier one, a search skips a part of its effort.
const MAX_REPEATS: u32 = 100;
/// The most operations that a variant may have beyond the trace's own.
const MAX_ADDED: usize = 4;

/// What a replay came to.
pub struct Found<W: Workload> {
    /// The plan that broke an invariant, or that came closest to what the trace states.
    pub plan: Plan<W>,
    /// What came of that plan.
    pub outcome: Outcome,
    /// What the trace states, and this plan does not reach.
    pub missed: Vec<String>,
    /// The marks among those that the workload knows nothing of.
    pub unknown: Vec<String>,
    /// How many variants had run when this one was found. Zero for the trace as it is written.
    pub variant: u32,
}

impl<W: Workload> Found<W> {
    /// What leads to its failure. Empty for a run that never ended.
    pub fn story(&self, workload: &W) -> Story {
        match self.outcome.has_ended() {
            true => Story::of(workload, &self.plan),
            false => Story::default(),
        }
    }

    /// Whether the trace passes, fails or is stale.
    pub fn verdict(&self) -> Verdict {
        let explained = |name: &String| match self.unknown.contains(name) {
            true => format!("{name} (an unknown mark, which is neither renamed nor retired)"),
            false => name.clone(),
        };
        match &self.outcome.violation {
            Some(violation) => Verdict::Failed(violation.clone()),
            None if self.missed.is_empty() => Verdict::Passed,
            None => Verdict::Stale(self.missed.iter().map(explained).collect()),
        }
    }
}

impl<W: Workload> Trace<W> {
    /// Runs the trace, and variants of it if that shows nothing or misses something.
    pub fn find(&self) -> Found<W> {
        let workload = &self.workload;
        let nothing = Reached::default();
        let (goal, effort) = match self.failure {
            Some(_) => (&nothing, SHORT_EFFORT),
            None => (&self.reached, EFFORT),
        };
        let plan = with_present_marks(workload, self.plan.clone());
        let outcome = execute_watched(workload, &plan);
        let mut search = Search {
            workload,
            goal,
            seeks_failure: self.failure.is_some(),
            best: Found {
                missed: goal.missed_by(workload, &outcome),
                unknown: Vec::new(),
                variant: 0,
                plan: plan.clone(),
                outcome,
            },
            runs: 0,
            effort,
            spent: 0,
            digests: BTreeSet::new(),
            repeats: 0,
        };
        // Such a search is all but sure to be in vain.
        let lacks_faults = plan.faults.is_empty() && goal.states_faults();
        let mut missed = search.best.missed.iter();
        if lacks_faults || missed.any(|name| goal.is_unknown_mark(workload, name)) {
            search.effort = SHORT_EFFORT;
        }
        while search.try_nearest() {}
        search.try_drawn(&plan);
        search.try_races(&plan);

        let mut found = search.best;
        if found.outcome.evidence.lies == 0 && !plan.operations.is_empty() {
            let unfired = plan.mistakes().into_iter();
            (found.missed).extend(unfired.map(|mistake| format!("the sabotage {mistake}")));
        }
        found.unknown = found.missed.clone();
        (found.unknown).retain(|name| goal.is_unknown_mark(workload, name));
        found
    }
}

/// `plan`, in which a fault that waits for a renamed mark waits for its first successor.
fn with_present_marks<W: Workload>(workload: &W, mut plan: Plan<W>) -> Plan<W> {
    for when in (plan.faults.iter_mut()).filter_map(|fault| fault.action.when_mut()) {
        if let When::AfterMark { mark, call } = when {
            match present_names(workload, mark).and_then(|names| names.first().copied()) {
                Some(successor) => *mark = successor.to_owned(),
                None => *when = When::Call(call.clone()),
            }
        }
    }
    plan
}

struct Search<'a, W: Workload> {
    workload: &'a W,
    goal: &'a Reached,
    seeks_failure: bool,
    best: Found<W>,
    runs: u32,
    effort: u64,
    spent: u64,
    digests: BTreeSet<u64>,
    repeats: u32,
}

/// A variant that has been run.
struct Tried<W: Workload> {
    plan: Plan<W>,
    outcome: Outcome,
    sites: FaultSites,
    missed: usize,
}

impl<W: Workload> Search<'_, W> {
    fn is_over(&self) -> bool {
        let is_reached = self.best.missed.is_empty() && !self.seeks_failure;
        is_reached || self.best.outcome.violation.is_some() || self.spent >= self.effort
    }

    fn is_done_nearby(&self) -> bool {
        self.is_over() || self.spent > self.effort / 3
    }

    /// Runs `plan`, unless the search is over, and keeps it if it is the best so far.
    fn run(&mut self, plan: Plan<W>) -> Option<Tried<W>> {
        if self.is_over() {
            return None;
        }
        self.spent += RUN_COST;
        self.workload.validate(&plan).ok()?;
        let (outcome, log) = observe_watched(self.workload, &plan);
        self.runs += 1;
        self.spent += outcome.steps;
        let is_new = self.digests.insert(outcome.digest.0);
        self.repeats = if is_new { 0 } else { self.repeats + 1 };
        if self.repeats == MAX_REPEATS {
            (self.spent, self.repeats) = (self.spent + self.effort / 8, 0);
        }
        let missed = self.goal.missed_by(self.workload, &outcome);
        let tried = Tried {
            plan,
            outcome,
            sites: FaultSites::of(log),
            missed: missed.len(),
        };
        if tried.outcome.violation.is_some() || missed.len() < self.best.missed.len() {
            (self.best.plan, self.best.outcome) = (tried.plan.clone(), tried.outcome.clone());
            (self.best.missed, self.best.variant) = (missed, self.runs);
        }
        Some(tried)
    }

    /// Changes one thing at a time, with at most a third of the effort. Whether that helped.
    fn try_nearest(&mut self) -> bool {
        let (plan, before) = (self.best.plan.clone(), self.best.missed.len());
        let mut lists = Vec::new();
        let with_fault = |index: usize, fault| {
            let mut plan = plan.clone();
            plan.faults[index] = fault;
            plan
        };
        for (index, fault) in plan.faults.iter().enumerate() {
            if self.is_done_nearby() {
                return false;
            }
            let mut others = variants::translated(fault, &self.best.outcome);
            if fault.action.when().is_some_and(|when| *when != When::End) {
                // The calls that come after a fault show only when it does not strike.
                let mut spared = fault.clone();
                *spared.action.when_mut().expect("it has a moment") = When::End;
                let sites = self.survey(&with_fault(index, spared));
                others.extend(variants::moved(fault, &sites));
            }
            lists.push(others);
        }

        let schedules = variants::shifted(&plan.schedule);
        let longest = lists.iter().map(Vec::len).fold(schedules.len(), usize::max);
        for rank in 0..longest {
            let faults = lists.iter().enumerate();
            let faults = faults.filter_map(|(index, all)| Some((index, all.get(rank)?.clone())));
            let rescheduled = schedules.get(rank).cloned().map(|schedule| Plan {
                schedule,
                ..plan.clone()
            });
            let moved = faults.map(|(index, fault)| with_fault(index, fault));
            for variant in moved.chain(rescheduled) {
                if self.is_done_nearby() {
                    return false;
                }
                self.run(variant);
            }
        }
        self.best.missed.len() < before
    }

    /// Recorded switches hold a race open, and no mark shows whether they still do. So they are
    /// tried a few steps sooner and later, even if all that the trace states is reached.
    fn try_races(&mut self, written: &Plan<W>) {
        for schedule in variants::shifted(&written.schedule) {
            if self.best.outcome.violation.is_none() && !self.seeks_failure {
                self.survey(&Plan {
                    schedule,
                    ..written.clone()
                });
            }
        }
    }

    /// The calls that `plan` makes. Only a broken invariant makes it the best.
    fn survey(&mut self, plan: &Plan<W>) -> FaultSites {
        let (outcome, log) = observe_watched(self.workload, plan);
        self.runs += 1;
        self.spent += RUN_COST + outcome.steps;
        if outcome.violation.is_some() {
            (self.best.plan, self.best.outcome) = (plan.clone(), outcome);
            self.best.variant = self.runs;
        }
        FaultSites::of(log)
    }

    /// Walks from variant to variant, never to one that misses more. A walk may end in a corner,
    /// so there are many, which start from the best plan and from the trace's own in turn. Later
    /// walks are longer and bolder.
    fn try_drawn(&mut self, written: &Plan<W>) {
        let mut random = Random::new(0, "finding");
        for walk in 0u64.. {
            let start = if walk % 2 == 0 {
                &self.best.plan
            } else {
                written
            };
            let Some(mut here) = self.run(start.clone()) else {
                return;
            };
            for _ in 0..32 * (walk + 1) {
                if self.is_over() {
                    return;
                }
                let is_bold = !self.seeks_failure && self.spent > self.effort / 8;
                let has_room = here.plan.operations.len() < written.operations.len() + MAX_ADDED;
                let adds_work = is_bold && has_room && self.spent > self.effort / 4;
                let adds_work = adds_work && random.one_in(3);
                let mut plan = here.plan.clone();
                let mut mutator = Mutator {
                    random: &mut random,
                    sites: &here.sites,
                    outcome: &here.outcome,
                    is_bold,
                };
                match adds_work {
                    true => mutator.add_work(self.workload, &mut plan),
                    false => mutator.vary(&mut plan),
                }
                // With nothing to steer by, a walk would only stray from the failure.
                let next = self.run(plan).filter(|_| !self.seeks_failure);
                here = next
                    .filter(|next| next.missed <= here.missed)
                    .unwrap_or(here);
            }
        }
    }
}
