//! Incremental backups. One directory lasts for the whole run, through every crash.
//!
//! The oracle judges the state of each backup when it is made. From then on it must restore to
//! that state, on a copy of the disk that has just lost power, until it is pruned.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use stormkeel::env::Fs;
use stormkeel::{BackupOptions, Backups, Db, Error, Result};
use stormkeel_crashtest::internal::ASIDE;
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::{CrashImage, Disk, ProcessId, Rot};

use super::Store;
use super::backup::check_marker;
use super::lives::{IMPLIED_OPEN, Process};
use crate::workloads::lock;
use crate::workloads::oracle::{Claim, Excuse, Reader};

type Finding<T = ()> = std::result::Result<T, Violation>;

/// What the directory of backups must hold.
#[derive(Default)]
pub(super) struct BackupModel {
    backups: RefCell<BTreeMap<u64, Expected>>,
    /// The highest number that is known to have been durable.
    last_id: Cell<u64>,
    /// The stored files that have been damaged, with their inodes.
    spoiled: RefCell<Vec<(PathBuf, u64)>>,
    /// The process in which a client is at work on the directory.
    user: Cell<Option<ProcessId>>,
}

struct Expected {
    /// None if it was made without verifying, of a file that was damaged already.
    state: Option<Vec<Claim>>,
    /// False while a call that was to add or remove it has failed, and none has succeeded since.
    must_exist: bool,
}

impl BackupModel {
    fn is_spoiled(&self, disk: &Disk, path: &Path) -> bool {
        let file = disk.inode(path).map(|inode| (path.to_owned(), inode));
        file.is_ok_and(|file| self.spoiled.borrow().contains(&file))
    }

    fn blames_spoiled(&self, disk: &Disk, error: &Error) -> bool {
        matches!(error, Error::Corruption { path, .. } if self.is_spoiled(disk, path))
    }

    /// A call has succeeded, so the backups that are there now are there for good, and no others.
    fn settle(&self, ids: &[u64]) {
        let mut backups = self.backups.borrow_mut();
        backups.retain(|id, expected| expected.must_exist || ids.contains(id));
        backups.values_mut().for_each(|one| one.must_exist = true);
        let newest = ids.last().copied().unwrap_or(0);
        self.last_id.update(|last| last.max(newest));
    }

    fn check_ids(&self, listed: &[u64]) -> Finding {
        let backups = self.backups.borrow();
        let found = format!("the backups {listed:?}");
        if let Some(id) = listed.iter().find(|id| !backups.contains_key(id)) {
            return Err(finding(format!("backup {id} to be gone for good"), found));
        }
        let mut lost = (backups.iter()).filter(|(id, one)| one.must_exist && !listed.contains(id));
        match lost.next() {
            Some((id, _)) => Err(finding(format!("backup {id} to last until pruned"), found)),
            None => Ok(()),
        }
    }

    fn check_state(&self, id: u64, restored: &[Claim]) -> Finding {
        let backups = self.backups.borrow();
        let state = backups.get(&id).and_then(|one| one.state.as_ref());
        let is_same = |one: &Claim, other: &Claim| one.entries == other.entries;
        match state {
            Some(state)
                if state.len() != restored.len()
                    || !state.iter().zip(restored).all(|(a, b)| is_same(a, b)) =>
            {
                let expected = format!("backup {id} to restore to the state that it was made of");
                Err(finding(expected, "another state"))
            }
            _ => Ok(()),
        }
    }
}

impl<S: Store> Process<S> {
    pub fn back_up_incrementally(&self, db: &Db, verify: bool, id: u32) -> Result<()> {
        self.in_turn(id, |model, before| {
            let options = BackupOptions::new().incremental(true).verify(verify);
            let call = lock(&self.oracle).begin();
            let ending = db.backup_with(directory(), options);
            let (cached, cut) = (self.as_cached(), self.after_power_cut(ending.is_ok(), id));
            let loss = self.loss_for_backup(db);
            let view = lock(&self.oracle).view_of_files(id, call, Reader::ReadOnly, loss);

            let ids = ids_on(&cached);
            let added = ids.iter().copied().find(|new| !before.contains(new));
            let judge = || {
                if let Some(added) = added {
                    let state = self.state_of_new(&cached, added, verify)?;
                    if let Some(state) = &state {
                        lock(&self.oracle).claim(id, view, state.clone());
                    }
                    let must_exist = false;
                    (model.backups.borrow_mut()).insert(added, Expected { state, must_exist });
                }
                if let Ok(report) = &ending {
                    if report.id != added || added <= Some(model.last_id.get()) {
                        let found = format!("{report}, beside the backups {ids:?}");
                        return Err(finding("a backup with a number of its own", found));
                    }
                    let spoiled = model.spoiled.borrow().clone();
                    let mut mended = report.mended.iter();
                    let is_spoiled = |path: &Path| spoiled.iter().any(|(one, _)| one == path);
                    if let Some(damage) = mended.find(|damage| !is_spoiled(&damage.path)) {
                        return Err(finding("only damage to be mended", damage.to_string()));
                    }
                    model.settle(&ids);
                }
                self.check_backups(&cut, id)
            };
            let verdict = judge();
            lock(&self.oracle).release(view);
            (ending.map(drop), verdict)
        })
    }

    /// With `keep` at 0 it removes the newest alone.
    pub fn prune_backups(&self, keep: u8, id: u32) -> Result<()> {
        self.in_turn(id, |model, before| {
            let Some(&newest) = before.last() else {
                return (Ok(()), Ok(()));
            };
            let doomed = match keep {
                0 => vec![newest],
                _ => before[..before.len().saturating_sub(keep.into())].to_vec(),
            };
            for (id, expected) in model.backups.borrow_mut().iter_mut() {
                expected.must_exist &= !doomed.contains(id);
            }
            let ending = match keep {
                0 => self.backups().remove(newest),
                _ => self.backups().prune(keep.into()),
            };
            let (cached, cut) = (self.as_cached(), self.after_power_cut(ending.is_ok(), id));
            let judge = || {
                if let Ok(report) = &ending {
                    let left = ids_on(&cached);
                    if report.removed != doomed || doomed.iter().any(|id| left.contains(id)) {
                        let expected = format!("the backups {doomed:?} to be removed");
                        return Err(finding(expected, report.to_string()));
                    }
                    model.settle(&left);
                    self.check_nothing_is_wasted(&cached)?;
                    self.run.mark("backup.pruned");
                }
                self.check_backups(&cut, id)
            };
            let verdict = judge();
            (ending.map(drop), verdict)
        })
    }

    /// Restores the backup that is `back` before the newest, counting round.
    pub fn restore_backup(&self, back: u8, id: u32) -> Result<()> {
        self.in_turn(id, |model, before| {
            let Some(&chosen) = before.iter().rev().cycle().nth(back.into()) else {
                return (Ok(()), Ok(()));
            };
            let dest = PathBuf::from(format!("{ASIDE}/backup-{id}"));
            let ending = self.backups().restore(chosen, &dest).map(drop);
            let (cached, cut) = (self.as_cached(), self.after_power_cut(ending.is_ok(), id));
            self.remove_backup(&dest);
            let has_checkpoint = cut.inode(dest.join("CHECKPOINT")).is_ok();
            let judge = || {
                check_marker(&cut, &dest, ending.is_ok(), has_checkpoint)?;
                if ending.is_ok() || has_checkpoint {
                    let state = self.read_backup(&cut, &dest).map_err(|error| {
                        finding("a restore to open after a power cut", error.to_string())
                    })?;
                    model.check_state(chosen, &state)?;
                    self.run.mark("backup.restored");
                }
                self.check_backups(&cut, id)
            };
            let verdict = judge();
            match ending {
                Err(error) if model.blames_spoiled(&cached, &error) => {
                    self.excuses.count(Excuse::DamagedFile);
                    (Ok(()), verdict)
                }
                // To a process that has crashed, no byte is readable.
                Err(Error::Corruption { .. }) if self.life.has_crashed() => (Ok(()), verdict),
                ending => (ending, verdict),
            }
        })
    }

    /// Flips a bit of a stored segment, or cuts the file there.
    pub fn spoil_backup(&self, file: u8, bit: u16, cut: bool, id: u32) -> Result<()> {
        self.in_turn(id, |model, _| {
            let disk = self.run.machine().disk();
            let mut files = stored_files(disk);
            files.retain(|(path, bytes)| {
                let is_segment = path.extension().is_some_and(|suffix| suffix == "seg");
                is_segment && *bytes > 0 && !model.is_spoiled(disk, path)
            });
            if let Some((path, bytes)) = files.iter().cycle().nth(file.into()) {
                let (offset, bit) = (u64::from(bit / 8) % bytes, (bit % 8) as u8);
                let rot = match cut {
                    true => Rot::Truncate(offset),
                    false => Rot::FlipBit { offset, bit },
                };
                if let (Ok(inode), Ok(true)) = (disk.inode(path), disk.rot(path, rot)) {
                    model.spoiled.borrow_mut().push((path.clone(), inode));
                }
            }
            (Ok(()), Ok(()))
        })
    }

    /// Checks what all the crashes of the run have left of the backups.
    pub fn check_backups_have_lasted(&self) {
        if !self.run_state.backups.backups.borrow().is_empty()
            && let Err(violation) = self.check_backups(&self.as_cached(), IMPLIED_OPEN)
        {
            self.fail(violation, IMPLIED_OPEN);
        }
    }

    /// Runs `work` with the backups that there are, once no other client is at the directory.
    fn in_turn(
        &self,
        id: u32,
        work: impl FnOnce(&BackupModel, Vec<u64>) -> (Result<()>, Finding),
    ) -> Result<()> {
        let (model, process) = (&self.run_state.backups, Some(self.life.process().id()));
        while model.user.get() == process && !self.life.has_crashed() {
            self.life.env().sleep(Duration::from_millis(5));
        }
        if self.life.has_crashed() {
            return Ok(());
        }
        model.user.set(process);
        // It has files of its own open, as another handle would.
        self.opens.set(self.opens.get() + 1);
        let (ending, verdict) = work(model, ids_on(self.run.machine().disk()));
        model.user.set(None);
        if let Err(violation) = verdict {
            self.fail(violation, id);
        }
        ending
    }

    fn backups(&self) -> Backups {
        Backups::at(directory()).env(self.watched(&self.life, true))
    }

    fn backups_on(&self, copy: &Disk) -> Backups {
        let env = self.life.process().env().clone();
        Backups::at(directory()).env(env.with_fs(Arc::new(copy.mount("backups"))))
    }

    /// A copy of the disk with all that has been written.
    fn as_cached(&self) -> Disk {
        let copy = self.copy_of_disk();
        copy.restore_power(&CrashImage::keep_all());
        copy
    }

    fn restored_state(&self, copy: &Disk, backup: u64) -> Result<Vec<Claim>> {
        let dest = PathBuf::from(format!("{ASIDE}/restored-{backup}"));
        self.backups_on(copy).restore(backup, &dest)?;
        self.read_backup(copy, &dest)
    }

    /// Only a backup that skips verifying may inherit damage.
    fn state_of_new(&self, copy: &Disk, backup: u64, verify: bool) -> Finding<Option<Vec<Claim>>> {
        match self.restored_state(copy, backup) {
            Ok(state) => Ok(Some(state)),
            Err(error) if !verify && self.run_state.backups.blames_spoiled(copy, &error) => {
                self.excuses.count(Excuse::DamagedLink);
                Ok(None)
            }
            Err(error) => Err(finding("a new backup to restore", error.to_string())),
        }
    }

    /// Lists and verifies them all, and restores one, which `choice` picks.
    fn check_backups(&self, copy: &Disk, choice: u32) -> Finding {
        let (model, backups) = (&self.run_state.backups, self.backups_on(copy));
        let ids = ids_on(copy);
        model.check_ids(&ids)?;
        let Some(&chosen) = ids.get(choice as usize % ids.len().max(1)) else {
            return Ok(());
        };
        let failed = |error: Error| finding("the backups to be readable", error.to_string());
        let listing = backups.list().map_err(failed)?;
        if !listing.backups.iter().map(|info| &info.id).eq(&ids) {
            return Err(finding(
                format!("a list of {ids:?}"),
                format!("{listing:?}"),
            ));
        }
        let damage = backups.verify().map_err(failed)?.damage;
        if let Some(found) = (damage.iter()).find(|one| !model.is_spoiled(copy, &one.damage.path)) {
            return Err(finding("no backup to come to harm", found.to_string()));
        }
        let is_damaged = damage.iter().any(|one| one.backups.contains(&chosen));
        match (self.restored_state(copy, chosen), is_damaged) {
            (Ok(state), false) => model.check_state(chosen, &state),
            (Err(error), true) if model.blames_spoiled(copy, &error) => Ok(()),
            (Ok(_), true) => Err(finding("a damaged backup not to restore", "it did")),
            (Err(error), _) => Err(finding("a backup to restore", error.to_string())),
        }
    }

    /// After a prune, each stored file is one that `verify` reads.
    fn check_nothing_is_wasted(&self, copy: &Disk) -> Finding {
        let needed = self.backups_on(copy).verify().map_or(0, |all| all.files);
        let mut files = stored_files(copy);
        files.retain(|(path, _)| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            name.ends_with(".tmp") || !name.to_lowercase().starts_with("backup")
        });
        if files.len() as u64 != needed {
            let expected = format!("a prune to leave the {needed} files that are needed");
            return Err(Violation::new(
                Invariant::Bounded,
                expected,
                format!("{files:?}"),
            ));
        }
        Ok(())
    }
}

fn directory() -> PathBuf {
    Path::new(ASIDE).join("backups")
}

fn stored_files(disk: &Disk) -> Vec<(PathBuf, u64)> {
    let (mut files, directory) = (disk.files(), directory());
    files.retain(|(path, _)| path.starts_with(&directory));
    files
}

/// The backups that have a manifest, by the names alone, oldest first.
fn ids_on(disk: &Disk) -> Vec<u64> {
    let names = disk.driver_mount().list_dir(&directory());
    let id = |name: &str| name.strip_prefix("backup-")?.parse().ok();
    let names = names.unwrap_or_default().into_iter();
    names.filter_map(|name| id(name.to_str()?)).collect()
}

fn finding(expected: impl Into<String>, found: impl Into<String>) -> Violation {
    Violation::new(Invariant::Backup, expected.into(), found.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_backup_that_a_failed_call_was_adding_or_removing_may_come_or_go() {
        let model = BackupModel::default();
        for (id, must_exist) in [(1, false), (2, true)] {
            let state = None;
            (model.backups.borrow_mut()).insert(id, Expected { state, must_exist });
        }
        let passes = |ids: &[u64]| model.check_ids(ids).is_ok();
        assert!(passes(&[1, 2]) && passes(&[2]));
        assert!(!passes(&[1]) && !passes(&[2, 3]));
        model.settle(&[2]);
        assert!(!passes(&[1, 2]));
    }
}
