//! The file calls of one run, as the places at which a fault could strike.
//!
//! A fault that is aimed at one of them counts only the calls of that kind on files of that kind
//! ("the second sync of a `.seg`"), so no other call that the code gains or loses can move it.

use std::collections::BTreeMap;

use stormkeel_sim::{
    Call, CallKind, Delivery, Effect, EventKind, FaultKind, ProcessId, Stamp, Trigger,
};

use crate::execute::{execute_watched, observe};
use crate::fault::{Action, Fault, When, only_looks};
use crate::run::{Logged, Note, Outcome};
use crate::workload::{Plan, Workload};

#[derive(Default)]
pub(super) struct FaultSites {
    places: Vec<Place>,
    begun: BTreeMap<u32, Origin>,
    marks: Vec<(&'static str, Origin)>,
}

struct Place {
    call: Call,
    at: Stamp,
    /// The last that its process had begun.
    operation: u32,
}

/// A moment in a process, from which a fault counts.
#[derive(Clone, Copy)]
struct Origin {
    process: ProcessId,
    next_place: usize,
}

impl FaultSites {
    pub fn of(log: Vec<Logged>) -> FaultSites {
        let mut sites = FaultSites::default();
        let mut latest = BTreeMap::new();
        for Logged { event, note } in log {
            let next_place = sites.places.len();
            let origin = |process| Origin {
                process,
                next_place,
            };
            match (event.kind, note) {
                (_, Some(Note::Began { process, operation })) => {
                    latest.insert(process, operation);
                    sites.begun.insert(operation, origin(process));
                }
                (_, Some(Note::Marked { process, mark })) => {
                    sites.marks.push((mark, origin(process)));
                }
                (EventKind::Call(call), _) => {
                    let place = latest.get(&call.process).map(|&operation| Place {
                        call,
                        at: event.at,
                        operation,
                    });
                    sites.places.extend(place);
                }
                _ => {}
            }
        }
        sites
    }

    /// `fault` as it would strike each call of its process, the likeliest first: the nearest call
    /// of each kind, then the second nearest of each, and so on. Unless `anywhere` is set, these
    /// are only the calls that its trigger describes.
    pub fn nearby(&self, fault: &Fault, anywhere: bool) -> impl Iterator<Item = Fault> {
        let origin = self.origin(fault);
        let trigger = fault.action.when().and_then(When::trigger);
        let is_described = |call: &Call| trigger.is_some_and(|trigger| matches(trigger, call));
        let calls = || {
            let calls = self.places.iter().map(|place| &place.call).enumerate();
            let is_own = move |call: &Call| origin.is_some_and(|one| one.process == call.process);
            calls.filter(move |(_, call)| is_own(call) && can_strike(&fault.action, call.kind))
        };
        let first = origin.map_or(0, |origin| origin.next_place);
        let counted = calls().filter(|(index, call)| *index >= first && is_described(call));
        let skip = trigger.map_or(0, |trigger| trigger.skip as usize);
        let expected = match counted.take(skip.saturating_add(1)).last() {
            Some((index, _)) => index,
            None if trigger.is_some() => first,
            None => self.places.len(),
        };

        let mut chosen = Vec::from_iter(calls().filter(|(_, call)| anywhere || is_described(call)));
        chosen.sort_by_key(|(index, _)| (*index < first, index.abs_diff(expected)));
        let mut seen: BTreeMap<_, u32> = BTreeMap::new();
        let mut ranked = Vec::from_iter(chosen.into_iter().map(|(index, call)| {
            let rank = seen.entry((call.kind, ending(&call.path))).or_default();
            *rank += 1;
            (*rank, index)
        }));
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, index)| self.aim(fault, index))
    }

    /// Where `fault` starts to count: at its mark if that was taken, and else at its operation.
    fn origin(&self, fault: &Fault) -> Option<Origin> {
        let begun = self.begun.get(&fault.operation).copied();
        self.mark_origin(fault).or(begun)
    }

    fn mark_origin(&self, fault: &Fault) -> Option<Origin> {
        let When::AfterMark { mark, .. } = fault.action.when()? else {
            return None;
        };
        let begun = self.begun.get(&fault.operation)?;
        let mut marks = self.marks.iter().filter(|(name, _)| name == mark);
        let (_, origin) = marks.find(|(_, origin)| {
            origin.process == begun.process && origin.next_place >= begun.next_place
        })?;
        Some(*origin)
    }

    /// `fault`, aimed at a place. It hangs on another operation only if its own comes too late.
    fn aim(&self, fault: &Fault, index: usize) -> Fault {
        let place = &self.places[index];
        let is_in_time = |origin: &Origin| origin.next_place <= index;
        let mut aimed = fault.clone();
        if !self.begun.get(&fault.operation).is_some_and(is_in_time) {
            aimed.operation = place.operation;
        }
        let mark_origin = self.mark_origin(&aimed).filter(is_in_time);
        let origin = mark_origin.unwrap_or(self.begun[&aimed.operation]);

        let old = fault.action.when().and_then(When::trigger);
        let mut trigger = old.cloned().unwrap_or_default().call(place.call.kind);
        if trigger.suffix.is_none() || !matches(&trigger, &place.call) {
            trigger.suffix = ending(&place.call.path).map(String::from);
        }
        let earlier = self.places[origin.next_place..index].iter();
        let earlier = earlier.filter(|other| other.call.process == origin.process);
        trigger.skip = earlier.filter(|one| matches(&trigger, &one.call)).count() as u64;
        match aimed.action.when_mut() {
            Some(When::AfterMark { call, .. }) if mark_origin.is_some() => *call = trigger,
            Some(when) => *when = When::Call(trigger),
            None => {}
        }
        aimed
    }

    /// `fault`, aimed at the call that got `delivery`, if it can have been the cause.
    fn aim_as_delivered(&self, fault: &Fault, delivery: &Delivery) -> Option<Fault> {
        let trigger = fault.action.when()?.trigger()?;
        let origin = self.origin(fault)?;
        let is_its_kind = match delivery.kind {
            FaultKind::Kill => matches!(fault.action, Action::Kill { .. }),
            FaultKind::PowerCut => matches!(fault.action, Action::PowerCut { .. }),
            _ => matches!(fault.action, Action::Io { .. }),
        };
        if !is_its_kind || origin.process != delivery.process {
            return None;
        }
        let index = (origin.next_place..self.places.len()).find(|&index| {
            let Place { call, at, .. } = &self.places[index];
            *at == delivery.at && call.kind == delivery.call && call.path == delivery.path
        })?;
        matches(trigger, &self.places[index].call).then(|| self.aim(fault, index))
    }
}

/// `plan` with each fault aimed at the call that it really strikes. It runs exactly as before,
/// which is checked. It must be known to end.
pub(super) fn pinned<W: Workload>(workload: &W, mut plan: Plan<W>, outcome: &Outcome) -> Plan<W> {
    if outcome.deliveries.is_empty() {
        return plan;
    }
    let sites = FaultSites::of(observe(workload, &plan).1);
    for index in 0..plan.faults.len() {
        let fault = plan.faults[index].clone();
        let deliveries = outcome.deliveries.iter();
        for aimed in deliveries.filter_map(|one| sites.aim_as_delivered(&fault, one)) {
            plan.faults[index] = aimed;
            if plan.faults[index] == fault {
                break;
            }
            let again = execute_watched(workload, &plan);
            if (again.digest, &again.violation) == (outcome.digest, &outcome.violation) {
                break;
            }
            plan.faults[index] = fault.clone();
            if !again.has_ended() {
                return plan;
            }
        }
    }
    plan
}

fn can_strike(action: &Action, kind: CallKind) -> bool {
    let is_sync = matches!(kind, CallKind::SyncData | CallKind::SyncDir);
    match action {
        Action::Io { effect, .. } => match effect {
            Effect::FailedSync(_) | Effect::FullAtSync => is_sync,
            Effect::Short | Effect::Interrupt => matches!(kind, CallKind::Read | CallKind::Write),
            Effect::NoSpace => !is_sync && !only_looks(kind),
            _ => true,
        },
        _ => true,
    }
}

fn matches(trigger: &Trigger, call: &Call) -> bool {
    let is_named = |suffix: &String| {
        let mut paths = [&call.path].into_iter().chain(&call.to);
        paths.any(|path| path.ends_with(suffix))
    };
    trigger.call.is_none_or(|kind| kind == call.kind)
        && trigger.suffix.as_ref().is_none_or(is_named)
}

/// What tells the kind of a file: its extension, or else its name. None if that holds a number.
pub(super) fn ending(path: &str) -> Option<&str> {
    let name = path.rsplit('/').next()?;
    let ending = &name[name.rfind('.').unwrap_or(0)..];
    let is_stable = !ending.is_empty() && !ending.contains(|letter: char| letter.is_ascii_digit());
    is_stable.then_some(ending)
}
