//! Room on the disk: the reserve of each directory, and who may use what.
//!
//! Invariant: data is added only while each reserve is whole. So whatever else fills the disk,
//! there is room to open the database, to delete, to flush and to run one compaction.
//!
//! The sizes here are estimates. A call that runs out of room all the same loses nothing.

mod need;
#[cfg(test)]
mod tests;
mod volume;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

pub(crate) use need::{BLOCK_BYTES, Claim, flush_bytes, long_key_bytes};

use super::context::Context;
use super::health::Work;
use super::signal::Signal;
use super::version::VersionSet;
use crate::compaction::Shape;
use crate::env::Mutex;
use crate::error::{Error, IoAction, Result};
use need::Need;
use volume::Volume;

/// A memtable takes at most one part in this many of the disk, and so the reserve stays small.
const MEMTABLES_IN_A_DISK: u64 = 32;
const LEAST_MEMTABLE_BYTES: u64 = 256 << 10;

/// For a new log, a checkpoint, and the one commit that lets go of a log which is held.
const LAST_BYTES: u64 = 32 << 10;

pub(crate) struct Space {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
    state: Mutex<State>,
    /// Set from when room is found lacking until there is some to spare again.
    is_short: AtomicBool,
    /// What the database could grow to in its main directory.
    capacity_bytes: AtomicU64,
    has_work: Arc<Signal>,
}

struct State {
    /// Those that can fill.
    volumes: Vec<Volume>,
    claim: Claim,
    /// Whether the claim is exact, because commits have stopped.
    is_resting: bool,
}

/// How far a commit that frees room would eat into the reserve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scarcity {
    /// At least half of the allowance for deletes would be left.
    Mild,
    /// Less would, but flushes and compactions would still have their room.
    Severe,
    /// They would have it only once readers let go of replaced segments.
    Pinned,
    /// They would not.
    Critical,
    /// Not even its own flush would have room.
    Hopeless,
    /// It would take the last of the room, without which no log could be started.
    Exhausted,
}

/// What a compaction may write in one directory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    /// Without the reserve, and with some room left for commits.
    pub ample_bytes: u64,
    /// With the part of the reserve that is meant for it.
    pub tight_bytes: u64,
    /// Past this it must give up, so that deletes and flushes can go on.
    pub most_bytes: u64,
}

/// Room that is promised to one piece of work, until this is dropped.
pub(crate) struct Loan {
    space: Arc<Space>,
    /// `None` in a directory that never fills.
    volume: Option<usize>,
    left_bytes: u64,
    written_bytes: u64,
}

impl Space {
    /// Fills the reserves. `has_work` is raised when room runs short.
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        has_work: &Arc<Signal>,
    ) -> Arc<Space> {
        // Directories may share a disk, so the room for the log is looked for after every reserve
        // has taken its own.
        let mut dirs = context.layout().dirs();
        dirs.sort_by_key(|dir| *dir == context.layout().log_dir);
        let volumes = dirs
            .into_iter()
            .filter_map(|dir| Volume::new(&context.factory.env, dir));
        let state = State {
            volumes: volumes.collect(),
            claim: Claim {
                memtable_bytes: flush_bytes(versions.current().active()),
                unsynced_bytes: 0,
            },
            is_resting: false,
        };
        let space = Arc::new(Space {
            context: context.clone(),
            versions: versions.clone(),
            state: Mutex::new(&context.env, "space", state),
            is_short: AtomicBool::new(false),
            capacity_bytes: AtomicU64::new(u64::MAX),
            has_work: has_work.clone(),
        });
        if let Some(quota) = &context.factory.quota {
            let state = space.state.lock();
            let needs = (state.volumes.iter()).map(|volume| space.need(volume, state.claim));
            quota.enforce(needs.map(Need::total_bytes).sum());
        }
        space.settle();
        space
    }

    #[inline]
    pub(crate) fn is_short(&self) -> bool {
        self.is_short.load(SeqCst)
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes.load(SeqCst)
    }

    /// The setting, or less on a small disk.
    #[inline]
    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.context.options.memtable_bytes.min(self.share_bytes())
    }

    /// The settings, with smaller sizes on a small disk.
    pub(crate) fn shape(&self) -> Shape {
        let shape = self.context.options.shape();
        Shape {
            memtable_bytes: self.memtable_bytes(),
            segment_bytes: shape.segment_bytes.min(self.share_bytes() / 2),
            ..shape
        }
    }

    /// Makes the reserves whole for `claim`, with `log_bytes` free besides, or says where it cannot.
    pub(crate) fn secure(&self, claim: Claim, log_bytes: u64) -> Result<()> {
        let mut state = self.state.lock();
        self.secure_all(&mut state, claim, |_| log_bytes)?;
        (state.claim, state.is_resting) = (claim, false);
        Ok(())
    }

    /// How a commit would fare that brings the leader to `claim`, and takes from the reserve.
    pub(crate) fn scarcity(&self, claim: Claim, log_bytes: u64) -> Scarcity {
        let pinned_bytes = self.versions.obsolete_files().segment_bytes();
        let state = self.state.lock();
        let judge = |volume: &Volume| {
            let need = self.need(volume, claim);
            let is_logs = volume.dir() == self.context.layout().log_dir;
            let core = need.memory_bytes + need.compaction_bytes + u64::from(is_logs) * log_bytes;
            match volume.held_bytes() + volume.spare_bytes() {
                room if room < u64::from(is_logs) * (log_bytes + LAST_BYTES) => Scarcity::Exhausted,
                room if room >= core + need.allowance_bytes / 2 => Scarcity::Mild,
                room if room >= core => Scarcity::Severe,
                room if room + pinned_bytes >= core => Scarcity::Pinned,
                room if room + pinned_bytes + need.compaction_bytes >= core => Scarcity::Critical,
                _ => Scarcity::Hopeless,
            }
        };
        (state.volumes.iter().map(judge).max()).unwrap_or(Scarcity::Mild)
    }

    /// Says where the leader stands. If it `is_resting`, the reserves may shrink to fit.
    pub(crate) fn set_claim(&self, claim: Claim, is_resting: bool) {
        let mut state = self.state.lock();
        (state.claim, state.is_resting) = (claim, is_resting);
    }

    /// What a compaction may write in `dir`.
    pub(crate) fn budget(&self, dir: &Path) -> Budget {
        let state = &mut *self.state.lock();
        let Some(volume) = state.volumes.iter_mut().find(|volume| volume.dir() == dir) else {
            return Budget {
                ample_bytes: u64::MAX,
                tight_bytes: u64::MAX,
                most_bytes: u64::MAX,
            };
        };
        let need = self.need(volume, state.claim);
        self.note(volume.refill(need.total_bytes()));
        let spare = volume.spare_bytes();
        let room = (volume.held_bytes() + spare).saturating_sub(need.memory_bytes);
        let ample_bytes = (spare / 4 * 3).min(room.saturating_sub(need.allowance_bytes));
        let tight_bytes = room.saturating_sub(need.allowance_bytes);
        Budget {
            ample_bytes,
            tight_bytes: tight_bytes.min(ample_bytes.saturating_add(need.compaction_bytes)),
            most_bytes: room.saturating_sub(need.allowance_bytes / 2),
        }
    }

    /// Whether the free space of `dir` is known, and not only the least that it can be.
    pub(crate) fn is_measured(&self, dir: &Path) -> bool {
        let state = self.state.lock();
        (state.volumes.iter()).all(|volume| volume.dir() != dir || volume.is_trusted())
    }

    /// Promises `bytes` in `dir`, out of the reserve if they are not free.
    pub(crate) fn lend(self: &Arc<Self>, dir: &Path, bytes: u64) -> Loan {
        let mut state = self.state.lock();
        let volume = state.volumes.iter().position(|volume| volume.dir() == dir);
        if let Some(index) = volume {
            let is_drained = state.volumes.len() > 1 && state.volumes[index].is_drained(bytes);
            self.note(state.volumes[index].lend(bytes));
            // The other directories may be on the same disk, and their reserves are all there is.
            for other in state.volumes.iter_mut().filter(|_| is_drained) {
                self.note(other.cut_to(other.held_bytes().saturating_sub(bytes + LAST_BYTES)));
            }
        }
        Loan {
            space: self.clone(),
            volume,
            left_bytes: bytes,
            written_bytes: 0,
        }
    }

    /// Promises the room for a checkpoint.
    pub(crate) fn lend_for_checkpoint(self: &Arc<Self>) -> Loan {
        let bytes = need::checkpoint_bytes(&self.versions.current());
        self.lend(&self.context.layout().dir, bytes)
    }

    /// Takes note that a call failed with `error`, after which `wanted_bytes` were still to come.
    pub(crate) fn note_failure(&self, error: &Error, wanted_bytes: u64) {
        let (true, Error::Io { path, .. }) = (error.is_full(), error.root_cause()) else {
            return;
        };
        let mut state = self.state.lock();
        let is_its = |volume: &&mut Volume| path.parent() == Some(volume.dir());
        if let Some(volume) = state.volumes.iter_mut().find(is_its) {
            volume.ran_out(wanted_bytes.max(BLOCK_BYTES));
            volume.widen_loans();
        }
        drop(state);
        self.run_short();
    }

    /// Takes note that a commit was refused with `error`. If it was no more than too large for the
    /// room that there is, nothing is amiss.
    pub(crate) fn note_refusal(&self, error: &Error) {
        self.context.env.mark("space.refused");
        self.context.health.count_refusal();
        let mut state = self.state.lock();
        if !self.has_room_to_spare(&mut state) {
            self.context.health.note(Work::Room, Some(error));
            self.run_short();
        }
    }

    /// Has commits ask for their room one by one, and upkeep give back all that it can.
    pub(crate) fn run_short(&self) {
        if !self.is_short.swap(true, SeqCst) {
            self.context.env.mark("space.short");
            self.has_work.raise();
        }
    }

    /// Brings each reserve to its size, and finds out whether room is short.
    pub(crate) fn settle(&self) {
        let state = &mut *self.state.lock();
        let (mut lacking, mut failure) = (None, None);
        let is_any_lent = state.volumes.iter().any(Volume::has_promised);
        for volume in &mut state.volumes {
            // What another directory has lent out may be on this one's disk.
            if is_any_lent && !volume.has_promised() && self.is_short() {
                continue;
            }
            let need = self.need(volume, state.claim).total_bytes();
            // While commits come, the need rises and falls with each memtable.
            let leeway = match state.is_resting {
                true => need / 4,
                false => need / 4 + 3 * self.memtable_bytes(),
            };
            let sized = match volume.held_bytes() > need + leeway {
                true => volume.cut_to(need),
                false => volume.refill(need),
            };
            if sized.is_ok() && volume.held_bytes() < need && !volume.has_promised() {
                lacking = Some(self.no_room(volume.dir()));
            }
            failure = failure.or(sized.err());
        }
        self.context.health.note(Work::Reserve, failure.as_ref());
        self.measure(state);
        if let Some(error) = lacking {
            self.context.health.note(Work::Room, Some(&error));
            self.run_short();
        } else if self.is_short() && self.has_room_to_spare(state) {
            self.context.env.mark("space.relieved");
            self.is_short.store(false, SeqCst);
            self.context.health.note(Work::Room, None);
        }
    }

    /// Says that compaction has nothing to do, so the next job may plan on what is reported free.
    pub(crate) fn trust_reports(&self) {
        if !self.is_short() {
            self.state.lock().volumes.iter_mut().for_each(Volume::trust);
        }
    }

    /// The error for work that does not fit into `dir`.
    pub(crate) fn no_room(&self, dir: &Path) -> Error {
        let quota = self.context.factory.quota.as_ref();
        let reason = match quota.filter(|quota| quota.binds(dir)) {
            Some(quota) => quota.reason(),
            None => "the room that is left is kept for deleting and reclaiming".to_owned(),
        };
        let error = io::Error::new(ErrorKind::StorageFull, reason);
        Error::io(IoAction::Write, dir, None, error)
    }

    fn has_room_to_spare(&self, state: &mut State) -> bool {
        let claim = state.claim;
        (self.secure_all(state, claim, Need::spare_bytes)).is_ok()
    }

    fn secure_all(
        &self,
        state: &mut State,
        claim: Claim,
        log_bytes: impl Fn(Need) -> u64,
    ) -> Result<()> {
        let mut needs_bytes = 0;
        for volume in &mut state.volumes {
            let need = self.need(volume, claim);
            needs_bytes += need.total_bytes();
            let is_logs = volume.dir() == self.context.layout().log_dir;
            let secured = volume.secure(need.total_bytes(), u64::from(is_logs) * log_bytes(need));
            // A reserve that cannot be written is no reason to refuse what can.
            if matches!(secured, Ok(false)) {
                return Err(self.no_room(volume.dir()));
            }
            self.note(secured.map(drop));
        }
        let held_bytes = state.volumes.iter().map(Volume::held_bytes).sum::<u64>();
        match &self.context.factory.quota {
            Some(quota) if !quota.is_kept(held_bytes.saturating_sub(needs_bytes)) => {
                Err(self.no_room(&self.context.layout().dir))
            }
            _ => Ok(()),
        }
    }

    fn measure(&self, state: &State) {
        let dir = &self.context.layout().dir;
        let Some(volume) = state.volumes.iter().find(|volume| volume.dir() == dir) else {
            return;
        };
        let version = self.versions.current();
        let segments = version.levels().segments();
        let here = segments.filter(|placed| !placed.in_cold_dir);
        let used = here.map(|placed| placed.meta().file_bytes).sum::<u64>()
            + version.memtables().map(|one| one.heap_bytes()).sum::<u64>()
            + volume.held_bytes();
        let free = volume.reported_bytes().unwrap_or(u64::MAX);
        self.capacity_bytes.store(free.saturating_add(used), SeqCst);
    }

    #[inline]
    fn share_bytes(&self) -> u64 {
        (self.capacity_bytes() / MEMTABLES_IN_A_DISK).max(LEAST_MEMTABLE_BYTES)
    }

    fn need(&self, volume: &Volume, claim: Claim) -> Need {
        Need::of(volume.dir(), &self.context, &self.versions.current(), claim)
    }

    /// Reports a failed call on a reserve, and has upkeep try again.
    fn note(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            let is_new = !self.context.health.is_failing(Work::Reserve);
            self.context.health.note(Work::Reserve, Some(&error));
            if is_new {
                self.has_work.raise();
            }
        }
    }
}

impl Loan {
    /// Says how much the work has written in all.
    pub(crate) fn set_written(&mut self, written_bytes: u64) {
        let more = written_bytes.saturating_sub(self.written_bytes);
        self.written_bytes += more;
        self.redeem(more.min(self.left_bytes));
    }

    fn redeem(&mut self, bytes: u64) {
        if let (Some(index), 1..) = (self.volume, bytes) {
            self.left_bytes -= bytes;
            self.space.state.lock().volumes[index].redeem(bytes);
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.redeem(self.left_bytes);
    }
}
