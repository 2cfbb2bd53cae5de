//! Read-only handles in the writer's process, and what any reader of the files is let off.

use stormkeel::{Builder, Db, Error, RecoveryReport, Result};
use stormkeel_crashtest::internal::Injury;
use stormkeel_sim::FaultKind;

use super::client::{self, View};
use super::excuses::During;
use super::lives::Process;
use super::{Store, state_of};
use crate::workloads::lock;
use crate::workloads::oracle::{LogLoss, Reader};

/// How many checkpoints the writers had published at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoints(u64);

/// A read-only handle, and the state that it shows.
pub(super) struct ReadOnly {
    db: Db,
    view: View,
    since: Checkpoints,
}

impl<S: Store> Process<S> {
    pub fn reader(&self) -> Builder {
        let env = self.watched(&self.life, true);
        self.builder().env(env).read_only(true)
    }

    pub fn checkpoints(&self) -> Checkpoints {
        Checkpoints(lock(&self.journal).checkpoints_ended)
    }

    /// Opens a read-only handle, and reads everything through it.
    pub fn open_read_only(&self, during: During, operation: u32) -> Option<ReadOnly> {
        let since = self.checkpoints();
        let opened = client::view_of_files(&self.oracle, operation, || {
            let db = self.reader().open()?;
            let state = state_of::<S>(&db)?;
            let loss = self.log_loss(Some(db.recovery_report()));
            Ok(((db, state), Reader::ReadOnly, loss))
        });
        let opened = self.judge_stale(opened, since, operation);
        let ((db, state), view) = self.judge(opened, during, operation)??;
        view.claim(operation, state);
        Some(ReadOnly { db, view, since })
    }

    /// Reads everything through a handle again, which must show what it showed before.
    pub fn read_again(&self, handle: ReadOnly, operation: u32) {
        let state = self.judge_stale(state_of::<S>(&handle.db), handle.since, operation);
        if let Some(Some(state)) = self.judge(state, During::Reading, operation) {
            handle.view.claim(operation, state);
        }
    }

    /// Takes [`Error::Stale`] for no answer, if the writer has given cause for it `since`.
    pub fn judge_stale<T>(
        &self,
        ending: Result<T>,
        since: Checkpoints,
        operation: u32,
    ) -> Result<Option<T>> {
        let Err(Error::Stale { path, .. }) = &ending else {
            return ending.map(Some);
        };
        let checkpoints = lock(&self.journal).checkpoints_begun - since.0;
        if let Err(violation) = self.excuses.judge_stale(path, checkpoints) {
            self.fail(violation, operation);
        }
        Ok(None)
    }

    /// What faults may have taken from the log. `report` is of the open that has just read it.
    pub fn log_loss(&self, report: Option<&RecoveryReport>) -> LogLoss {
        let counts = |injury: &Injury| {
            // A flipped bit leaves bad bytes, so an open that passes over it must say so.
            let may_pass = injury.kind != FaultKind::FlippedBit
                || report.is_none_or(|report| self.excuses.took_rot_for_torn_tail(report));
            self.may_have_dropped_rot() || (may_pass && self.excuses.has_met(injury))
        };
        let journal = lock(&self.journal);
        LogLoss {
            discarded_from: journal.discarded_from(self.run.machine().disk()),
            wound: journal.wound(counts),
        }
    }
}
