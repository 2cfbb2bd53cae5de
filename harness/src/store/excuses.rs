//! Which of the kernel's errors the injected faults excuse. Every other error is a finding.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use stormkeel::{Error, IoAction, RecoveryReport};
use stormkeel_sim::{CallKind, Delivery, FaultKind};

use crate::invariant::{Invariant, Violation};
use crate::run::{ASIDE, Injury, Life, Run};

/// The kind of call that failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum During {
    Open,
    ReadOnly,
    /// A call of the writer's handle that only reads, which no earlier failure may stop.
    Reading,
    Work,
    /// Any call, once some client has begun to close the database.
    Closing,
}

/// The faults of one life.
pub(super) struct Excuses {
    run: Run,
    life: Life,
    /// Rot from earlier lives that was gone when this one began.
    gone: Vec<Injury>,
    earlier_deliveries: usize,
    /// How many errors had been injected when each operation began, unless none.
    errors_before: RefCell<BTreeMap<u32, usize>>,
    halt_was_reported: Cell<bool>,
}

impl Excuses {
    pub fn new(run: &Run, life: &Life) -> Excuses {
        let mut gone = run.injuries();
        gone.retain(|injury| !injury.is_present(run.machine().disk()));
        Excuses {
            run: run.clone(),
            life: life.clone(),
            gone,
            earlier_deliveries: run.machine().disk().deliveries(0).len(),
            errors_before: RefCell::default(),
            halt_was_reported: Cell::new(false),
        }
    }

    /// Says that an operation begins, so that earlier errors did not reach it.
    pub fn begin(&self, operation: u32) {
        let count = self.errors().len();
        if count > 0 {
            self.errors_before.borrow_mut().insert(operation, count);
        }
    }

    /// The errors that have been injected in this life.
    fn errors(&self) -> Vec<Delivery> {
        let mut all = self
            .run
            .machine()
            .disk()
            .deliveries(self.earlier_deliveries);
        all.retain(|one| one.kind.is_error());
        all
    }

    /// Those that struck the writer's log.
    fn log_failures(&self) -> impl Iterator<Item = Delivery> {
        self.errors().into_iter().filter(|one| {
            is_write(one.call) && one.path.ends_with(".wal") && !one.path.starts_with(ASIDE)
        })
    }

    /// Whether no commit that begins from now on may succeed.
    pub fn must_have_halted(&self) -> bool {
        self.halt_was_reported.get() || self.log_failures().next().is_some()
    }

    /// Whether a failed sync has taken bytes of the log out of the cache.
    pub fn log_was_reverted(&self) -> bool {
        self.log_failures()
            .any(|one| one.kind == FaultKind::SyncRevertsCache)
    }

    pub fn disk_was_full(&self) -> bool {
        self.errors()
            .iter()
            .any(|one| one.kind == FaultKind::NoSpace)
    }

    /// Whether rot since the last recovery may have wiped records and their vouchers at once.
    pub fn tail_may_be_wiped(&self) -> bool {
        use FaultKind::{LostWrite, MisdirectedWrite, TruncatedFile, ZeroedSector};
        self.damage().any(|injury| {
            let wipes = matches!(
                injury.kind,
                ZeroedSector | LostWrite | MisdirectedWrite | TruncatedFile
            );
            wipes && injury.recent && has_suffix(&injury, "wal")
        })
    }

    /// The rot that has been there at some time in this life.
    fn damage(&self) -> impl Iterator<Item = Injury> {
        let injuries = self.run.injuries().into_iter();
        injuries.filter(|injury| !self.gone.iter().any(|gone| gone.is(injury)))
    }

    /// Whether rot of this life is no longer on the disk, though a mapping may still show it.
    pub fn damage_has_gone(&self) -> bool {
        let disk = self.run.machine().disk();
        self.damage().any(|injury| !injury.is_present(disk))
    }

    pub fn damage_in(&self, path: &Path) -> Vec<Injury> {
        self.damage().filter(|injury| injury.path == path).collect()
    }

    /// Whether damage or a failed write may have stopped the background work.
    pub fn may_have_halted(&self) -> bool {
        let stops =
            |injury: Injury| has_suffix(&injury, "seg") || injury.kind == FaultKind::MissingFile;
        self.damage().any(stops) || !self.errors().is_empty()
    }

    /// Whether the log has rotted since the last recovery.
    pub fn log_has_rotted(&self) -> bool {
        self.damage()
            .any(|injury| injury.recent && has_suffix(&injury, "wal"))
    }

    /// Whether an open says that it dropped a flipped bit as a torn tail.
    pub fn took_rot_for_torn_tail(&self, report: &RecoveryReport) -> bool {
        report.torn_tail.as_ref().is_some_and(|tail| {
            let injuries = self.damage_in(&tail.path);
            injuries
                .iter()
                .any(|injury| injury.recent && injury.offset >= tail.offset)
        })
    }

    /// Passes an error that a fault explains, and returns the damage that it reports.
    pub fn judge(
        &self,
        error: &Error,
        during: During,
        operation: u32,
    ) -> Result<Vec<Injury>, Violation> {
        if matches!(error, Error::Halted { .. }) {
            self.halt_was_reported.set(true);
        }
        let invariant = match (error.root_cause(), during) {
            (Error::Io { .. }, _) if self.life.has_crashed() => return Ok(Vec::new()),
            (Error::Io { path, .. }, _) if self.was_injected(error, during, operation) => {
                let mut damage = self.damage_in(path);
                damage.retain(|injury| injury.kind == FaultKind::UnreadableSector);
                return Ok(damage);
            }
            (Error::Closed, During::Closing) => return Ok(Vec::new()),
            (Error::Stale { .. }, During::ReadOnly) => {
                self.run.mark("read_only.stale");
                return Ok(Vec::new());
            }
            (Error::Corruption { path, .. }, _) if !self.damage_in(path).is_empty() => {
                self.run.mark(match during {
                    During::Open => "rot.found_by_open",
                    _ => "rot.found_by_call",
                });
                return Ok(self.damage_in(path));
            }
            (Error::Locked { .. }, _) => Invariant::OneOwner,
            (_, During::Open) => Invariant::Opens,
            _ if self.names_missing_file(error) => Invariant::Pinned,
            (Error::Corruption { .. }, _) => Invariant::Honest,
            _ => Invariant::Live,
        };
        let expected = "success, or an error that an injected fault explains";
        Err(Violation::new(invariant, expected, error.to_string()))
    }

    /// Whether `error` names an injected one that reached this operation, or is a write's answer
    /// to an earlier failed write or sync.
    fn was_injected(&self, error: &Error, during: During, operation: u32) -> bool {
        let Error::Io { action, path, .. } = error.root_cause() else {
            return false;
        };
        let wrote = matches!(action, IoAction::Write | IoAction::Sync | IoAction::Rename);
        let only_reads = matches!(during, During::Reading | During::ReadOnly);
        let halted = matches!(error, Error::Halted { .. });
        if (halted && !wrote) || (wrote && only_reads) {
            return false;
        }
        let before = self.errors_before.borrow().get(&operation).copied();
        let skipped = before.filter(|_| !wrote).unwrap_or(0);
        let reached = self.errors().into_iter().skip(skipped).any(|one| {
            let is_full = error.io_kind() == Some(ErrorKind::StorageFull);
            let same_file = Path::new(&one.path) == path || one.call == CallKind::Rename;
            same_file && is_write(one.call) == wrote && is_full == (one.kind == FaultKind::NoSpace)
        });
        if reached {
            self.run.mark(match during {
                _ if halted => "error.refused_after_halt",
                During::Open => "error.in_open",
                During::Closing => "error.in_close",
                _ if wrote => "error.in_write",
                _ => "error.in_read",
            });
        }
        reached
    }

    fn names_missing_file(&self, error: &Error) -> bool {
        match error.root_cause() {
            Error::Corruption { path, .. } => self.run.machine().disk().inode(path).is_err(),
            other => other.io_kind() == Some(ErrorKind::NotFound),
        }
    }
}

fn is_write(call: CallKind) -> bool {
    use CallKind::{Rename, SetSize, SyncData, SyncDir, Write};
    matches!(call, Write | SetSize | SyncData | SyncDir | Rename)
}

fn has_suffix(injury: &Injury, suffix: &str) -> bool {
    injury.path.extension().is_some_and(|own| own == suffix)
}
