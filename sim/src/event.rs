//! The record of what happened on a machine, for explanations and timelines.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Damage, FaultKind, Verdict};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub(crate) u32);

        impl $name {
            /// The one with this number.
            pub const fn new(number: u32) -> $name {
                $name(number)
            }

            /// As a plain number.
            pub const fn get(self) -> u32 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// A task, numbered from zero in the order of spawning.
    TaskId
}

id! {
    /// A process, numbered from one in the order of starting.
    ProcessId
}

impl ProcessId {
    /// The supervisor, which stands outside the machine: no fault or crash reaches it.
    pub const DRIVER: ProcessId = ProcessId(0);
}

/// When something happened, and in which task. All zero on a disk with no machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stamp {
    /// The scheduler's steps so far.
    pub step: u64,
    /// The monotonic clock.
    pub time_ns: u64,
    /// The task that was running.
    pub task: Option<TaskId>,
}

/// A method of [`Fs`](stormkeel::env::Fs) or [`File`](stormkeel::env::File).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CallKind {
    /// `open` of an existing file.
    Open,
    /// `open` of a new file.
    Create,
    /// `metadata`.
    Metadata,
    /// `list_dir`.
    ListDir,
    /// `create_dir`.
    CreateDir,
    /// `remove_dir`.
    RemoveDir,
    /// `remove_file`.
    RemoveFile,
    /// `rename`.
    Rename,
    /// `hard_link`.
    HardLink,
    /// `sync_dir`.
    SyncDir,
    /// `lock`.
    Lock,
    /// `read_at`.
    Read,
    /// `write_at`.
    Write,
    /// `size`.
    Size,
    /// `set_size`.
    SetSize,
    /// `sync_data`.
    SyncData,
    /// `map`.
    Map,
}

impl CallKind {
    /// Whether this is `sync_data` or `sync_dir`.
    pub(crate) fn is_sync(self) -> bool {
        matches!(self, CallKind::SyncData | CallKind::SyncDir)
    }

    /// The name in traces, such as `sync-data`.
    pub fn name(self) -> &'static str {
        match self {
            CallKind::Open => "open",
            CallKind::Create => "create",
            CallKind::Metadata => "metadata",
            CallKind::ListDir => "list-dir",
            CallKind::CreateDir => "create-dir",
            CallKind::RemoveDir => "remove-dir",
            CallKind::RemoveFile => "remove-file",
            CallKind::Rename => "rename",
            CallKind::HardLink => "hard-link",
            CallKind::SyncDir => "sync-dir",
            CallKind::Lock => "lock",
            CallKind::Read => "read",
            CallKind::Write => "write",
            CallKind::Size => "size",
            CallKind::SetSize => "set-size",
            CallKind::SyncData => "sync-data",
            CallKind::Map => "map",
        }
    }
}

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
            CallKind::SetSize => write!(f, " to {} bytes", self.offset)?,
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
