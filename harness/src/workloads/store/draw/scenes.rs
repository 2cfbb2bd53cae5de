//! Operations and faults that are drawn together, because chance would rarely line them up.

use stormkeel_crashtest::internal::{Action, Fault, When};
use stormkeel_crashtest::{FaultClass, FaultSet};
use stormkeel_sim::{CallKind, Effect, SyncFailure, Trigger};

use super::Planner;
use crate::workloads::store::operation::{DbOperation, Either};
use crate::workloads::store::{Store, StoreOperation};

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

impl<S: Store> Planner<S> {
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
