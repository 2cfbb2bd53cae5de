//! The record of what happened on a machine, for explanations and timelines.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{CallKind, Damage, FaultKind, ProcessId, Stamp, TaskId, Verdict};

/// One file call and its result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Call {
    /// The caller.
    pub process: ProcessId,
    /// Its place among the file calls of all processes, from zero.
    pub number: u64,
    /// The method.
    pub kind: CallKind,
    /// The path given, or the one by which the handle was opened.
    pub path: String,
    /// The new name, for a rename or a link.
    pub to: Option<String>,
    /// Where a read or write starts, or the size that was set.
    pub offset: u64,
    /// The bytes that a read or write asked for.
    pub length: u64,
    /// The error, if the call failed.
    pub error: Option<String>,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.name(), self.path)?;
        if let Some(to) = &self.to {
            write!(f, " to {to}")?;
        }
        match self.kind {
            CallKind::Read | CallKind::Write => {
                write!(f, ", {} bytes at {}", self.length, self.offset)?;
            }
            CallKind::SetSize | CallKind::Allocate => write!(f, " to {} bytes", self.offset)?,
            _ => {}
        }
        match &self.error {
            Some(error) => write!(f, ": {error}"),
            None => Ok(()),
        }
    }
}

/// One line of the event log. See [`Disk::record_events`](crate::Disk::record_events).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// When, and in which task.
    pub at: Stamp,
    /// What happened.
    pub kind: EventKind,
}

/// What an [`Event`] tells.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// A process started.
    #[non_exhaustive]
    ProcessStarted {
        /// Its number.
        process: ProcessId,
        /// Its name.
        name: String,
    },
    /// A process was killed, or lost power.
    ProcessCrashed(ProcessId),
    /// A task was spawned.
    #[non_exhaustive]
    TaskSpawned {
        /// Its number.
        task: TaskId,
        /// Its process.
        process: ProcessId,
        /// Its name.
        name: String,
    },
    /// The running task ended.
    TaskEnded,
    /// A process made a file call.
    Call(Call),
    /// A fault was delivered.
    Fault(FaultKind),
    /// The power came back. Each change that was unsynced at the cut is listed.
    PowerRestored(Vec<Settled>),
    /// A file was damaged.
    Rot(Damage),
    /// The workload's own words.
    Note(String),
}

/// A change that was unsynced at a power cut, once its fate is known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settled {
    /// The change and its fate.
    pub verdict: Verdict,
    /// The [numbers](Call::number) of the calls that made it, in order.
    pub calls: Vec<u64>,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(TaskId(task)) = self.at.task {
            write!(f, "step {}, task {task}: ", self.at.step)?;
        }
        match &self.kind {
            EventKind::ProcessStarted { process, name } => {
                write!(f, "process {} ({name}) starts", process.0)
            }
            EventKind::ProcessCrashed(process) => write!(f, "process {} dies", process.0),
            EventKind::TaskSpawned { task, name, .. } => {
                write!(f, "task {} ({name}) is spawned", task.0)
            }
            EventKind::TaskEnded => write!(f, "ends"),
            EventKind::Call(call) => call.fmt(f),
            EventKind::Fault(kind) => write!(f, "fault: {kind}"),
            EventKind::PowerRestored(unsynced) => {
                write!(f, "the power returns")?;
                unsynced
                    .iter()
                    .try_for_each(|Settled { verdict, .. }| write!(f, "; {verdict}"))
            }
            EventKind::Rot(damage) => write!(f, "{} in {}", damage.rot.kind(), damage.path),
            EventKind::Note(text) => f.write_str(text),
        }
    }
}
