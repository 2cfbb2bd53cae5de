//! Which of the kernel's errors the injected faults explain. Every other error is a finding.

use std::io::ErrorKind;
use std::path::Path;

use stormkeel::{Error, IoAction};
use stormkeel_crashtest::internal::ASIDE;
use stormkeel_sim::{CallKind, Delivery, FaultKind};

use crate::workloads::oracle::Excuse;

/// A read-only handle gives up after 32 tries, and tries each checkpoint twice.
const CHECKPOINTS_TO_GIVE_UP: u64 = 16;

/// The kind of call that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::workloads::store) enum During {
    Open,
    /// A call that only reads, which no earlier failure may stop.
    Reading,
    Work,
    /// A call that reports what a store's background task has met, at any earlier time.
    Background,
    /// Any call, once some client has begun to close the database.
    Closing,
}

/// What an error says has gone wrong, and whether it is the cause of a halt.
#[derive(Clone, Copy, Debug)]
pub(super) struct Symptom<'a> {
    pub halted: bool,
    pub cause: Cause<'a>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Cause<'a> {
    Io {
        action: IoAction,
        path: &'a Path,
        is_full: bool,
    },
    Corruption(&'a Path),
    Other,
}

impl Symptom<'_> {
    pub fn of(error: &Error) -> Symptom<'_> {
        let cause = match error.root_cause() {
            Error::Io { action, path, .. } => Cause::Io {
                action: *action,
                path,
                is_full: error.io_kind() == Some(ErrorKind::StorageFull),
            },
            Error::Corruption { path, .. } => Cause::Corruption(path),
            _ => Cause::Other,
        };
        let halted = matches!(error, Error::Halted { .. });
        Symptom { halted, cause }
    }
}

/// The faults of one process, as one call finds them.
pub(super) struct Faults<'a> {
    pub has_crashed: bool,
    /// The errors that have been injected, in order.
    pub errors: &'a [Delivery],
    /// How many of them came before the call's operation began.
    pub earlier: usize,
    /// The files that have been rotten at some time in this process.
    pub rotten: &'a [&'a Path],
}

impl Faults<'_> {
    /// Whether a commit of this operation may have met an error.
    pub fn may_have_failed_commit(&self) -> bool {
        let mut recent = self.errors[self.earlier..].iter();
        recent.any(|error| !is_of_backup(error))
    }

    pub fn explain(&self, symptom: Symptom<'_>, during: During) -> Option<Excuse> {
        let Symptom { halted, cause } = symptom;
        match cause {
            Cause::Io { .. } if self.has_crashed => Some(Excuse::Crashed),
            _ if halted && matches!(during, During::Reading | During::Open) => None,
            Cause::Corruption(path) => self.rotten.contains(&path).then_some(Excuse::DamagedFile),
            Cause::Io {
                action,
                path,
                is_full,
            } => {
                let is_cause = |one: &Delivery| {
                    Path::new(&one.path) == path
                        && action_of(one.call) == Some(action)
                        && is_full == (one.kind == FaultKind::NoSpace)
                };
                let cause = self.errors.iter().rposition(is_cause)?;
                match during {
                    _ if halted => must_halt(&self.errors[cause]).then_some(Excuse::Halted),
                    During::Reading if is_write(action) => None,
                    _ if cause >= self.earlier => Some(Excuse::InjectedError),
                    During::Background => Some(Excuse::BackgroundError),
                    _ => None,
                }
            }
            Cause::Other => None,
        }
    }
}

/// What has become of the file or directory that an [`Error::Stale`] names.
#[derive(Clone, Copy, Debug)]
pub(super) enum StaleTarget {
    Directory,
    WholeFile,
    /// It is gone or rotten, so a reader has to ask whether the writer still uses it.
    UnreadableFile,
}

/// Whether a read-only handle may be stale, with so many checkpoints written since it last looked.
pub(super) fn may_be_stale(named: StaleTarget, checkpoints: u64) -> bool {
    match named {
        StaleTarget::Directory => checkpoints >= CHECKPOINTS_TO_GIVE_UP,
        StaleTarget::WholeFile => false,
        StaleTarget::UnreadableFile => checkpoints > 0,
    }
}

/// Whether `signal` struck a rotten segment, in a process that was set to map them.
pub(super) fn may_raise_signal(signal: &Delivery, is_mapped: bool, is_rotten: bool) -> bool {
    is_mapped && is_rotten && signal.path.ends_with(".seg")
}

/// Whether this error leaves the state of one of the database's own files unknown.
pub(super) fn must_halt(error: &Delivery) -> bool {
    action_of(error.call).is_some_and(is_write) && !is_of_backup(error)
}

/// Once the database is open, only a backup syncs the root, which is above its destination.
fn is_of_backup(error: &Delivery) -> bool {
    error.path.starts_with(ASIDE) || error.path == "/"
}

pub(super) fn is_write(action: IoAction) -> bool {
    matches!(action, IoAction::Write | IoAction::Sync | IoAction::Rename)
}

/// How the kernel's errors name a call. A link that fails is made up for by a copy.
fn action_of(call: CallKind) -> Option<IoAction> {
    use CallKind::*;
    Some(match call {
        Open | Map => IoAction::Open,
        Create | CreateDir => IoAction::Create,
        Read | Size | ListDir | Metadata => IoAction::Read,
        Write | SetSize => IoAction::Write,
        SyncData | SyncDir => IoAction::Sync,
        Rename => IoAction::Rename,
        RemoveFile | RemoveDir => IoAction::Remove,
        Lock => IoAction::Lock,
        _ => return None,
    })
}
