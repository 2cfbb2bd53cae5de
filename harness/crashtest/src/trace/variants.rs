//! Plans that test what a given plan tests, with other luck.
//!
//! A variant keeps every operation, in order, every setting of the workload, and every fault with
//! its kind. It changes what an edit of the code moves: the call, the bytes or the unsynced change
//! that a fault meets, and the turns that tasks take.

use stormkeel_sim::{CallKind, Change, CrashImage, Fate, Pending, Schedule, Verdict};

use super::sites::{FaultSites, ending};
use crate::fault::{Action, Fault, FaultSet, Loss, only_looks};
use crate::machine::{MachineSettings, draw_schedule, plainest_schedule};
use crate::random::Random;
use crate::run::Outcome;
use crate::workload::{Plan, Step, Workload};

/// How many of the nearest calls, changes and steps are tried in order, before chance takes over.
const NEAREST_CALLS: usize = 40;
const NEAREST_CHANGES: usize = 8;
const NEAREST_STEPS: i64 = 16;

/// The same fault at the nearest calls. One that names a call which only reads may leave it, as
/// such calls come and go freely.
pub(super) fn moved(fault: &Fault, sites: &FaultSites) -> Vec<Fault> {
    let described = sites.nearby(fault, false).take(NEAREST_CALLS);
    let is_loose = named_call(fault).is_some_and(only_looks);
    let others = sites.nearby(fault, true).take_while(|_| is_loose);
    described.chain(others.take(NEAREST_CALLS)).collect()
}

fn named_call(fault: &Fault) -> Option<CallKind> {
    fault.action.when()?.trigger()?.call
}

/// A power cut with an exact image, whose losses move to the nearest changes of the same kind.
pub(super) fn translated(fault: &Fault, outcome: &Outcome) -> Vec<Fault> {
    let Action::PowerCut { at, loses } = &fault.action else {
        return Vec::new();
    };
    let (Loss::Exactly(image), Some(pending)) = (loses, pending_at(loses, outcome)) else {
        return Vec::new();
    };
    let mut all = Vec::from_iter((0..NEAREST_CHANGES).map(|rank| {
        let at = at.clone();
        let loses = Loss::Exactly(translate(image, pending, rank));
        Fault::new(fault.operation, Action::PowerCut { at, loses })
    }));
    all.dedup();
    all.retain(|other| other != fault);
    all
}

/// Recorded switches that all come a few steps sooner or later.
pub(super) fn shifted(schedule: &Schedule) -> Vec<Schedule> {
    if !matches!(schedule, Schedule::Replay(switches) if !switches.is_empty()) {
        return Vec::new();
    }
    let shifts = (1..=NEAREST_STEPS).flat_map(|steps| [steps, -steps]);
    shifts.map(|steps| shift(schedule, 0, steps)).collect()
}

/// Moves the switches of the task that makes the one at `first`, from that one on.
fn shift(schedule: &Schedule, first: usize, steps: i64) -> Schedule {
    let mut schedule = schedule.clone();
    if let Schedule::Replay(switches) = &mut schedule {
        let task = switches[first].from;
        for switch in switches[first..].iter_mut().filter(|one| one.from == task) {
            switch.step = switch.step.saturating_add_signed(steps);
        }
    }
    schedule
}

fn pending_at<'a>(loss: &Loss, outcome: &'a Outcome) -> Option<&'a Pending> {
    let cut = outcome.cuts.iter().find(|cut| cut.loss == *loss);
    cut.map(|cut| &cut.pending)
}

/// Gives each fate to the change that is the `rank`th nearest to its own.
fn translate(image: &CrashImage, pending: &Pending, rank: usize) -> CrashImage {
    let moved = |verdict: &Verdict| {
        let changes = pending.changes();
        let distances = changes.filter_map(|one| Some((distance(&verdict.change, one)?, one)));
        let mut alike = Vec::from_iter(distances);
        alike.sort();
        match alike.get(rank).or(alike.last()) {
            Some((_, change)) if **change != verdict.change => {
                Verdict::new((*change).clone(), verdict.fate)
            }
            _ => verdict.clone(),
        }
    };
    image.verdicts.iter().map(moved).collect()
}

/// Whether the kind of file differs, whether its name does, and how many bytes lie between. None
/// for changes of different kinds.
fn distance(from: &Change, to: &Change) -> Option<(bool, bool, u64)> {
    let (old, new, bytes) = match (from, to) {
        (
            Change::Sector { path, offset },
            Change::Sector {
                path: new,
                offset: new_offset,
            },
        ) => (path, new, offset.abs_diff(*new_offset)),
        (Change::Length(old), Change::Length(new))
        | (Change::Create(old), Change::Create(new))
        | (Change::Remove(old), Change::Remove(new))
        | (Change::Rename { to: old, .. }, Change::Rename { to: new, .. }) => (old, new, 0),
        _ => return None,
    };
    Some((ending(old) != ending(new), old != new, bytes))
}

/// Draws variants of a plan that has been run.
pub(super) struct Mutator<'a> {
    pub random: &'a mut Random,
    pub sites: &'a FaultSites,
    pub outcome: &'a Outcome,
    /// Whether the disk's pace may change too, and a fault may leave the calls that it describes.
    pub is_bold: bool,
}

impl Mutator<'_> {
    /// Changes one thing, or a few.
    pub fn vary<W: Workload>(&mut self, plan: &mut Plan<W>) {
        loop {
            if plan.faults.is_empty() || self.random.one_in(3) {
                self.vary_turns(plan);
            } else {
                let index = self.below(plan.faults.len());
                self.vary_fault(&mut plan.faults[index]);
            }
            if self.random.one_in(2) {
                return;
            }
        }
    }

    /// Adds one of the workload's shortcuts, or does an operation twice: code that holds more in
    /// memory than it did needs more work before it takes the same paths.
    pub fn add_work<W: Workload>(&mut self, workload: &W, plan: &mut Plan<W>) {
        let place = self.below(plan.operations.len() + 1);
        let mut choices = workload.shortcuts();
        if let Some(before) = plan.operations[..place].last() {
            choices.push(before.operation.clone());
        }
        choices.retain(|operation| !workload.is_start(operation));
        let is_free = |id: &u32| plan.operations.iter().all(|step| step.id != *id);
        if let Some(id) = (1..=u32::MAX).find(is_free).filter(|_| !choices.is_empty()) {
            let operation = self.random.pick(&choices);
            plan.operations.insert(place, Step { id, operation });
        }
    }

    fn below(&mut self, count: usize) -> usize {
        self.random.between(0..=count as u64 - 1) as usize
    }

    fn vary_turns<W: Workload>(&mut self, plan: &mut Plan<W>) {
        let switches = match &plan.schedule {
            Schedule::Replay(switches) => switches.len(),
            _ => 0,
        };
        if switches > 0 && !self.random.one_in(3) {
            let steps = self.random.scaled(1..=63) as i64 * self.random.pick(&[-1, 1]);
            plan.schedule = shift(&plan.schedule, self.below(switches), steps);
            return;
        }
        let seed = self.random.number();
        plan.machine.seed = seed as u32;
        plan.schedule = match self.random.one_in(8) {
            true => plainest_schedule(),
            false => draw_schedule(seed),
        };
        if self.is_bold && self.random.one_in(3) {
            let old = plan.machine.clone();
            plan.machine = MachineSettings::draw(seed, &FaultSet::all());
            (plan.machine.device, plan.machine.sector_bytes) = (old.device, old.sector_bytes);
        }
    }

    fn vary_fault(&mut self, fault: &mut Fault) {
        match &mut fault.action {
            Action::PowerCut { loses, .. } if self.random.one_in(2) => *loses = self.loss(loses),
            Action::FlippedBit {
                file, bit: place, ..
            }
            | Action::Rot {
                file, byte: place, ..
            } => {
                if self.random.one_in(2) {
                    *file = self.random.scaled(0..=31) as u32;
                }
                // Both wrap around, so a large number is a place anywhere in the file.
                *place = match self.random.between(0..=2) {
                    0 => place.saturating_add_signed(self.random.between(0..=128) as i32 - 64),
                    1 => self.random.scaled(0..=8191) as u32,
                    _ => self.random.between(0..=1 << 24) as u32,
                };
            }
            Action::FullDisk {
                free_bytes: room, ..
            }
            | Action::DescriptorLimit { spare: room, .. } => {
                *room = self.random.scaled(0..=u64::from(*room) * 4 + 7) as u32;
            }
            _ => self.move_fault(fault),
        }
    }

    fn move_fault(&mut self, fault: &mut Fault) {
        // An error is a test of the change or the sync that it names, and stays with such calls.
        let named = named_call(fault);
        let is_tied = matches!(fault.action, Action::Io { .. }) && !named.is_none_or(only_looks);
        let anywhere = self.is_bold && !is_tied && self.random.one_in(2);
        let rank = self.random.scaled(0..=255) as usize;
        let count = self.sites.nearby(fault, anywhere).take(rank + 1).count();
        let Some(rank) = rank.checked_rem(count) else {
            return;
        };
        let moved = self.sites.nearby(fault, anywhere).nth(rank);
        *fault = moved.expect("it was counted");
    }

    fn loss(&mut self, loss: &Loss) -> Loss {
        let pending = pending_at(loss, self.outcome).filter(|pending| !pending.is_empty());
        let Some(pending) = pending.filter(|_| self.random.one_in(2)) else {
            return Loss::Drawn(self.random.number() as u32);
        };
        if let Loss::Exactly(image) = loss
            && !image.verdicts.is_empty()
        {
            return Loss::Exactly(translate(
                image,
                pending,
                self.random.scaled(0..=63) as usize,
            ));
        }
        let changes = Vec::from_iter(pending.changes());
        let alone = Verdict::new(self.random.pick(&changes).clone(), Fate::Lost);
        Loss::Exactly(CrashImage::from_iter([alone]))
    }
}
