//! Which of the kernel's errors the injected faults explain. Every other error is a finding.

use std::io::ErrorKind;
use std::path::Path;

use stormkeel::{Error, IoAction};
use stormkeel_crashtest::internal::ASIDE;
use stormkeel_sim::{CallKind, Delivery, FaultKind};

use crate::workloads::oracle::Excuse;
use crate::workloads::store::room::is_reserve;

/// A read-only handle gives up after 32 tries, and tries each checkpoint twice.
const CHECKPOINTS_TO_GIVE_UP: u64 = 16;

/// The kind of call that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::workloads::store) enum During {
    Open,
    /// A call that only reads, which no earlier failure may stop.
    Reading,
    Work,
    /// A call that reports what a background task has met, at any earlier time.
    Background,
    /// The same, by a listener, which may tell of a halt that is long over.
    Listening,
    /// A resume, which must end a halt unless it meets trouble of its own.
    Resuming,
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
    /// Whether room has been short since the operation began, and whether ever in this process.
    pub is_short: bool,
    pub was_short: bool,
    /// Whether the database has been halted since the operation began, and whether it halted anew.
    pub is_halted: bool,
    pub halted_anew: bool,
}

impl Faults<'_> {
    /// Whether a commit of this operation may have met an error.
    pub fn may_have_failed_commit(&self) -> bool {
        let mut recent = self.errors[self.earlier..].iter();
        self.is_short || recent.any(|error| !is_of_backup(error))
    }

    pub fn explain(&self, symptom: Symptom<'_>, during: During) -> Option<Excuse> {
        let Symptom { halted, cause } = symptom;
        match cause {
            Cause::Io { .. } if self.has_crashed => Some(Excuse::Crashed),
            _ if halted && matches!(during, During::Reading | During::Open) => None,
            _ if halted && !self.is_halted && during != During::Listening => None,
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
                let cause = self.errors.iter().rposition(is_cause);
                // A limit fails a write before the disk sees it.
                let is_for_room = is_full && action == IoAction::Write;
                if halted {
                    let has_cause = cause.is_some_and(|cause| may_halt(&self.errors[cause]))
                        || (is_for_room && self.was_short && is_log(path));
                    let may_last = self.may_stay_halted(is_full, during);
                    return (has_cause && may_last).then_some(Excuse::Halted);
                }
                let is_length = cause.is_some_and(|at| self.errors[at].call == CallKind::Metadata);
                match (during, cause) {
                    (During::Reading, _) if is_write(action) => None,
                    (_, Some(cause)) if during.is_late() && cause < self.earlier => {
                        Some(Excuse::BackgroundError)
                    }
                    // Only `health` and `resume` tell of a reserve that cannot be written.
                    // Its length counts against a limit and in the statistics, like any other.
                    _ if is_reserve(path) && !is_full && !during.is_late() && !is_length => None,
                    (_, Some(cause)) if cause >= self.earlier => Some(Excuse::InjectedError),
                    _ => (is_for_room && self.lacks_room(during)).then_some(Excuse::NoRoom),
                }
            }
            Cause::Other => None,
        }
    }

    fn lacks_room(&self, during: During) -> bool {
        let (is_short, errors) = match during.is_late() {
            true => (self.was_short, self.errors),
            false => (self.is_short, &self.errors[self.earlier..]),
        };
        is_short || errors.iter().any(|one| one.kind == FaultKind::NoSpace)
    }

    /// A resume ends any halt, and a write one for lack of room, unless new trouble is in the way.
    fn may_stay_halted(&self, is_full: bool, during: During) -> bool {
        let must_end = during == During::Resuming || (is_full && !during.is_late());
        !must_end || self.is_short || self.halted_anew || self.errors.len() > self.earlier
    }
}

impl During {
    /// Whether the call may report what happened before it began.
    fn is_late(self) -> bool {
        matches!(
            self,
            During::Background | During::Listening | During::Resuming
        )
    }
}

/// Whether `error` says that there is no room, and that nothing was written.
pub(in crate::workloads::store) fn is_refusal_for_room(error: &Error) -> bool {
    let is_full = error.io_kind() == Some(ErrorKind::StorageFull);
    is_full && matches!(error, Error::Io { action: IoAction::Write, path, .. } if !is_log(path))
}

/// Whether a commit that has failed with `error` may be in the log.
pub(in crate::workloads::store) fn leaves_doubt(error: &Error) -> bool {
    matches!(error, Error::Io { action, .. } if is_write(*action)) && !is_refusal_for_room(error)
}

fn is_log(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending == "wal")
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

/// Whether this error leaves the state of one of the database's own files unknown. A file that a
/// write found no room for is given up, which takes a halt only if it is the log in use.
pub(super) fn must_halt(error: &Delivery) -> bool {
    may_halt(error) && !is_full_write(error)
}

pub(super) fn may_halt(error: &Delivery) -> bool {
    let is_own = !is_of_backup(error) && !is_reserve(&error.path);
    let is_given_up = is_full_write(error) && !is_log(error.path.as_ref());
    action_of(error.call).is_some_and(is_write) && is_own && !is_given_up
}

fn is_full_write(error: &Delivery) -> bool {
    error.kind == FaultKind::NoSpace && action_of(error.call) == Some(IoAction::Write)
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
        Read | Size | ListDir | Metadata | FreeBytes => IoAction::Read,
        Write | SetSize | Allocate => IoAction::Write,
        SyncData | SyncDir => IoAction::Sync,
        Rename => IoAction::Rename,
        RemoveFile | RemoveDir => IoAction::Remove,
        Lock => IoAction::Lock,
        _ => return None,
    })
}
