//! Makes a failing trace as small as it can, while it breaks the same invariant.
//!
//! Taking an operation away moves every later task switch and crash, so a smaller plan often
//! passes only by luck. Each one therefore gets several tries, with other schedules and crash
//! images, and more tries as the plan gets short and cheap. The effort is counted in operations,
//! not in time, so the result is the same on every machine.

mod details;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::execute::execute_watched;
use crate::invariant::{Invariant, Violation};
use crate::machine::plainest_schedule;
use crate::random::Random;
use crate::run::Outcome;
use crate::trace::{Found, Trace};
use crate::workload::{Plan, Workload};

/// The tries that a smaller plan gets, round by round.
const TRIES: [u32; 4] = [1, 4, 16, 48];

/// The operations that one round may run. A run counts for a few more than it has.
const ROUND_BUDGET: u64 = 150_000;
const RUN_COST: u64 = 10;
/// A run of few operations may still spin through its whole allowance of steps.
const STEPS_PER_OPERATION: u64 = 500;

impl<W: Workload> Trace<W> {
    /// The smallest trace found that breaks the same invariant, or none if this one breaks none.
    /// It settles for what it has once `stop` is set.
    pub fn shrink(&self, stop: &AtomicBool) -> Option<Trace<W>> {
        self.shrink_keeping(stop, &|_| true)
    }

    /// Like [`shrink`](Trace::shrink), and only to traces whose violation `is_wanted`.
    pub(crate) fn shrink_keeping(
        &self,
        stop: &AtomicBool,
        is_wanted: &dyn Fn(&Violation) -> bool,
    ) -> Option<Trace<W>> {
        let Found { plan, outcome, .. } = self.find();
        let mut shrinker = Shrinker {
            workload: self.workload(),
            invariant: outcome.violation.as_ref()?.invariant,
            is_wanted,
            plan,
            spun: !outcome.has_ended(),
            outcome,
            random: Random::new(0, "shrinking"),
            tries: 1,
            budget: 0,
            stop,
        };
        for tries in TRIES {
            (shrinker.tries, shrinker.budget) = (tries, ROUND_BUDGET);
            while shrinker.round() {}
        }
        shrinker.remove_switches();
        shrinker.remove_losses();
        Some(self.with_run(shrinker.plan, shrinker.outcome))
    }
}

struct Shrinker<'a, W: Workload> {
    workload: &'a W,
    invariant: Invariant,
    is_wanted: &'a dyn Fn(&Violation) -> bool,
    /// The smallest plan that is known to fail, and what comes of it.
    plan: Plan<W>,
    outcome: Outcome,
    random: Random,
    tries: u32,
    budget: u64,
    /// A run that spins keeps its thread, so there must not be a second.
    spun: bool,
    stop: &'a AtomicBool,
}

impl<W: Workload> Shrinker<'_, W> {
    /// Whether anything got simpler.
    fn round(&mut self) -> bool {
        self.remove_unreached()
            | self.remove_faults()
            | self.remove_operations()
            | self.simplify(Self::simpler_settings)
            | self.simplify(Self::simpler_machines)
            | self.simplify_faults()
            | self.take_shortcuts()
            | self.simplify_operations()
    }

    fn is_spent(&self) -> bool {
        self.budget == 0 || self.spun || self.stop.load(Ordering::Relaxed)
    }

    /// Keeps `plan` if it fails as it stands.
    fn try_exactly(&mut self, plan: Plan<W>) -> bool {
        if self.is_spent() {
            return false;
        }
        if self.workload.validate(&plan).is_err() {
            return false;
        }
        let outcome = execute_watched(self.workload, &plan);
        let cost = outcome.operations.max(outcome.steps / STEPS_PER_OPERATION);
        self.budget = self.budget.saturating_sub(cost + RUN_COST);
        self.spun = !outcome.has_ended();
        let broken = outcome.violation.as_ref();
        let broken = broken.filter(|broken| (self.is_wanted)(broken));
        let fails = broken.is_some_and(|broken| broken.invariant == self.invariant) && !self.spun;
        if fails {
            (self.plan, self.outcome) = (plan, outcome);
        }
        fails
    }

    /// Keeps `plan`, or a variant of it, if one fails.
    fn try_varied(&mut self, plan: Plan<W>) -> bool {
        (0..self.tries).any(|attempt| {
            let variant = match attempt {
                0 => plan.clone(),
                _ => plan.varied(&mut self.random),
            };
            self.try_exactly(variant)
        })
    }

    /// Takes the first of `simpler` that fails, for as long as there is one.
    fn simplify(&mut self, simpler: impl Fn(&Self) -> Vec<Plan<W>>) -> bool {
        let mut changed = false;
        let mut passed = 0;
        // What has been tried in vain is mostly offered again, in the same place.
        while let Some(plan) = simpler(self).into_iter().nth(passed) {
            match self.try_varied(plan) {
                true => changed = true,
                false if self.is_spent() => break,
                false => passed += 1,
            }
        }
        changed
    }

    fn edited(&self, edit: impl FnOnce(&mut Plan<W>)) -> Plan<W> {
        let mut plan = self.plan.clone();
        edit(&mut plan);
        plan
    }

    fn remove_unreached(&mut self) -> bool {
        let mut operations = self.plan.operations.iter();
        let last = operations.position(|step| Some(step.id) == self.outcome.last_operation);
        let unreached = last.map_or(0, |last| last + 1)..self.plan.operations.len();
        !unreached.is_empty() && self.try_exactly(self.without(unreached))
    }

    fn remove_faults(&mut self) -> bool {
        self.simplify(|this| {
            let each = 0..this.plan.faults.len();
            each.map(|index| this.edited(|plan| drop(plan.faults.remove(index))))
                .collect()
        })
    }

    fn simplify_faults(&mut self) -> bool {
        (0..self.plan.faults.len()).fold(false, |changed, index| {
            changed
                | self.simplify(|this| {
                    let each = this.plan.faults[index].simpler().into_iter();
                    each.map(|fault| this.edited(|plan| plan.faults[index] = fault))
                        .collect()
                })
        })
    }

    fn simpler_settings(&self) -> Vec<Plan<W>> {
        let each = self.workload.simpler_settings(&self.plan).into_iter();
        each.map(|settings| self.edited(|plan| plan.settings = settings))
            .collect()
    }

    fn simpler_machines(&self) -> Vec<Plan<W>> {
        let each = self.plan.machine.simpler().into_iter();
        let mut all = Vec::from_iter(each.map(|one| self.edited(|plan| plan.machine = one)));
        if self.plan.schedule != plainest_schedule() {
            all.push(self.edited(|plan| plan.schedule = plainest_schedule()));
        }
        all
    }

    fn simplify_operations(&mut self) -> bool {
        (0..self.plan.operations.len()).fold(false, |changed, index| {
            changed
                | self.simplify(|this| {
                    let operation = &this.plan.operations[index].operation;
                    let each = this.workload.simpler_operations(operation).into_iter();
                    each.map(|one| this.edited(|plan| plan.operations[index].operation = one))
                        .collect()
                })
        })
    }

    fn remove_operations(&mut self) -> bool {
        self.each_span(1, |this, span| {
            this.try_varied(this.without(span.clone()))
                || this
                    .keeping_faults(span)
                    .is_some_and(|plan| this.try_varied(plan))
        })
    }

    fn take_shortcuts(&mut self) -> bool {
        let shortcuts = self.workload.shortcuts();
        self.each_span(2, |this, span| {
            shortcuts.iter().any(|shortcut| {
                let rest = span.start..span.end - 1;
                let plan = this.keeping_faults(rest.clone());
                let mut plan = plan.unwrap_or_else(|| this.without(rest));
                plan.operations[span.start].operation = shortcut.clone();
                this.try_varied(plan)
            })
        })
    }

    /// Offers `change` runs of operations, from long ones down to `shortest`, last first.
    fn each_span(
        &mut self,
        shortest: usize,
        change: impl Fn(&mut Self, Range<usize>) -> bool,
    ) -> bool {
        let mut changed = false;
        let mut length = self.plan.operations.len().next_power_of_two() / 2;
        while length >= shortest && !self.is_spent() {
            let mut end = self.plan.operations.len();
            while end >= shortest && !self.is_spent() {
                let start = end.saturating_sub(length);
                let taken = change(self, start..end);
                changed |= taken;
                end = if taken || length > 2 { start } else { end - 1 };
            }
            length /= 2;
        }
        changed
    }

    fn without(&self, span: Range<usize>) -> Plan<W> {
        self.edited(|plan| {
            let gone = Vec::from_iter(plan.operations.drain(span).map(|step| step.id));
            plan.faults.retain(|fault| !gone.contains(&fault.operation));
        })
    }

    /// Like `without`, but a neighbour inherits the faults. None if that makes no difference.
    fn keeping_faults(&self, span: Range<usize>) -> Option<Plan<W>> {
        let heir = span.start.checked_sub(1).unwrap_or(span.end);
        let heir = self.plan.operations.get(heir)?.id;
        let mut plan = self.plan.clone();
        let gone = Vec::from_iter(plan.operations.drain(span).map(|step| step.id));
        let mut inherited = false;
        for fault in &mut plan.faults {
            if gone.contains(&fault.operation) {
                (fault.operation, inherited) = (heir, true);
            }
        }
        inherited.then_some(plan)
    }
}
