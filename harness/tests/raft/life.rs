//! One life of a node, from its start to its stop, and the errors that its faults excuse.
//!
//! An error is excused only by its own cause: a storage error must name the kind of call, the path
//! and the system's answer of a fault that this node's disk delivered in this life.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use openraft::error::Fatal;
use openraft::{AnyError, StorageError, StorageIOError};
use stormkeel::IoAction;
use stormkeel_sim::{CallKind, Delivery, Disk, FaultKind};
use stormkeel_stores::raft;

/// How long openraft's core may take to hear of what one of its replication tasks has heard.
pub const JUST_NOW: Duration = Duration::from_millis(30);
/// What the kernel puts before the failure that turned it read-only.
const HALTED: &str =
    "the database is read-only until it is resumed or reopened, after this failure: ";
/// What the simulated disk answers to each call from a power cut on.
const CRASHED: &str = "the simulated process has crashed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    FailedSync,
    FullDisk,
    PowerCut,
    /// A replication task of openraft ends when it hears of a higher vote. The core, which has not
    /// heard yet, takes it for a storage error that it cannot hand that task a snapshot.
    Race,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Cause::FailedSync => "a failed sync",
            Cause::FullDisk => "a full disk",
            Cause::PowerCut => "a power cut",
            Cause::Race => "a race in openraft",
        }
    }
}

#[derive(Clone)]
pub struct Life {
    disk: Disk,
    /// How many faults the disk had delivered before this life.
    earlier_faults: usize,
    is_first: bool,
    /// When the node was last told of a higher vote than its own.
    outvoted_at: Arc<Mutex<Option<Duration>>>,
    /// What the state machine failed with, which ends openraft's worker for it.
    machine_error: Arc<Mutex<Option<StorageError<u64>>>>,
}

impl Life {
    pub fn begin(disk: &Disk) -> Life {
        Life {
            disk: disk.clone(),
            earlier_faults: disk.deliveries(0).len(),
            is_first: disk.call_count() == 0,
            outvoted_at: Arc::default(),
            machine_error: Arc::default(),
        }
    }

    /// Whether an earlier life may have left a vote or a log, so that openraft refuses to found
    /// the cluster again.
    pub fn may_have_state(&self) -> bool {
        !self.is_first
    }

    pub fn note_higher_vote(&self, now: Duration) {
        *self.outvoted_at.lock().unwrap() = Some(now);
    }

    pub fn note_machine_error(&self, error: &StorageError<u64>) {
        *self.machine_error.lock().unwrap() = Some(error.clone());
    }

    /// The fault behind `error`, or `None` if nothing excuses it.
    pub fn cause_of(&self, error: &anyhow::Error, now: Duration) -> Option<Cause> {
        if self.is_race(error, now) {
            return Some(Cause::Race);
        }
        let message = if says_worker_is_gone(error) {
            let hidden = self.machine_error.lock().unwrap().clone()?;
            storage_message(&hidden.into())?
        } else {
            storage_message(error)?
        };
        let call = FailedCall::parse(&message)?;
        if call.is_refusal_for_room() {
            return self.disk.capacity_bytes().map(|_| Cause::FullDisk);
        }
        let faults = self.disk.deliveries(self.earlier_faults);
        faults.iter().find_map(|fault| call.explained_by(fault))
    }

    fn is_race(&self, error: &anyhow::Error, now: Duration) -> bool {
        let outvoted_at = *self.outvoted_at.lock().unwrap();
        let closed = AnyError::error("replication channel closed");
        let race: StorageError<u64> = StorageIOError::read_snapshot(None, closed).into();
        outvoted_at.is_some_and(|time| now < time + JUST_NOW)
            && storage_error(error).is_some_and(|error| error.to_string() == race.to_string())
    }
}

/// Whether openraft's core had more work for the state machine before it heard that the last had
/// failed. It then stops with an error of its own, in place of the store's.
fn says_worker_is_gone(error: &anyhow::Error) -> bool {
    let text = storage_error(error).map_or(String::new(), ToString::to_string);
    let is_apply = text.starts_with("when Write Apply(")
        && storage_message(error).is_some_and(|message| message == "channel closed");
    is_apply || text == "when Write StateMachine: can not send to sm::Worker"
}

fn storage_error(error: &anyhow::Error) -> Option<&StorageError<u64>> {
    match error.downcast_ref::<Fatal<u64>>() {
        Some(Fatal::StorageError(error)) => Some(error),
        _ => error.downcast_ref(),
    }
}

/// What the kernel or the store said, if `error` comes from either.
fn storage_message(error: &anyhow::Error) -> Option<String> {
    let from_stream = (error.downcast_ref::<io::Error>())
        .and_then(io::Error::get_ref)
        .is_some_and(|inner| inner.is::<raft::Error>());
    if from_stream || error.is::<stormkeel::Error>() || error.is::<raft::Error>() {
        return Some(error.to_string());
    }
    // openraft keeps only the text of the store's error, and has no method that gives it back.
    let fields = serde_json::to_value(storage_error(error)?).ok()?;
    Some(fields.pointer("/IO/source/source/msg")?.as_str()?.into())
}

/// The parts of the message of a `stormkeel::Error::Io`.
struct FailedCall<'a> {
    action: &'a str,
    path: &'a str,
    answer: &'a str,
}

impl<'a> FailedCall<'a> {
    fn parse(message: &'a str) -> Option<FailedCall<'a>> {
        let message = message.strip_prefix(HALTED).unwrap_or(message);
        let (action, rest) = message.strip_prefix("could not ")?.split_once(' ')?;
        let (place, rest) = rest.split_once(": ")?;
        Some(FailedCall {
            action,
            path: place.split(" at offset ").next()?,
            answer: rest.split_once("; ")?.0,
        })
    }

    /// The kernel refuses a commit that would not fit, before any call fails.
    fn is_refusal_for_room(&self) -> bool {
        self.action == "write" && self.answer.starts_with("the room that is left is kept")
    }

    fn explained_by(&self, fault: &Delivery) -> Option<Cause> {
        use FaultKind::{NoSpace, PowerCut, SyncKeepsCache, SyncLands, SyncRevertsCache};
        let (cause, answer) = match fault.kind {
            // Every call fails from then on, whatever its kind and its path.
            PowerCut => return (self.answer == CRASHED).then_some(Cause::PowerCut),
            SyncKeepsCache | SyncRevertsCache | SyncLands => {
                (Cause::FailedSync, io::Error::from_raw_os_error(5))
            }
            NoSpace => (Cause::FullDisk, ErrorKind::StorageFull.into()),
            _ => return None,
        };
        let is_same = self.action == action_of(fault.call)?.to_string()
            && self.path == fault.path
            && self.answer == answer.to_string();
        is_same.then_some(cause)
    }
}

/// What the kernel calls each call that can find the disk full, or be a failed sync.
fn action_of(call: CallKind) -> Option<IoAction> {
    match call {
        CallKind::Create | CallKind::CreateDir | CallKind::HardLink => Some(IoAction::Create),
        CallKind::Write | CallKind::SetSize | CallKind::Allocate => Some(IoAction::Write),
        CallKind::SyncData | CallKind::SyncDir => Some(IoAction::Sync),
        CallKind::Rename => Some(IoAction::Rename),
        CallKind::Lock => Some(IoAction::Lock),
        _ => None,
    }
}
