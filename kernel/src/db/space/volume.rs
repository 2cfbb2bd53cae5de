//! The room in one directory: what is free, what is promised, and the reserve.
//!
//! The reserve is a file of zeros that is never read or synced. It is cut to lend its room out.
//! Invariant: it does not grow into room that is promised.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::need::BLOCK_BYTES;
use crate::env::{Env, File, OpenMode};
use crate::error::{Error, IoAction, Result};
use crate::layout::RESERVE;

/// The reserve is cut by at least this much, and leaves as much free when it grows.
const STEP_BYTES: u64 = 4 * BLOCK_BYTES;

/// The least and the most that a loan adds, once work has found no room in what it was lent.
const LEAST_SLACK_BYTES: u64 = 1 << 20;
const MOST_SLACK_BYTES: u64 = 16 << 20;

pub(super) struct Volume {
    env: Env,
    dir: PathBuf,
    /// The size of the reserve.
    held_bytes: u64,
    /// What work under way has been given, and has not written yet.
    promised_bytes: u64,
    /// Set while the filesystem's word on its free space is worth nothing, as under a quota. Only
    /// what was cut from the reserve is then known to be free.
    assumed_free_bytes: Option<u64>,
    /// What a loan frees beyond its own bytes. XFS, for one, makes no file unless far more is free
    /// than the file takes, and does not say how much.
    slack_bytes: u64,
}

impl Volume {
    /// `None` if the directory never fills.
    pub(super) fn new(env: &Env, dir: &Path) -> Option<Volume> {
        if matches!(env.fs().free_bytes(dir), Ok(u64::MAX)) {
            return None;
        }
        let found = env.fs().metadata(&dir.join(RESERVE));
        Some(Volume {
            env: env.clone(),
            dir: dir.to_owned(),
            held_bytes: found.map_or(0, |found| found.size),
            promised_bytes: 0,
            assumed_free_bytes: None,
            slack_bytes: 0,
        })
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(super) fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    /// Whether `bytes` more would not fit even with all of the reserve.
    pub(super) fn is_drained(&self, bytes: u64) -> bool {
        let lacking = (bytes + BLOCK_BYTES).saturating_sub(self.held_bytes);
        lacking > 0 && self.spare_bytes() < lacking
    }

    pub(super) fn has_promised(&self) -> bool {
        self.promised_bytes > 0
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.assumed_free_bytes.is_none()
    }

    /// What the filesystem says is free, if it says.
    pub(super) fn reported_bytes(&self) -> Option<u64> {
        self.env.fs().free_bytes(&self.dir).ok()
    }

    /// What is neither promised nor in the reserve. Where nobody knows, it is taken to be plenty.
    pub(super) fn spare_bytes(&self) -> u64 {
        let free = self.assumed_free_bytes.or_else(|| self.reported_bytes());
        let free = free.unwrap_or(u64::MAX).min(u64::MAX / 4);
        free.saturating_sub(self.promised_bytes)
    }

    /// Takes note that `wanted_bytes` did not fit.
    pub(super) fn ran_out(&mut self, wanted_bytes: u64) {
        let was_foreseeable = self
            .reported_bytes()
            .is_some_and(|free| free < wanted_bytes);
        if !was_foreseeable {
            self.env.mark("space.report_distrusted");
        }
        self.assumed_free_bytes = (!was_foreseeable).then_some(0);
    }

    /// Takes note that work failed in the room that it was lent, so that its next try gets more.
    pub(super) fn widen_loans(&mut self) {
        self.slack_bytes = (self.slack_bytes * 4).clamp(LEAST_SLACK_BYTES, MOST_SLACK_BYTES);
    }

    pub(super) fn trust(&mut self) {
        self.slack_bytes = 0;
        self.assumed_free_bytes = None;
    }

    /// Brings the reserve to `need_bytes` if `spare_bytes` then stay free. Returns whether it did.
    pub(super) fn secure(&mut self, need_bytes: u64, spare_bytes: u64) -> Result<bool> {
        let wanted = need_bytes + spare_bytes;
        if self.is_trusted() {
            let spare = self.spare_bytes();
            if self.held_bytes + spare < wanted {
                return Ok(false);
            }
            if spare < spare_bytes {
                self.cut_to(need_bytes)?;
            }
            let has_grown = self.grow_to(need_bytes)?;
            if !has_grown {
                self.ran_out(0);
            }
            return Ok(has_grown);
        }
        // The only way to know that there is room is to take it.
        let before = self.held_bytes;
        if self.promised_bytes > 0 && before < wanted {
            return Ok(false);
        }
        let has_grown = self.grow_to(wanted)?;
        match has_grown {
            true => self.cut_to(need_bytes)?,
            false => self.cut_to(before)?,
        }
        Ok(has_grown)
    }

    /// Brings the reserve as near to `need_bytes` as there is room for.
    pub(super) fn refill(&mut self, need_bytes: u64) -> Result<()> {
        let mut step = need_bytes.saturating_sub(self.held_bytes);
        if step == 0 {
            return Ok(());
        }
        // A disk that reports nothing free may still have blocks that are kept for this user.
        let is_reported = self.is_trusted() && self.reported_bytes().is_some_and(|free| free > 0);
        if is_reported {
            step = step.min(self.spare_bytes().saturating_sub(STEP_BYTES));
            return self.grow_to(self.held_bytes + step).map(drop);
        }
        // Some filesystems give all of what is asked for or nothing.
        let least = (step / 16).max(STEP_BYTES).min(step);
        while self.promised_bytes == 0 && self.held_bytes < need_bytes && step >= least {
            if !self.grow_to(need_bytes.min(self.held_bytes + step))? {
                step /= 2;
            }
        }
        Ok(())
    }

    /// Promises `bytes`, and cuts the reserve as far as that takes.
    pub(super) fn lend(&mut self, bytes: u64) -> Result<()> {
        let lacking = (bytes + BLOCK_BYTES + self.slack_bytes).saturating_sub(self.spare_bytes());
        self.promised_bytes += bytes;
        if lacking == 0 || self.held_bytes == 0 {
            return Ok(());
        }
        self.env.mark("space.reserve_lent");
        self.cut_to((self.held_bytes).saturating_sub(lacking.next_multiple_of(STEP_BYTES)))
    }

    /// Ends the promise of `bytes`, which may have been written.
    pub(super) fn redeem(&mut self, bytes: u64) {
        self.promised_bytes -= bytes;
        if let Some(free) = &mut self.assumed_free_bytes {
            *free = free.saturating_sub(bytes);
        }
    }

    pub(super) fn cut_to(&mut self, bytes: u64) -> Result<()> {
        if bytes >= self.held_bytes {
            return Ok(());
        }
        let file = self.open()?;
        if bytes < self.held_bytes {
            (file.set_size(bytes)).map_err(|error| self.failed(IoAction::Write, error))?;
            self.set_held(bytes);
        }
        Ok(())
    }

    /// Returns false if there was no room for all of it.
    fn grow_to(&mut self, bytes: u64) -> Result<bool> {
        if bytes <= self.held_bytes {
            return Ok(true);
        }
        let grown = self.open().and_then(|file| {
            let allocated = file.allocate(bytes);
            let size = match allocated {
                Ok(()) => bytes.max(self.held_bytes),
                Err(_) => file.size().unwrap_or(self.held_bytes),
            };
            self.set_held(size);
            allocated.map_err(|error| self.failed(IoAction::Write, error))
        });
        match grown {
            Err(error) if error.is_full() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Opens the reserve, and reads its size: an operator may have removed it to get room.
    fn open(&mut self) -> Result<Box<dyn File>> {
        let (fs, path) = (self.env.fs(), self.dir.join(RESERVE));
        let file = match fs.open(&path, OpenMode::ReadWrite) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.held_bytes = 0;
                let created = fs.open(&path, OpenMode::CreateNew);
                return created.map_err(|error| self.failed(IoAction::Create, error));
            }
            other => other.map_err(|error| self.failed(IoAction::Open, error))?,
        };
        self.held_bytes = (file.size()).map_err(|error| self.failed(IoAction::Read, error))?;
        Ok(file)
    }

    fn set_held(&mut self, bytes: u64) {
        if let Some(free) = &mut self.assumed_free_bytes {
            *free = (*free + self.held_bytes).saturating_sub(bytes);
        }
        self.held_bytes = bytes;
    }

    fn failed(&self, action: IoAction, error: std::io::Error) -> Error {
        Error::io(action, &self.dir.join(RESERVE), None, error)
    }
}
