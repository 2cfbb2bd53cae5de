//! Turns the event log into entries that people read, and picks those that the story tells.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use stormkeel_sim::{Call, CallKind, Event, EventKind, Fate, FaultKind, Settled, TaskId};

use crate::run::{Logged, Note};
use crate::workload::{Plan, Workload};

const MAX_TEXT_CHARS: usize = 160;
const MAX_LOSSES_PER_CUT: usize = 8;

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
        }
    }
}

#[derive(Default)]
struct Builder {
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

/// The entries up to `last_step`, after which the run only winds down.
pub(super) fn build<W: Workload>(
    plan: &Plan<W>,
    events: &[Logged],
    last_step: Option<u64>,
) -> Vec<Entry> {
    let end = events.partition_point(|one| last_step.is_none_or(|last| one.event.at.step <= last));
    let mut builder = Builder::default();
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
            EventKind::Fault(kind) => self.fault(*kind, last_call),
            EventKind::PowerRestored(unsynced) => self.losses(unsynced),
            EventKind::Rot(damage) => {
                let text = format!("rot: {} in {}", damage.rot.kind(), damage.path);
                self.push(Kind::Fault, text);
            }
            EventKind::Note(text) => self.note(text, note),
            _ => {}
        }
    }

    fn call(&mut self, call: &Call, task: Option<TaskId>) {
        use CallKind::*;
        let kind = match call.kind {
            _ if self.doomed.contains(&call.number) => Kind::Lost,
            SyncData | SyncDir => Kind::Sync,
            Open | Metadata | ListDir | Read | Size | Map => Kind::Look,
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
        if kind == Kind::Lost {
            let path = Path::new(&call.path);
            let (unsynced, fate) = match call.kind {
                Write | SetSize => (path, "never synced"),
                _ => (
                    path.parent().unwrap_or(path),
                    "its directory is never synced",
                ),
            };
            self.unsynced.insert(unsynced.display().to_string());
            self.entries.last_mut().expect("it was pushed").fate = Some(fate.into());
        }
    }

    fn fault(&mut self, kind: FaultKind, last_call: Option<usize>) {
        let call = last_call.map(|index| &mut self.entries[index]);
        let text = match (kind, call) {
            (FaultKind::Kill | FaultKind::PowerCut, call) => {
                let what = match kind {
                    FaultKind::Kill => "the process is killed",
                    _ => "the power is cut",
                };
                let call = call.and_then(|call| call.text.split_once(": "));
                let during = call.map(|(call, _error)| format!(" at {call}"));
                format!("{what}{}", during.unwrap_or_default())
            }
            (_, Some(call)) => {
                (call.kind, call.is_told) = (Kind::Fault, true);
                call.fate = Some(format!("injected {kind}"));
                return self.folded = None;
            }
            (_, None) => return self.push(Kind::Fault, format!("injected {kind}")),
        };
        self.crashed = true;
        self.push(Kind::Crash, text);
    }

    fn losses(&mut self, unsynced: &[Settled]) {
        self.unsynced.clear();
        let verdicts = unsynced.iter().map(|settled| &settled.verdict);
        let lost = Vec::from_iter(verdicts.filter(|verdict| verdict.fate != Fate::Kept));
        for verdict in lost.iter().take(MAX_LOSSES_PER_CUT) {
            self.push(Kind::Loss, verdict.to_string());
        }
        if lost.len() > MAX_LOSSES_PER_CUT {
            let more = lost.len() - MAX_LOSSES_PER_CUT;
            self.push(Kind::Loss, format!("{more} more changes were lost"));
        }
        let text = match unsynced.len() - lost.len() {
            0 if lost.is_empty() => "nothing was unsynced".into(),
            0 => return,
            1 => "1 unsynced change survived".into(),
            kept => format!("{kept} unsynced changes survived"),
        };
        self.push(Kind::Loss, text);
    }

    fn note(&mut self, text: &str, note: Option<&Note>) {
        match note {
            Some(Note::Began { operation, .. }) => {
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
