//! Which of the kernel's errors the injected faults excuse. Every other error is a finding.

use std::io::ErrorKind;
use std::path::Path;

use stormkeel::{Error, RecoveryReport};

use crate::invariant::{Invariant, Violation};
use crate::run::{Flip, Life, Run};

/// The kind of call that failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum During {
    Open,
    ReadOnly,
    Work,
    /// Any call, once some client has begun to close the database.
    Closing,
}

/// The faults of one life.
pub(super) struct Excuses {
    run: Run,
    life: Life,
    /// Flips from earlier lives that were gone when this one began.
    gone: Vec<Flip>,
}

impl Excuses {
    pub fn new(run: &Run, life: &Life) -> Excuses {
        let mut gone = run.flips();
        gone.retain(|flip| !flip.is_present(run.machine().disk()));
        Excuses {
            run: run.clone(),
            life: life.clone(),
            gone,
        }
    }

    /// The bits that have been wrong at some time in this life.
    fn damage(&self) -> impl Iterator<Item = Flip> {
        let flips = self.run.flips().into_iter();
        flips.filter(|flip| !self.gone.iter().any(|gone| gone.is(flip)))
    }

    pub fn damage_in(&self, path: &Path) -> Vec<Flip> {
        self.damage().filter(|flip| flip.path == path).collect()
    }

    /// Whether a segment is damaged, which may stop the background work.
    pub fn may_have_halted(&self) -> bool {
        self.damage().any(|flip| has_suffix(&flip, "seg"))
    }

    /// Whether a bit of the log has flipped since the last recovery.
    pub fn log_has_rotted(&self) -> bool {
        self.damage()
            .any(|flip| flip.recent && has_suffix(&flip, "wal"))
    }

    /// Whether an open says that it dropped a flipped bit as a torn tail.
    pub fn took_rot_for_torn_tail(&self, report: &RecoveryReport) -> bool {
        report.torn_tail.as_ref().is_some_and(|tail| {
            let flips = self.damage_in(&tail.path);
            flips
                .iter()
                .any(|flip| flip.recent && flip.offset >= tail.offset)
        })
    }

    /// Passes an error that a fault explains, and returns the damage that it reports.
    pub fn judge(&self, error: &Error, during: During) -> Result<Vec<Flip>, Violation> {
        let invariant = match (error.root_cause(), during) {
            (Error::Io { .. }, _) if self.life.has_crashed() => return Ok(Vec::new()),
            (Error::Closed, During::Closing) => return Ok(Vec::new()),
            (Error::Stale { .. }, During::ReadOnly) => {
                self.run.mark("read_only.stale");
                return Ok(Vec::new());
            }
            (Error::Corruption { path, .. }, _) if !self.damage_in(path).is_empty() => {
                self.run.mark(match during {
                    During::Open => "rot.found_by_open",
                    _ => "rot.found_by_call",
                });
                return Ok(self.damage_in(path));
            }
            (Error::Locked { .. }, _) => Invariant::OneOwner,
            (_, During::Open) => Invariant::Opens,
            _ if self.names_missing_file(error) => Invariant::Pinned,
            (Error::Corruption { .. }, _) => Invariant::Honest,
            _ => Invariant::Live,
        };
        let expected = "success, or an error that an injected fault explains";
        Err(Violation::new(invariant, expected, error.to_string()))
    }

    fn names_missing_file(&self, error: &Error) -> bool {
        match error.root_cause() {
            Error::Corruption { path, .. } => self.run.machine().disk().inode(path).is_err(),
            other => other.io_kind() == Some(ErrorKind::NotFound),
        }
    }
}

fn has_suffix(flip: &Flip, suffix: &str) -> bool {
    flip.path.extension().is_some_and(|own| own == suffix)
}
