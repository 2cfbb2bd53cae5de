//! Checks that `verify` names a checkpoint or a log that has rotted. Segments are checked with the
//! [files that stay](Process::check_files).
//!
//! Every byte of a checkpoint counts. A log also holds bytes that mean nothing, so its rot must be
//! named if it stops a reader. Rot that changes an answer and stops no reader is the oracle's to find.

use std::path::Path;
use std::sync::Arc;

use stormkeel::env::Env;
use stormkeel::{Builder, Error, Result};
use stormkeel_crashtest::internal::{Injury, mend_copy};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::{CrashImage, Disk};

use super::Store;
use super::lives::{IMPLIED_OPEN, Process};

impl<S: Store> Process<S> {
    /// Call once the process has ended. The work is done on copies of the disk and outside the
    /// scheduler, so the run goes on as it would have.
    pub fn check_verify_names_rot(&self) {
        for injury in self.run.injuries() {
            let is_log = injury.has_suffix("wal");
            if !is_log && !injury.path.ends_with("CHECKPOINT") {
                continue;
            }
            let Some(copy) = self.copy_with_only(&injury) else {
                continue;
            };
            if is_log && !self.stops_reader(&injury) {
                continue;
            }
            let found = match self.builder_on(&copy).verify() {
                Ok(report) if report.damage.iter().any(|one| one.path == injury.path) => {
                    self.run.mark(match is_log {
                        true => "verify.named_log",
                        false => "verify.named_checkpoint",
                    });
                    continue;
                }
                Ok(_) => "it found the file whole".to_owned(),
                Err(error) => error.to_string(),
            };
            return self.fail(unnamed(&injury, found), IMPLIED_OPEN);
        }
    }

    /// Whether this rot in a log, with no other, makes an open or the feed name the file.
    pub fn stops_reader(&self, injury: &Injury) -> bool {
        self.copy_with_only(injury).is_some_and(|copy| {
            read_logs(self.builder_on(&copy)).is_err_and(|error| blames(&error, &injury.path))
        })
    }

    fn builder_on(&self, copy: &Disk) -> Builder {
        let env = Env::memory().with_fs(Arc::new(copy.mount("verify")));
        self.builder().env(env)
    }

    /// The disk with all other rot undone, which could hide this. None if this is gone.
    fn copy_with_only(&self, injury: &Injury) -> Option<Disk> {
        let disk = self.run.machine().disk();
        if !injury.is_present(disk) {
            return None;
        }
        let copy = disk.fork();
        copy.restore_power(&CrashImage::keep_all());
        let mut others = self.run.injuries();
        others.retain(|other| !other.is(injury));
        mend_copy(&copy, &others).ok()?;
        injury.is_present(&copy).then_some(copy)
    }
}

/// The finding that `verify` has not named the file of `injury`.
pub(super) fn unnamed(injury: &Injury, found: impl Into<String>) -> Violation {
    let (path, kind) = (injury.path.display(), injury.kind);
    let expected = format!("verify to name {path}, after {kind}");
    Violation::new(Invariant::Honest, expected, found)
}

/// An open reads the logs that a recovery needs, and the feed those that are kept before them.
fn read_logs(builder: Builder) -> Result<()> {
    let db = builder.read_only(true).open()?;
    let mut feed = db.feed(db.feed_offsets().start)?;
    while feed.try_next()?.is_some() {}
    Ok(())
}

fn blames(error: &Error, file: &Path) -> bool {
    match error.root_cause() {
        Error::Corruption { path, .. } | Error::Io { path, .. } => path == file,
        _ => false,
    }
}
