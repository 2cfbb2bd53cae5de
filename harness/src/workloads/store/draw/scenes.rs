//! Operations and faults that are drawn together, because chance would rarely line them up.

use stormkeel_crashtest::internal::{Action, Fault, When};
use stormkeel_crashtest::{FaultClass, FaultSet};
use stormkeel_sim::{CallKind, Effect, Moment, SyncFailure, Trigger};

use super::Planner;
use crate::workloads::store::operation::{DbOperation, Either};
use crate::workloads::store::{Store, StoreOperation};

/// About how many file calls a resume makes.
const RESUME_CALLS: u64 = 24;

/// An operation that a plan asks of a store, to set the scene for something rare.
#[derive(Clone, Copy, Debug)]
pub enum SetupOperation {
    /// A commit that is not synced.
    BufferedWrite,
    /// A reader in the second process catches up.
    Look {
        /// Whether it reads the change feed, or else the keys.
        feed: bool,
    },
}

/// The faults that can cost the log a tail which a reader has seen, without a power cut.
pub(super) fn tail_faults(faults: &FaultSet) -> Vec<(Effect, CallKind)> {
    let failed_sync = |how| (Effect::FailedSync(how), CallKind::SyncData);
    let tail_faults = [
        (
            FaultClass::FailedSync,
            failed_sync(SyncFailure::RevertsCache),
        ),
        (
            FaultClass::FailedSync,
            failed_sync(SyncFailure::PartlyRevertsCache),
        ),
        (FaultClass::Eio, (Effect::Eio, CallKind::Write)),
    ];
    let tail_faults = tail_faults
        .into_iter()
        .filter(|(class, _)| faults.contains(*class));
    tail_faults.map(|(_, fault)| fault).collect()
}

/// The faults of a log that halt the database.
pub(super) fn log_faults(faults: &FaultSet) -> Vec<(Effect, CallKind)> {
    use SyncFailure::{KeepsCache, Lands};
    let mut all = tail_faults(faults);
    if faults.contains(FaultClass::FailedSync) {
        all.extend([KeepsCache, Lands].map(|how| (Effect::FailedSync(how), CallKind::SyncData)));
    }
    if faults.contains(FaultClass::NoSpace) {
        all.push((Effect::NoSpace, CallKind::Write));
        all.push((Effect::FullAtSync, CallKind::SyncData));
    }
    all
}

impl<S: Store> Planner<S> {
    /// Halts the database over commits that are not synced, resumes it, perhaps under another
    /// fault, and goes on. Returns the last operation.
    pub(super) fn halt_and_resume(&mut self, own: &mut impl FnMut() -> S::Operation) -> u32 {
        for _ in 0..self.random.between(0..=3) {
            self.cue(SetupOperation::BufferedWrite, own);
        }
        let (effect, call) = self.random.pick(&self.log_faults);
        let percent = self.random.between(1..=99) as u8;
        let moment = self
            .random
            .pick(&[Moment::After, Moment::Inside { percent }]);
        let trigger = Trigger::next().call(call).moment(moment);
        let (effect, trigger) = match (effect, self.random.one_in(4)) {
            // What a checkpoint leaves when it fails is unknown too.
            (Effect::FullAtSync | Effect::FailedSync(_), true) => {
                (effect, trigger.call(CallKind::SyncDir))
            }
            (_, true) => (effect, trigger.call(CallKind::Rename)),
            _ => (effect, trigger.suffix(".wal")),
        };
        let needs_checkpoint = trigger.suffix.is_none();
        let at = When::Call(trigger);
        let struck = self.work(own, 3);
        self.plan
            .faults
            .push(Fault::new(struck, Action::Io { effect, at }));
        self.plan.push(match needs_checkpoint {
            true => DbOperation::Checkpoint.into(),
            false => DbOperation::Sync.into(),
        });
        if self.random.one_in(3) {
            self.look(own);
        }
        if self.random.one_in(3) {
            self.plan.push(DbOperation::Health.into());
        }

        // It may resume by itself, or by a client, before the operation that asks for it.
        let disturbance = match self.random.between(0..=4) {
            0 => self.faults.crash(RESUME_CALLS),
            1 | 2 => self.faults.trouble(RESUME_CALLS),
            _ => None,
        };
        let resume = self.plan.push(DbOperation::Resume.into());
        if let Some(mut action) = disturbance {
            let mut operation = resume;
            if let Action::Kill { at } | Action::PowerCut { at, .. } | Action::Io { at, .. } =
                &mut action
                && let When::Call(call) = at.clone()
                && self.random.one_in(2)
            {
                let mark = "db.halted".to_owned();
                (*at, operation) = (When::AfterMark { mark, call }, struck);
            }
            self.plan.faults.push(Fault::new(operation, action));
            self.plan.push(DbOperation::Resume.into());
        }
        if self.random.one_in(2) {
            self.look(own);
        }
        self.work(own, 6);
        self.plan.push(DbOperation::Health.into())
    }

    /// Something else takes every free byte for a while, and lets go. Returns the last operation.
    pub(super) fn crowd_out(&mut self, own: &mut impl FnMut() -> S::Operation) -> u32 {
        let first = self.work(own, 12);
        let upkeep = [
            DbOperation::Checkpoint,
            DbOperation::Compact,
            DbOperation::Health,
        ];
        let last = self.plan.push(self.random.pick(&upkeep).into());
        let (free_bytes, lasts) = (0, last + 1 - first);
        (self.plan.faults).push(Fault::new(first, Action::FullDisk { free_bytes, lasts }));
        self.work(own, 4);
        self.plan.push(DbOperation::Health.into())
    }

    /// Adds some of the store's operations, and returns the first.
    fn work(&mut self, own: &mut impl FnMut() -> S::Operation, most: u64) -> u32 {
        let count = self.random.between(1..=most);
        let ids = (0..count).map(|_| self.plan.push(StoreOperation(Either::Own(own()))));
        ids.min().expect("there is at least one")
    }

    /// Ends a process so: a reader sees commits that are not synced, and then the log fails.
    /// Returns whether the store has such a reader.
    pub(super) fn lose_tail(&mut self, own: &mut impl FnMut() -> S::Operation) -> bool {
        for _ in 0..self.random.between(1..=3) {
            if self.cue(SetupOperation::BufferedWrite, own).is_none() {
                return false;
            }
        }
        // A pause lets the operations of the other clients finish first.
        let pause = DbOperation::Sleep { ms: 1 };
        self.plan.push(pause.clone().into());
        self.look(own);
        self.plan.push(pause.into());
        let (effect, call) = self.random.pick(&self.tail_faults);
        let struck = self.cue(SetupOperation::BufferedWrite, own);
        self.plan.push(DbOperation::Sync.into());
        let at = When::Call(Trigger::next().call(call).suffix(".wal"));
        let fault = struck.map(|id| Fault::new(id, Action::Io { effect, at }));
        self.plan.faults.extend(fault);
        if self.random.one_in(3) {
            self.look(own);
        }
        self.has_lost_tail = true;
        true
    }

    pub(super) fn look(&mut self, own: &mut impl FnMut() -> S::Operation) {
        self.cue(SetupOperation::Look { feed: false }, own);
        if self.random.one_in(2) {
            self.cue(SetupOperation::Look { feed: true }, own);
        }
    }

    fn cue(&mut self, cue: SetupOperation, own: &mut impl FnMut() -> S::Operation) -> Option<u32> {
        let operation = S::on_cue(cue, own)?;
        Some(self.plan.push(StoreOperation(Either::Own(operation))))
    }

    /// Damages the start of the last file of its kind, which no checkpoint may know to be in use.
    pub(super) fn rot_a_newest_header(&mut self, open: u32) {
        let Some(mut rot) = self.faults.rot() else {
            return;
        };
        let offset = self.random.between(0..=47) as u32;
        match &mut rot {
            Action::FlippedBit {
                file,
                bit,
                from_start,
                ..
            } => (*file, *bit, *from_start) = (0, 8 * offset + *bit % 8, true),
            Action::Rot {
                file,
                byte,
                from_start,
                ..
            } => (*file, *byte, *from_start) = (0, offset, true),
            _ => {}
        }
        self.plan.faults.push(Fault::new(open, rot));
    }

    /// Fails a read so far into an operation that its scans may be reading ahead.
    pub(super) fn fail_a_long_read(&mut self, operation: u32) -> bool {
        if self.fails_reads {
            let read = Trigger::nth(self.random.between(3..=24)).call(CallKind::Read);
            let (effect, at) = (Effect::Eio, When::Call(read.suffix(".seg")));
            self.plan
                .faults
                .push(Fault::new(operation, Action::Io { effect, at }));
        }
        self.fails_reads
    }

    /// Gives upkeep work, and fails a call of it that halts nothing and so must be made again.
    pub(super) fn disturb_upkeep(&mut self) {
        use CallKind::{Create, Open, RemoveFile};
        let work = [DbOperation::Checkpoint, DbOperation::Compact];
        let operation = self.plan.push(self.random.pick(&work).into());
        let call = self.random.pick(&[RemoveFile, RemoveFile, Create, Open]);
        let error = self.faults.error_at(call);
        (self.plan.faults).extend(error.map(|action| Fault::new(operation, action)));
    }
}
