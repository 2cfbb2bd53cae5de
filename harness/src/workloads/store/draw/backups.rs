//! The options of a backup, the work on earlier ones that follows it, and the faults in both.

use stormkeel_crashtest::internal::Fault;
use stormkeel_sim::CallKind;

use super::Planner;
use crate::workloads::store::operation::{DbOperation, Either};
use crate::workloads::store::{Store, StoreOperation};

/// About how many file calls a backup or a restore makes, and how many a prune makes.
const BACKUP_CALLS: u64 = 90;
const PRUNE_CALLS: u64 = 30;

impl<S: Store> Planner<S> {
    /// Call right after a backup is planned as operation `id`. Returns the last operation.
    pub(super) fn vary_backup(&mut self, id: u32, own: &mut impl FnMut() -> S::Operation) -> u32 {
        let is_incremental = self.random.one_in(2);
        let planned = self.plan.operations.last_mut();
        if let Some(Either::Db(DbOperation::Backup {
            verify,
            incremental,
            ..
        })) = planned.map(|step| &mut step.operation.0)
        {
            (*verify, *incremental) = (!self.random.one_in(4), is_incremental);
        }
        if !is_incremental {
            self.disturb_backup(id, 2, BACKUP_CALLS, CallKind::HardLink);
            return id;
        }
        self.disturb_backup(id, 4, BACKUP_CALLS, CallKind::Rename);
        // Segments are short-lived here, so only backups in quick succession share any.
        (0..self.random.between(0..=5)).fold(id, |_, _| self.work_on_backups(own))
    }

    fn work_on_backups(&mut self, own: &mut impl FnMut() -> S::Operation) -> u32 {
        let random = &mut self.random;
        if self.spoils_backups && random.one_in(3) {
            return self.spoil_and_back_up();
        }
        let (operation, calls, call) = match random.between(0..=9) {
            0 => return self.plan.push(StoreOperation(Either::Own(own()))),
            1 => return self.plan.push(DbOperation::Checkpoint.into()),
            2 | 3 => {
                let back = random.between(0..=2) as u8;
                let restore = DbOperation::RestoreBackup { back };
                (restore, BACKUP_CALLS, CallKind::Rename)
            }
            4 | 5 => {
                let keep = random.pick(&[0, 1, 1, 1, 2, 3]);
                let prune = DbOperation::PruneBackups { keep };
                (prune, PRUNE_CALLS, CallKind::RemoveFile)
            }
            _ => {
                let backup = DbOperation::Backup {
                    read_only: random.one_in(2),
                    verify: !random.one_in(4),
                    incremental: true,
                };
                (backup, BACKUP_CALLS, CallKind::Rename)
            }
        };
        let id = self.plan.push(operation.into());
        self.disturb_backup(id, 3, calls, call);
        id
    }

    /// Damages stored segments, of which the backup that follows may want some.
    fn spoil_and_back_up(&mut self) -> u32 {
        let first = self.random.number() as u8;
        for later in 0..self.random.between(1..=4) as u8 {
            let spoil = DbOperation::SpoilBackup {
                file: first.wrapping_add(later),
                bit: self.random.number() as u16,
                cut: self.random.one_in(3),
            };
            self.plan.push(spoil.into());
        }
        let backup = DbOperation::Backup {
            read_only: self.random.one_in(2),
            verify: !self.random.one_in(4),
            incremental: true,
        };
        let id = self.plan.push(backup.into());
        self.disturb_backup(id, 4, BACKUP_CALLS, CallKind::Rename);
        id
    }

    /// One time in `odds`, a fault strikes among so many `calls`, or at the first `call` of a kind.
    fn disturb_backup(&mut self, operation: u32, odds: u64, calls: u64, call: CallKind) {
        if !self.random.one_in(odds) {
            return;
        }
        let action = match self.random.between(0..=4) {
            0 | 1 => self.faults.crash(calls),
            2 => self.faults.error_at(call),
            _ => self.faults.trouble(calls),
        };
        (self.plan.faults).extend(action.map(|action| Fault::new(operation, action)));
    }
}
