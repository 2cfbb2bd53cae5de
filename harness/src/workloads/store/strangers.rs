//! Checks that the kernel removes only files with names of its own.

use std::sync::Arc;

use stormkeel::env::{Fs, OpenMode};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::CrashImage;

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
];

/// One seed in this many ends in this check.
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
}
