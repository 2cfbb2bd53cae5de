//! Checks that the kernel removes only files with names of its own, and takes a directory that
//! holds only what a system leaves there for an empty one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use stormkeel::env::{Fs, OpenMode};
use stormkeel::{Db, Result};
use stormkeel_crashtest::internal::{Interposer, Run, interpose};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::{CallKind, CrashImage, Disk};

use super::Store;
use super::excuses::During;
use super::lives::{IMPLIED_OPEN, Process};

/// Names that are nearly the kernel's.
const NAMES: &[&str] = &[
    "000001.wal.bak",
    "copy-000002.seg",
    "000003.txt",
    "4.seg",
    "CHECKPOINT.old",
    "notes.tmp",
    ".DS_Store",
];

/// What a fresh volume may hold. The files in the folders have names that could be the kernel's.
const SYSTEM_FILES: &[&str] = &[
    "lost+found/000001.wal",
    ".DS_Store",
    "._.Trashes",
    ".Trashes/CHECKPOINT",
    ".fseventsd/000002.seg",
    ".snapshot/LOCK",
    "System Volume Information/000003.wal",
];
const VOLUMES: [&str; 4] = ["/volume-a", "/volume-b", "/volume-c", "/volume-d"];

/// One seed in this many ends in each of these checks.
const ODDS: u32 = 8;

impl<S: Store> Process<S> {
    /// Puts a user's files beside the database's, on a copy of the disk, and has it tidy up.
    pub fn check_strangers_stay(&self) {
        if self.plan.machine.seed % ODDS != 1 || self.excuses.damage().next().is_some() {
            return;
        }
        let copy = self.run.machine().disk().fork();
        copy.restore_power(&CrashImage::keep_all());
        let files = copy.files();
        let directories = self.plan.settings.directories().filter(|directory| {
            (files.iter()).any(|(path, _)| path.parent() == Some(directory.as_path()))
        });
        let paths = directories.flat_map(|directory| NAMES.iter().map(|name| directory.join(name)));
        let paths = Vec::from_iter(paths);
        for path in &paths {
            let made = copy.driver_mount().open(path, OpenMode::CreateNew);
            made.expect("a copy with no faults can be written");
        }

        let env = self.life.process().env().clone();
        let builder = self
            .builder()
            .env(env.with_fs(Arc::new(copy.mount("tidy"))));
        let tidied = builder.open().and_then(|db| db.compact().and(db.close()));
        self.judge(tidied, During::Open, IMPLIED_OPEN);
        if let Some(gone) = paths.iter().find(|path| copy.inode(path).is_err()) {
            let expected = "the kernel to remove only files of its own";
            let found = format!("{} is gone", gone.display());
            self.fail(
                Violation::new(Invariant::Pinned, expected, found),
                IMPLIED_OPEN,
            );
        }
    }

    /// On a copy of the disk, gives a new database, its log, its cold tier and its backup a volume
    /// each, and reads the database and the backup after a power cut.
    pub fn check_fresh_volumes(&self) {
        if self.plan.machine.seed % ODDS != 3 {
            return;
        }
        let copy = self.run.machine().disk().fork();
        copy.restore_power(&CrashImage::keep_all());
        let mut system_names = Vec::new();
        for (turn, volume) in VOLUMES.map(Path::new).into_iter().enumerate() {
            let first = (self.plan.machine.seed / ODDS) as usize % SYSTEM_FILES.len() + turn;
            let files = SYSTEM_FILES.iter().cycle().skip(first).take(2);
            system_names.extend(format_volume(&copy, volume, files));
        }
        let guard = Arc::new(Untouched(self.run.clone(), system_names));
        let (expected, found) = match self.use_volumes(copy, &guard) {
            Ok(true) => return self.run.mark("fresh_volumes.checked"),
            Ok(false) => ("a value to last on a fresh volume", "it is gone".into()),
            Err(error) => ("a fresh volume to count as empty", error.to_string()),
        };
        self.fail(
            Violation::new(Invariant::Honest, expected, found),
            IMPLIED_OPEN,
        );
    }

    /// Returns whether the database and its backup have kept what was written.
    fn use_volumes(&self, disk: Disk, guard: &Arc<Untouched>) -> Result<bool> {
        let [main, log, cold, backup] = VOLUMES;
        let builder = |disk: &Disk, dir| {
            let env = self.life.process().env().clone();
            let env = env.with_fs(Arc::new(disk.mount("volumes")));
            (self.tuning).apply(Db::builder(dir).env(interpose(env, guard.clone())))
        };
        let db = builder(&disk, main).log_dir(log).cold_dir(cold).open()?;
        db.put("key", "value")?;
        db.compact()?;
        db.backup(backup)?;
        let cut = disk.fork();
        db.close()?;
        cut.restore_power(&cut.pending().lose_all());
        let has_kept = |dir| -> Result<_> { Ok(builder(&cut, dir).open()?.get("key")?.is_some()) };
        Ok(has_kept(main)? && has_kept(backup)?)
    }
}

/// Makes `volume` with these files, and returns what they put at its top.
fn format_volume<'a>(
    disk: &Disk,
    volume: &Path,
    files: impl Iterator<Item = &'a &'a str>,
) -> Vec<PathBuf> {
    const WRITABLE: &str = "a copy with no faults can be written";
    let fs = disk.driver_mount();
    fs.create_dir(volume).expect(WRITABLE);
    let make = |file: &&str| {
        let folder = file.split_once('/').map(|(folder, _)| volume.join(folder));
        if let Some(folder) = &folder {
            fs.create_dir(folder).expect(WRITABLE);
        }
        (fs.open(&volume.join(file), OpenMode::CreateNew)).expect(WRITABLE);
        folder.unwrap_or(volume.join(file))
    };
    files.map(make).collect()
}

/// Fails the run at any call on these paths, or below them.
struct Untouched(Run, Vec<PathBuf>);

impl Interposer for Untouched {
    fn see(&self, call: CallKind, path: &Path) {
        if self.1.iter().any(|name| path.starts_with(name)) {
            let expected = "the kernel to leave the system's files alone";
            let found = format!("{} of {}", call.name(), path.display());
            (self.0).fail(Violation::new(Invariant::Pinned, expected, found));
        }
    }
}
