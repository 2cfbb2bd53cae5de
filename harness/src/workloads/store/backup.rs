//! Backups. Each is opened on a copy of the disk that has just lost power, so the run goes on
//! undisturbed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use stormkeel::env::Fs;
use stormkeel::{BackupOptions, Db, Error, ReadMode, Result};
use stormkeel_crashtest::internal::{ASIDE, Injury};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::Disk;

use super::excuses::During;
use super::lives::Process;
use super::{Store, state_of};
use crate::workloads::lock;
use crate::workloads::oracle::{Claim, Excuse, LogLoss, Reader};

impl<S: Store> Process<S> {
    /// Without a `source`, a new read-only handle makes the backup.
    pub fn back_up(
        &self,
        source: Option<&Db>,
        verify: bool,
        incremental: bool,
        id: u32,
    ) -> Result<()> {
        let back_up = |db: &Db| match incremental {
            true => self.back_up_incrementally(db, verify, id),
            false => self.back_up_alone(db, verify, id),
        };
        if let Some(db) = source {
            return back_up(db);
        }
        let since = self.checkpoints();
        let opened = self.judge_stale(self.reader().open(), since, id);
        if let Some(Some(db)) = self.judge(opened, During::Reading, id) {
            let ending = self.judge_stale(back_up(&db), since, id);
            self.judge(ending, During::Work, id);
        }
        Ok(())
    }

    /// A backup that succeeds must open. One that fails may too, but then it is whole.
    fn back_up_alone(&self, db: &Db, verify: bool, id: u32) -> Result<()> {
        // It has files of its own open, as another handle would.
        self.opens.set(self.opens.get() + 1);
        let dest = PathBuf::from(format!("{ASIDE}/backup-{id}"));
        let earlier_rot = Vec::from_iter(self.excuses.damage());
        let call = lock(&self.oracle).begin();
        let ending = db
            .backup_with(&dest, BackupOptions::new().verify(verify))
            .map(drop);

        let copy = self.after_power_cut(ending.is_ok(), id);
        self.remove_backup(&dest);
        let has_checkpoint = copy.inode(dest.join("CHECKPOINT")).is_ok();
        if let Err(violation) = check_marker(&copy, &dest, ending.is_ok(), has_checkpoint) {
            self.fail(violation, id);
        }

        let loss = self.loss_for_backup(db);
        // Nothing may yield between the backup's return and the end of its call.
        let view = lock(&self.oracle).view_of_files(id, call, Reader::ReadOnly, loss);
        // Once it is open, its own compaction may remove a file that a read has just failed on.
        let unopened = copy.fork();
        // A backup that verifies must have found the rot that was there when it began.
        let is_unseen = |rot: &Injury| !verify || !earlier_rot.iter().any(|old| old.is(rot));
        let rotten = self.excuses.damage().filter(is_unseen);
        let rotten = Vec::from_iter(rotten.map(|injury| injury.inode()));
        match self.read_backup(&copy, &dest) {
            Ok(state) if ending.is_ok() || has_checkpoint => {
                lock(&self.oracle).claim(id, view, state);
                self.run.mark("backup.checked");
            }
            Ok(_) => {
                let (expected, found) = ("a part of a backup not to open", "it opened");
                self.fail(Violation::new(Invariant::Backup, expected, found), id);
            }
            Err(Error::Corruption { path, .. } | Error::Io { path, .. })
                if is_rotten_link(&path, unopened.inode(&path).ok(), &rotten) =>
            {
                self.excuses.count(Excuse::DamagedLink);
            }
            Err(error) if ending.is_ok() || has_checkpoint => {
                let expected = "a backup that has its checkpoint to open after a power cut";
                self.fail(
                    Violation::new(Invariant::Backup, expected, error.to_string()),
                    id,
                );
            }
            _ if self.life.has_crashed() => self.run.mark("backup.crashed"),
            _ => {}
        }
        lock(&self.oracle).release(view);
        let outside = |disk: &Disk| {
            let files = disk.files().into_iter();
            Vec::from_iter(files.filter(|(path, _)| !path.starts_with(&dest)))
        };
        if outside(&copy) != outside(&unopened) {
            let expected = "a backup to be a database in one directory";
            let found = "opening it changed files elsewhere";
            self.fail(Violation::new(Invariant::Backup, expected, found), id);
        }
        ending
    }

    /// A copy of the disk, with no limits.
    pub fn copy_of_disk(&self) -> Disk {
        let copy = self.run.machine().disk().fork();
        copy.set_capacity_bytes(None);
        copy.set_descriptor_limit(None);
        copy
    }

    /// What a power cut could leave of the disk, after operation `id`.
    pub fn after_power_cut(&self, has_succeeded: bool, id: u32) -> Disk {
        let copy = self.copy_of_disk();
        let image = match has_succeeded && id.is_multiple_of(2) {
            true => copy.pending().lose_all(),
            false => copy.pending().draw(id.into()),
        };
        copy.restore_power(&image);
        copy
    }

    /// What faults may have taken from the log that `db` backs up.
    pub fn loss_for_backup(&self, db: &Db) -> LogLoss {
        match db.is_read_only() {
            true => self.log_loss(None),
            false => LogLoss::default(),
        }
    }

    pub fn read_backup(&self, copy: &Disk, dest: &Path) -> Result<Vec<Claim>> {
        let fs = Arc::new(copy.mount("restored"));
        let env = self.life.process().env().clone().with_fs(fs);
        let mut builder = self.tuning.apply(Db::builder(dest).env(env)).create(false);
        if self.excuses.damage().next().is_some() {
            // An error names the file that cannot be read, and a signal does not.
            builder = builder.read_mode(ReadMode::Positional);
        }
        state_of::<S>(&builder.open()?)
    }

    /// Its links would keep the source's old segments on the disk. What stays does no harm.
    pub fn remove_backup(&self, dest: &Path) {
        let disk = self.run.machine().disk();
        if !disk.has_power() {
            return;
        }
        let fs = disk.driver_mount();
        for name in fs.list_dir(dest).unwrap_or_default() {
            let _ = fs.remove_file(&dest.join(name));
        }
        let _ = fs.sync_dir(dest);
    }
}

/// Rot in a linked segment strikes the backup too. Whatever is copied is verified on the way.
fn is_rotten_link(path: &Path, inode: Option<u64>, rotten: &[u64]) -> bool {
    path.extension().is_some_and(|suffix| suffix == "seg")
        && inode.is_some_and(|inode| rotten.contains(&inode))
}

/// A part of a backup must say that it is one, or repair would take it for a damaged database.
pub(super) fn check_marker(
    copy: &Disk,
    dest: &Path,
    finished: bool,
    has_checkpoint: bool,
) -> Result<(), Violation> {
    let names = copy.driver_mount().list_dir(dest).unwrap_or_default();
    let is_marked = names.iter().any(|name| name == "UNFINISHED-BACKUP");
    let expected = match finished {
        true if is_marked => "a finished backup to have lost its marker for good",
        false if !(is_marked || has_checkpoint || names.is_empty()) => {
            "a part of a backup to be marked as unfinished"
        }
        _ => return Ok(()),
    };
    let found = format!("after a power cut it holds {names:?}");
    Err(Violation::new(Invariant::Backup, expected, found))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_is_excused_only_for_a_link_to_a_rotten_segment() {
        let is_excused = |path, inode| is_rotten_link(Path::new(path), inode, &[7]);
        assert!(is_excused("1.seg", Some(7)));
        assert!(!is_excused("1.seg", Some(8)));
        assert!(!is_excused("1.seg", None));
        assert!(!is_excused("1.wal", Some(7)));
    }
}
