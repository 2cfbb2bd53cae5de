//! Gathers the faults of one process, and asks what they excuse.
//!
//! The rules are pure functions of those faults, in `errors` and `upkeep`. What the log may lose is
//! for the oracle to work out, and what a repair may lose for `repair`.

mod errors;
#[cfg(test)]
mod tests;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stormkeel::env::{FileKind, Fs};
use stormkeel::{Error, RecoveryReport};
use stormkeel_crashtest::internal::{Action, Fault, Injury, Life, Run};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::{Delivery, Disk, Effect, FaultKind};

pub(super) use errors::{During, is_refusal_for_room, leaves_doubt};

use super::halts::Halts;
use super::room::Room;
use crate::workloads::lock;
use crate::workloads::oracle::{Excuse, Promise};
use errors::{
    Cause, Faults, StaleTarget, Symptom, is_write, may_be_stale, may_halt, may_raise_signal,
    must_halt,
};
use upkeep::Upkeep;

/// The faults of one life.
pub(super) struct Excuses {
    run: Run,
    life: Life,
    /// Rot from earlier lives that was gone when this one began.
    gone: Vec<Injury>,
    earlier_deliveries: usize,
    halts: Arc<Mutex<Halts>>,
    room: Arc<Room>,
    /// When each operation began, and how many errors had been injected by then.
    begun: RefCell<BTreeMap<u32, (Duration, usize)>>,
    /// The number of resumes so far, once a halt is known to have followed them.
    halt_is_due: Cell<Option<u64>>,
    /// The length of each stall that has been set off.
    stalls: RefCell<Vec<Duration>>,
}

impl Excuses {
    pub fn new(run: &Run, life: &Life, room: &Arc<Room>) -> Excuses {
        let mut gone = run.injuries();
        gone.retain(|injury| !injury.is_present(run.machine().disk()));
        Excuses {
            run: run.clone(),
            life: life.clone(),
            gone,
            earlier_deliveries: run.machine().disk().deliveries(0).len(),
            halts: Arc::default(),
            room: room.clone(),
            begun: RefCell::default(),
            halt_is_due: Cell::new(None),
            stalls: RefCell::default(),
        }
    }

    /// Says that an operation begins, so that earlier errors did not reach it.
    pub fn begin(&self, operation: u32, faults: &[Fault]) {
        for fault in faults.iter().filter(|one| one.operation == operation) {
            if let Action::Io { effect, .. } = fault.action
                && let Effect::Stall { ms } = effect
            {
                self.stalls.borrow_mut().push(Duration::from_millis(ms));
            }
        }
        let begun = (self.life.env().now(), self.errors().len());
        self.begun.borrow_mut().insert(operation, begun);
    }

    pub fn halts(&self) -> Halts {
        *lock(&self.halts)
    }

    /// The record of halts, for whoever hears of them.
    pub fn shared_halts(&self) -> Arc<Mutex<Halts>> {
        self.halts.clone()
    }

    pub fn has_crashed(&self) -> bool {
        self.life.has_crashed()
    }

    /// Counts a use of `excuse`.
    pub fn count(&self, excuse: Excuse) {
        self.run.excuse(excuse.name());
    }

    fn disk(&self) -> &Disk {
        self.run.machine().disk()
    }

    /// The faults that have reached a file call in this life.
    pub fn deliveries(&self) -> Vec<Delivery> {
        self.disk().deliveries(self.earlier_deliveries)
    }

    fn errors(&self) -> Vec<Delivery> {
        let mut all = self.deliveries();
        all.retain(|one| one.kind.is_error());
        all
    }

    /// The errors since the last resume.
    fn unlifted_errors(&self) -> impl Iterator<Item = Delivery> {
        let skip = self.earlier_deliveries.max(self.halts().lifted_deliveries);
        let all = self.disk().deliveries(skip).into_iter();
        all.filter(|one| one.kind.is_error())
    }

    fn with_faults<T>(&self, operation: u32, ask: impl FnOnce(Faults<'_>) -> T) -> T {
        let damage = Vec::from_iter(self.damage());
        let begun = self.begun.borrow().get(&operation).copied();
        let ((start, earlier), halts) = (begun.unwrap_or_default(), self.halts());
        ask(Faults {
            has_crashed: self.life.has_crashed(),
            errors: &self.errors(),
            earlier,
            is_short: self.room.was_short_since(start),
            was_short: self.room.was_short_since(Duration::ZERO),
            is_halted: halts.was_halted_since(start),
            halted_anew: halts.halted_at >= Some(start),
            rotten: &Vec::from_iter(damage.iter().map(|injury| injury.path.as_path())),
        })
    }

    /// Whether a commit of `operation` may have failed without any client hearing of it.
    pub fn may_have_failed_unheard(&self, operation: u32) -> bool {
        let has_error = self.with_faults(operation, |faults| faults.may_have_failed_commit());
        if has_error {
            self.count(Excuse::DroppedTicket);
        }
        has_error || self.life.has_crashed()
    }

    /// Whether a write, sync or rename of one of the database's files has failed since it resumed.
    pub fn write_has_failed(&self) -> bool {
        self.unlifted_errors().any(|error| must_halt(&error))
    }

    /// Whether the log may end in a part of a write.
    pub fn may_have_torn_log(&self) -> bool {
        let is_for_room = self.halts().is_halted() && self.room.was_short_since(Duration::ZERO);
        is_for_room || self.unlifted_errors().any(|error| may_halt(&error))
    }

    /// Says that a task which met a failed write after so many `resumes` has had time to halt.
    pub fn expect_halt(&self, resumes: u64) {
        self.halt_is_due.update(|due| due.max(Some(resumes)));
    }

    /// Whether no commit that begins from now on may succeed, unless the database resumes.
    pub fn must_have_halted(&self) -> bool {
        let struck_log = |error: Delivery| must_halt(&error) && error.path.ends_with(".wal");
        self.halt_is_due.get() == Some(self.halts().resumes)
            || self.unlifted_errors().any(struck_log)
    }

    /// Whether anything has gone wrong in this life but that the database has filled its disk.
    pub fn has_other_trouble(&self, has_had_neighbour: bool) -> bool {
        let was_short = self.room.was_short_since(Duration::ZERO);
        let is_own_doing = |one: &Delivery| was_short && one.kind == FaultKind::NoSpace;
        (was_short && has_had_neighbour)
            || self.damage().next().is_some()
            || self.write_has_failed()
            || !self.errors().iter().all(is_own_doing)
    }

    pub fn disk_was_full(&self) -> bool {
        (self.errors().iter()).any(|one| one.kind == FaultKind::NoSpace)
    }

    /// The rot that has been there at some time in this life.
    pub fn damage(&self) -> impl Iterator<Item = Injury> {
        let injuries = self.run.injuries().into_iter();
        injuries.filter(|injury| self.has_met(injury))
    }

    pub fn has_met(&self, injury: &Injury) -> bool {
        !self.gone.iter().any(|gone| gone.is(injury))
    }

    /// Whether rot of this life is no longer on the disk, though a mapping may still show it.
    pub fn damage_has_gone(&self) -> bool {
        self.damage().any(|injury| !injury.is_present(self.disk()))
    }

    pub fn damage_in(&self, path: &Path) -> Vec<Injury> {
        self.damage().filter(|injury| injury.path == path).collect()
    }

    /// Whether the log has rotted since the last recovery.
    pub fn log_has_rotted(&self) -> bool {
        (self.damage()).any(|injury| injury.recent && injury.has_suffix("wal"))
    }

    /// Whether an open says that it dropped rot as a torn tail.
    pub fn took_rot_for_torn_tail(&self, report: &RecoveryReport) -> bool {
        report.torn_tail.as_ref().is_some_and(|tail| {
            let mut injuries = self.damage_in(&tail.path).into_iter();
            injuries.any(|injury| injury.recent && injury.offset >= tail.offset)
        })
    }

    fn with_upkeep<T>(&self, start: Duration, ask: impl FnOnce(Upkeep<'_>) -> T) -> T {
        let halts = |rot: Injury| rot.has_suffix("seg") || rot.kind == FaultKind::MissingFile;
        ask(Upkeep {
            deliveries: &self.deliveries(),
            lifted: (self.halts().lifted_deliveries).saturating_sub(self.earlier_deliveries),
            says_halted: self.halts().was_halted_since(start),
            is_short: self.room.was_short_since(start),
            has_damage: self.damage().any(halts),
            longest_stall: self.longest_stall(),
        })
    }

    fn longest_stall(&self) -> Duration {
        (self.stalls.borrow().iter().copied().max()).unwrap_or_default()
    }

    /// How long it takes to know of any call that is stalling now, since a stall may be on record
    /// only once it is over.
    pub fn time_to_see_stalls(&self) -> Duration {
        let deliveries = self.deliveries().into_iter();
        let seen = deliveries.filter(|one| one.kind == FaultKind::Stall);
        match seen.count() < self.stalls.borrow().len() {
            true => self.longest_stall() + Duration::from_millis(1),
            false => Duration::ZERO,
        }
    }

    /// Whether a halt explains that the database has not tidied up.
    pub fn excuses_disorder(&self) -> bool {
        let now = self.life.env().now();
        self.grants(Excuse::HaltedUpkeep, now, |upkeep| upkeep.has_halted())
    }

    /// Whether faults since `start` keep the database from coming to rest.
    pub fn excuses_unrest(&self, errors_go_on: bool, start: Duration) -> bool {
        self.grants(Excuse::BlockedUpkeep, start, |upkeep| {
            upkeep.is_blocked(errors_go_on)
        })
    }

    fn grants(
        &self,
        excuse: Excuse,
        start: Duration,
        is_earned: impl FnOnce(Upkeep<'_>) -> bool,
    ) -> bool {
        let is_earned = self.with_upkeep(start, is_earned);
        if is_earned {
            self.count(excuse);
        }
        is_earned
    }

    /// Whether a writer that has been left alone since `start` has done what was due by the clock.
    pub fn timers_have_run(&self, start: Duration) -> bool {
        if self.life.has_crashed() {
            return false;
        }
        let excuse = self.with_upkeep(start, |upkeep| upkeep.excuse_for_timers(start));
        excuse.inspect(|&excuse| self.count(excuse)).is_none()
    }

    /// Whether a call may have been stalling at `start` or since.
    pub fn has_stalled_since(&self, start: Duration) -> bool {
        self.with_upkeep(start, |upkeep| upkeep.has_stalled_since(start))
    }

    /// What a drop promises that began at `start`, after `earlier`
    /// [deliveries](Excuses::deliveries).
    pub fn promise_of_drop(&self, earlier: usize, start: Duration) -> Option<Promise> {
        if self.life.has_crashed() {
            return None;
        }
        let (promise, excuse) = self.with_upkeep(start, |upkeep| upkeep.promise_of_drop(earlier));
        excuse.into_iter().for_each(|excuse| self.count(excuse));
        promise
    }

    /// Passes an [`Error::Stale`] that the writer has caused, with its last `checkpoints`.
    pub fn judge_stale(&self, path: &Path, checkpoints: u64) -> Result<(), Violation> {
        let named = match self.disk().driver_mount().metadata(path) {
            Ok(found) if found.kind == FileKind::Directory => StaleTarget::Directory,
            Ok(_) if self.damage_in(path).is_empty() => StaleTarget::WholeFile,
            _ => StaleTarget::UnreadableFile,
        };
        if may_be_stale(named, checkpoints) {
            self.run.mark("read_only.stale");
            self.count(Excuse::Stale);
            return Ok(());
        }
        let expected = "a read-only handle to be stale only if the writer has moved on";
        let path = path.display();
        let found = format!("it is stale for {path}, after {checkpoints} new checkpoints");
        Err(Violation::new(Invariant::Honest, expected, found))
    }

    /// Passes each `SIGBUS` that rot explains, and returns that rot.
    pub fn judge_signals(&self, is_mapped: bool) -> Result<Vec<Injury>, Violation> {
        let mut all = Vec::new();
        let deliveries = self.deliveries().into_iter();
        for signal in deliveries.filter(|one| one.kind == FaultKind::BusError) {
            let damage = self.damage_in(signal.path.as_ref());
            // A second process keeps the settings that it started with.
            let is_mapped = is_mapped || signal.process != self.life.process().id();
            if !may_raise_signal(&signal, is_mapped, !damage.is_empty()) {
                let expected = "a signal only from a mapping of a rotten segment";
                let found = format!("SIGBUS in {}", signal.path);
                return Err(Violation::new(Invariant::NoPanic, expected, found));
            }
            self.count(Excuse::BusError);
            all.extend(damage);
        }
        Ok(all)
    }

    /// Passes an error that a fault explains, and returns the damage that it reports.
    pub fn judge(
        &self,
        error: &Error,
        during: During,
        operation: u32,
    ) -> Result<Vec<Injury>, Violation> {
        if matches!((error, during), (Error::Closed, During::Closing)) {
            return Ok(Vec::new());
        }
        let symptom = Symptom::of(error);
        let halts = self.halts();
        if symptom.halted && halts.is_halted() {
            self.expect_halt(halts.resumes);
        }
        let excuse = self.with_faults(operation, |faults| faults.explain(symptom, during));
        let Some(excuse) = excuse else {
            let expected = "success, or an error that an injected fault explains";
            let invariant = self.broken_by(error, during);
            return Err(Violation::new(invariant, expected, error.to_string()));
        };
        self.count(excuse);
        Ok(match symptom.cause {
            Cause::Io { action, path, .. } if excuse != Excuse::Crashed => {
                self.run.mark(match during {
                    _ if symptom.halted => "error.refused_while_halted",
                    _ if excuse == Excuse::NoRoom => "error.refused_for_room",
                    During::Open => "error.in_open",
                    During::Closing => "error.in_close",
                    _ if is_write(action) => "error.in_a_write",
                    _ => "error.in_read",
                });
                let mut damage = self.damage_in(path);
                damage.retain(|injury| injury.kind == FaultKind::UnreadableSector);
                damage
            }
            Cause::Corruption(path) => {
                self.run.mark(match during {
                    During::Open => "rot.found_by_open",
                    _ => "rot.found_by_call",
                });
                self.damage_in(path)
            }
            _ => Vec::new(),
        })
    }

    /// The invariant that an error with no excuse breaks.
    fn broken_by(&self, error: &Error, during: During) -> Invariant {
        match error.root_cause() {
            Error::Locked { .. } => Invariant::OneOwner,
            _ if during == During::Open => Invariant::Opens,
            Error::Corruption { path, .. } if self.disk().inode(path).is_err() => Invariant::Pinned,
            Error::Corruption { .. } => Invariant::Honest,
            other if other.io_kind() == Some(ErrorKind::NotFound) => Invariant::Pinned,
            _ => Invariant::Live,
        }
    }
}
