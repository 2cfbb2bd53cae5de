//! Finds the file calls of a plan, and cuts the power at one of them in each way that is wanted.

use std::collections::{BTreeMap, BTreeSet};

use stormkeel_sim::{CrashImage, EventKind, Fate, Pending, Trigger};

use super::Sweep;
use super::summary::Point;
use crate::counts::add_counts;
use crate::execute::{execute_watched, observe};
use crate::fault::{Action, Fault, Loss, When};
use crate::random::Random;
use crate::run::{Evidence, Logged, Note, Outcome};
use crate::workload::{Plan, Workload};

/// A plan with no fault, and its file calls.
pub(super) struct Baseline<'a, W: Workload> {
    sweep: &'a Sweep,
    workload: &'a W,
    plan: Plan<W>,
    places: Vec<Place>,
}

/// A file call, as a fault finds it.
struct Place {
    operation: u32,
    skip: u64,
    call: String,
}

/// What came of one point. It ends at its first failure.
pub(super) struct Visit<W: Workload> {
    pub point: Point,
    pub recoveries: u64,
    pub faults: BTreeMap<&'static str, u64>,
    pub excuses: BTreeMap<&'static str, u64>,
    pub evidence: Evidence,
    pub failure: Option<(Plan<W>, Outcome)>,
}

impl<'a, W: Workload> Baseline<'a, W> {
    /// The plan must be known to end.
    pub fn survey(sweep: &'a Sweep, workload: &'a W, plan: Plan<W>) -> Baseline<'a, W> {
        let mut latest = BTreeMap::new();
        let mut places = Vec::new();
        for Logged { event, note } in observe(workload, &plan).1 {
            match event.kind {
                EventKind::Note(_) => {
                    if let Some(Note::Began { process, operation }) = note {
                        latest.insert(process, (operation, 0));
                    }
                }
                EventKind::Call(mut call) => {
                    if let Some((operation, skip)) = latest.get_mut(&call.process) {
                        call.error = None;
                        places.push(Place {
                            operation: *operation,
                            skip: *skip,
                            call: call.to_string(),
                        });
                        *skip += 1;
                    }
                }
                _ => {}
            }
        }
        Baseline {
            sweep,
            workload,
            plan,
            places,
        }
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn visit(&self, index: usize) -> Visit<W> {
        let place = &self.places[index];
        let mut visit = Visit {
            point: Point {
                number: index as u64,
                operation: place.operation,
                call: place.call.clone(),
                ..Point::default()
            },
            recoveries: 0,
            faults: BTreeMap::new(),
            excuses: BTreeMap::new(),
            evidence: Evidence::default(),
            failure: None,
        };
        visit.point.failed = self.explore(place, &mut visit).is_none();
        visit.point.exhaustive &= !visit.point.failed;
        visit
    }

    /// None if a run fails.
    fn explore(&self, place: &Place, visit: &mut Visit<W>) -> Option<()> {
        let mut random = Random::new(self.sweep.seed, &format!("point {}", visit.point.number));
        let (plan, recovery) = self.ending_at(place);
        let cut = |loss: &Loss| with_cut(&plan, place.operation, place.skip, loss.clone());

        // Only a run can tell what is unsynced at this point.
        visit.point.images_tried = 1;
        let first = self.attempt(cut(&Loss::Everything), visit)?;
        let pending = &first.cuts.first().expect("the cut is due").pending;
        visit.point.images = Some(pending.image_count());
        let mut tried = vec![(Loss::Everything, recovery_calls(&first))];
        for loss in other_losses(pending, self.sweep.images.get(), &mut random) {
            visit.point.images_tried += 1;
            let outcome = self.attempt(cut(&loss), visit)?;
            tried.push((loss, recovery_calls(&outcome)));
        }
        visit.point.exhaustive = visit.point.images == Some(visit.point.images_tried);

        let each = tried.iter();
        let each = each.flat_map(|(loss, calls)| (0..*calls).map(move |skip| (loss, skip)));
        let mut seconds = Vec::from_iter(each);
        visit.point.recovery_calls = seconds.len() as u64;
        while !seconds.is_empty() && visit.point.recovery_cuts < self.sweep.recovery_cuts {
            let chosen = random.between(0..=seconds.len() as u64 - 1);
            let (loss, skip) = seconds.swap_remove(chosen as usize);
            let drawn = Loss::Drawn(random.number() as u32);
            let again = random.pick(&[Loss::Everything, drawn]);
            visit.point.recovery_cuts += 1;
            self.attempt(with_cut(&cut(loss), recovery, skip, again), visit)?;
        }
        Some(())
    }

    /// The plan up to the end of the process that makes a call, and then a process that recovers,
    /// with the id of its start.
    fn ending_at(&self, place: &Place) -> (Plan<W>, u32) {
        let mut plan = self.plan.clone();
        let mut steps = plan.operations.iter();
        let next = steps
            .position(|step| step.id > place.operation && self.workload.is_start(&step.operation));
        plan.operations.truncate(next.unwrap_or(usize::MAX));
        let [stop, start] = self.workload.restart().expect("the plan was made with it");
        let recovery = plan.push(start);
        plan.push(stop);
        (plan, recovery)
    }

    fn attempt(&self, plan: Plan<W>, visit: &mut Visit<W>) -> Option<Outcome> {
        let outcome = execute_watched(self.workload, &plan);
        visit.recoveries += outcome.recoveries;
        add_counts(&mut visit.faults, &outcome.faults);
        add_counts(&mut visit.excuses, &outcome.excuses);
        visit.evidence.add(&outcome.evidence);
        if outcome.violation.is_some() {
            visit.failure = Some((plan, outcome));
            return None;
        }
        Some(outcome)
    }
}

fn with_cut<W: Workload>(plan: &Plan<W>, operation: u32, skip: u64, loses: Loss) -> Plan<W> {
    let at = When::Call(Trigger::nth(skip));
    let mut plan = plan.clone();
    plan.faults
        .push(Fault::new(operation, Action::PowerCut { at, loses }));
    plan
}

/// How many file calls the process after the first cut made.
fn recovery_calls(outcome: &Outcome) -> u64 {
    let started = outcome.cuts.first().map_or(0, |cut| cut.processes);
    match outcome.calls_at_start.get(started..) {
        Some([start, end, ..]) => end - start,
        _ => 0,
    }
}

/// The images to try besides the loss of everything: all others, or a sample without repeats. It
/// holds the loss of nothing, and then by turns a drawn image and the loss of a single change.
fn other_losses(pending: &Pending, limit: u64, random: &mut Random) -> Vec<Loss> {
    let everything = pending.lose_all();
    if pending.image_count() <= limit {
        let others = pending.images().filter(|image| *image != everything);
        return others.map(Loss::Exactly).collect();
    }
    let mut seen = BTreeSet::from([format!("{everything:?}")]);
    let draws = (0..limit.saturating_mul(16)).map(|turn| match turn {
        0 => CrashImage::keep_all(),
        _ if turn % 2 == 1 => pending.draw(random.number()),
        _ => {
            let lost = random.between(1..=pending.changes().len() as u64);
            let mut place = 0;
            pending.image(|_| {
                place += 1;
                if place == lost {
                    Fate::Lost
                } else {
                    Fate::Kept
                }
            })
        }
    });
    let distinct = draws.filter(|image| seen.insert(format!("{image:?}")));
    let sample = distinct.take(limit as usize - 1);
    sample.map(Loss::Exactly).collect()
}
