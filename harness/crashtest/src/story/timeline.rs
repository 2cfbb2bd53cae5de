//! Turns the event log into entries that people read.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use stormkeel_sim::{Call, CallKind, Delivery, Event, EventKind, Fate, FaultKind};
use stormkeel_sim::{Moment, Settled, Stamp, TaskId};

use super::harm;
use crate::fault::{Action, Fault, only_looks};
use crate::machine::MachineSettings;
use crate::run::{Logged, Note, Outcome};
use crate::workload::{Plan, Workload};

const MAX_TEXT_CHARS: usize = 160;

/// One row of a timeline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub step: Option<u64>,
    pub task: Option<String>,
    pub kind: Kind,
    pub text: String,
    /// What became of a call that did not last.
    pub fate: Option<String>,
    #[serde(skip)]
    pub is_told: bool,
    #[serde(skip)]
    pub call: Option<Call>,
    /// Whether a crash landed in this call.
    #[serde(skip)]
    pub is_cut_short: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Start,
    Operation,
    Acknowledged,
    /// A file call that changes nothing, or a marked path.
    Look,
    Change,
    Sync,
    /// A change that a power cut undid.
    Lost,
    Fault,
    Crash,
    /// What a power cut took.
    Loss,
    Finding,
}

impl Entry {
    pub fn new(kind: Kind, text: String) -> Entry {
        Entry {
            step: None,
            task: None,
            is_told: !matches!(kind, Kind::Look | Kind::Change | Kind::Sync),
            kind,
            text,
            fate: None,
            call: None,
            is_cut_short: false,
        }
    }
}

#[derive(Default)]
struct Builder {
    machine: MachineSettings,
    faults: Vec<Fault>,
    /// The faults that the operations of this process have set off.
    set_off: Vec<Action>,
    /// Those that are still to come.
    deliveries: VecDeque<Delivery>,
    /// The files whose last sync has dropped bytes.
    dropped: BTreeSet<String>,
    entries: Vec<Entry>,
    operations: BTreeMap<u32, String>,
    tasks: BTreeMap<TaskId, String>,
    /// How many tasks of each name this process has.
    namesakes: BTreeMap<String, u32>,
    /// The calls that a power cut is going to undo, in whole or in part.
    doomed: BTreeSet<u64>,
    /// The files and directories whose next sync would have saved such a call.
    unsynced: BTreeSet<String>,
    /// The entry of the event before, if that was a call.
    last_call: Option<usize>,
    /// The looks that are folded into the last entry, with its own text.
    folded: Option<(usize, String)>,
    crashed: bool,
}

/// The entries up to the failure, after which the run only winds down.
pub(super) fn build<W: Workload>(
    plan: &Plan<W>,
    events: &[Logged],
    outcome: &Outcome,
) -> Vec<Entry> {
    let last_step = outcome.failed_at_step;
    let end = events.partition_point(|one| last_step.is_none_or(|last| one.event.at.step <= last));
    let mut builder = Builder {
        machine: plan.machine.clone(),
        faults: plan.faults.clone(),
        deliveries: outcome.deliveries.clone().into(),
        ..Builder::default()
    };
    for step in &plan.operations {
        let fields = serde_json::to_value(&step.operation).unwrap_or_default();
        builder.operations.insert(step.id, describe(&fields));
    }
    for Logged { event, .. } in &events[..end] {
        if let EventKind::PowerRestored(unsynced) = &event.kind {
            for Settled { verdict, calls, .. } in unsynced {
                let landed = match verdict.fate {
                    Fate::Kept => calls.len(),
                    Fate::Version(count) => count as usize,
                    _ => 0,
                };
                builder.doomed.extend(calls.iter().skip(landed));
            }
        }
    }
    for Logged { event, note } in &events[..end] {
        let before = builder.entries.len();
        builder.add(event, note.as_ref());
        let task = event.at.task.and_then(|task| builder.tasks.get(&task));
        for entry in &mut builder.entries[before..] {
            (entry.step, entry.task) = (Some(event.at.step), task.cloned());
        }
    }
    // The driver kills what is left of a process once it has failed.
    let mut entries = builder.entries;
    entries.pop_if(|last| last.kind == Kind::Crash && last.step == last_step);
    entries
}

impl Builder {
    fn push(&mut self, kind: Kind, text: String) {
        self.folded = None;
        self.entries.push(Entry::new(kind, text));
    }

    fn add(&mut self, event: &Event, note: Option<&Note>) {
        let last_call = self.last_call.take();
        match &event.kind {
            EventKind::ProcessStarted { process, name, .. } => {
                self.namesakes.clear();
                self.set_off.clear();
                let aim = match std::mem::take(&mut self.crashed) {
                    true => ", and recovers",
                    false => "",
                };
                let text = format!("process {process} ({name}) starts{aim}");
                self.push(Kind::Start, text);
            }
            EventKind::TaskSpawned { task, name, .. } if task.get() > 0 => {
                let count = self.namesakes.entry(name.clone()).or_default();
                *count += 1;
                let label = match *count {
                    1 => name.clone(),
                    count => format!("{name} {count}"),
                };
                self.tasks.insert(*task, label);
            }
            EventKind::Call(call) => self.call(call, event.at.task),
            EventKind::Fault(kind) => self.fault(*kind, event.at, last_call),
            EventKind::PowerRestored(unsynced) => self.losses(unsynced),
            EventKind::Rot(damage) => self.push(Kind::Fault, harm::rot(damage)),
            EventKind::Note(text) => self.note(text, note),
            _ => {}
        }
    }

    fn call(&mut self, call: &Call, task: Option<TaskId>) {
        use CallKind::*;
        let kind = match call.kind {
            _ if self.doomed.contains(&call.number) => Kind::Lost,
            SyncData | SyncDir => Kind::Sync,
            kind if only_looks(kind) => Kind::Look,
            _ => Kind::Change,
        };
        let text = call.to_string();
        if kind == Kind::Look
            && call.error.is_none()
            && let Some((count, first)) = &mut self.folded
            && let Some(last) = self.entries.last_mut()
            && last.task.as_ref() == task.and_then(|task| self.tasks.get(&task))
        {
            *count += 1;
            last.text = format!("{first}, and {count} more that only read");
            return;
        }

        self.last_call = Some(self.entries.len());
        self.push(kind, text.clone());
        self.folded = (kind == Kind::Look && call.error.is_none()).then_some((0, text));
        let entry = self.entries.last_mut().expect("it was pushed");
        entry.call = Some(call.clone());
        if matches!(call.kind, SyncData | Create) && call.error.is_none() {
            let is_retry = self.dropped.remove(&call.path) && call.kind == SyncData;
            let fate = "succeeds, but does not bring back what the failed sync lost";
            (entry.fate, entry.is_told) = match is_retry {
                true => (Some(fate.into()), true),
                false => (None, entry.is_told),
            };
        }
        if kind == Kind::Lost {
            let path = Path::new(&call.path);
            let (unsynced, fate) = match call.kind {
                Write | SetSize | Allocate => (path, "never synced"),
                _ => (
                    path.parent().unwrap_or(path),
                    "its directory is never synced",
                ),
            };
            self.unsynced.insert(unsynced.display().to_string());
            entry.fate = Some(fate.into());
        }
    }

    fn fault(&mut self, kind: FaultKind, at: Stamp, last_call: Option<usize>) {
        let is_next = |next: &Delivery| next.kind == kind && next.at == at;
        let is_delivered = self.deliveries.front().is_some_and(is_next);
        let delivery = is_delivered.then(|| self.deliveries.pop_front()).flatten();
        let struck = last_call.filter(|&index| {
            let pair = self.entries[index].call.as_ref().zip(delivery.as_ref());
            pair.is_some_and(|(call, hit)| call.kind == hit.call && call.path == hit.path)
        });
        match (kind, struck, delivery) {
            (FaultKind::Kill | FaultKind::PowerCut, ..) => self.crash(kind, struck),
            (FaultKind::BusError, _, Some(delivery)) => {
                self.crashed = true;
                let place = harm::place(&delivery);
                let text = format!("the process dies of SIGBUS: it cannot read the mapped {place}");
                self.push(Kind::Crash, text);
            }
            (FaultKind::Evict, _, Some(delivery)) => {
                let place = harm::place(&delivery);
                let text = format!("the cache drops {place}, which a failed sync never wrote");
                self.push(Kind::Fault, text);
            }
            (_, Some(index), Some(Delivery { call, path, .. })) => {
                let (earlier, rest) = self.entries.split_at_mut(index);
                (rest[0].kind, rest[0].is_told) = (Kind::Fault, true);
                rest[0].fate = Some(format!("injected {kind}"));
                self.folded = None;
                if call == CallKind::SyncData && harm::drops_bytes(kind) {
                    harm::drop_writes(earlier, &path, kind);
                    self.dropped.insert(path);
                }
            }
            (_, _, Some(Delivery { path, .. })) => {
                self.push(Kind::Fault, format!("injected {kind} in {path}"));
            }
            (_, _, None) => self.push(Kind::Fault, format!("injected {kind}")),
        }
    }

    fn crash(&mut self, kind: FaultKind, struck: Option<usize>) {
        let mut text = String::from(match kind {
            FaultKind::Kill => "the process is killed",
            _ => "the power is cut",
        });
        let moment = self.moment_of(kind);
        if let Some(entry) = struck.map(|index| &mut self.entries[index])
            && let Some(mut call) = entry.call.clone()
        {
            call.error = None;
            (entry.text, entry.is_cut_short) = (call.to_string(), true);
            let effect = match moment.filter(|_| !only_looks(call.kind)) {
                Some(Moment::After) => ", once that is done",
                Some(Moment::Inside { .. }) if call.kind == CallKind::Write => ", partway through",
                Some(_) => ", before that is done",
                None => "",
            };
            text += &format!(" at {call}{effect}");
        }
        self.crashed = true;
        self.push(Kind::Crash, text);
    }

    /// Where in its call a crash of this kind strikes, if all that are due agree.
    fn moment_of(&self, kind: FaultKind) -> Option<Moment> {
        let mut moments = self
            .set_off
            .iter()
            .filter_map(|action| match (action, kind) {
                (Action::Kill { at }, FaultKind::Kill)
                | (Action::PowerCut { at, .. }, FaultKind::PowerCut) => Some(at.trigger()?.moment),
                _ => None,
            });
        let first = moments.next()?;
        moments.all(|other| other == first).then_some(first)
    }

    fn losses(&mut self, unsynced: &[Settled]) {
        self.unsynced.clear();
        self.dropped.clear();
        for Settled { verdict, .. } in unsynced {
            harm::garble(&mut self.entries, verdict, self.machine.sector_bytes);
        }
        for line in harm::losses(unsynced, &self.machine) {
            self.push(Kind::Loss, line);
        }
    }

    fn note(&mut self, text: &str, note: Option<&Note>) {
        match note {
            Some(Note::Began { operation, .. }) => {
                let own = self.faults.iter().filter(|one| one.operation == *operation);
                self.set_off.extend(own.map(|fault| fault.action.clone()));
                let what = self.operations.get(operation).cloned().unwrap_or_default();
                self.push(Kind::Operation, format!("operation {operation}: {what}"));
            }
            Some(Note::Acknowledged(_)) => self.push(Kind::Acknowledged, clip(text)),
            Some(Note::SkippedSync(path)) => {
                // Of all the syncs that are skipped, the story needs those that cost something.
                let is_told = self.unsynced.remove(&path.display().to_string());
                self.push(Kind::Fault, text.to_owned());
                self.entries.last_mut().expect("it was pushed").is_told = is_told;
            }
            Some(Note::Marked { .. }) => self.push(Kind::Look, text.to_owned()),
            Some(Note::SwallowedError) | None => self.push(Kind::Fault, clip(text)),
        }
    }
}

/// An operation as its name, and then its other fields.
fn describe(operation: &Value) -> String {
    let fields = operation.as_object().into_iter().flatten();
    let (name, others): (Vec<_>, Vec<_>) = fields.partition(|(field, _)| *field == "op");
    let name = name.iter().filter_map(|(_, name)| name.as_str());
    let others = others
        .iter()
        .map(|(field, value)| format!("{field}={value}"));
    clip(&Vec::from_iter(name.map(String::from).chain(others)).join(" "))
}

pub(super) fn clip(text: &str) -> String {
    match text.char_indices().nth(MAX_TEXT_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
