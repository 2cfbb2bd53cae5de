//! What the writer has done to its logs since the last recovery, as seen from outside.
//!
//! It tells which writes a stroke of rot or a failed sync has reached, so that the oracle excuses
//! the loss of those commits and no others.

use std::io;
use std::path::Path;
use std::sync::Arc;

use stormkeel::env::{Fs, OpenMode};
use stormkeel_crashtest::internal::Injury;
use stormkeel_sim::{Disk, FaultKind};

use crate::workloads::oracle::LogDamage;

/// The size of a log's header block, and where in it the log's start offset stands.
const BLOCK_BYTES: u64 = 4096;
const START_FIELD: usize = 36;

#[derive(Default)]
pub(super) struct Journal {
    writes: Vec<LogWrite>,
    /// Rot in a log, and the writes that it struck.
    strokes: Vec<(Injury, Vec<usize>)>,
    /// The first write that each sync covers, unless that sync has returned success.
    in_doubt_from: Vec<usize>,
    /// How many faults had been delivered at the last recovery or resume.
    earlier_deliveries: usize,
    /// How many renames of a new checkpoint have begun, and how many have returned.
    pub checkpoints_begun: u64,
    pub checkpoints_ended: u64,
}

pub(super) struct LogWrite {
    pub path: Arc<Path>,
    pub position: u64,
    pub bytes: Vec<u8>,
    /// The oracle's number. Zeros and the rest of a short write share that of the write before.
    pub number: usize,
}

impl Journal {
    pub fn wrote(&mut self, write: LogWrite) {
        self.writes.push(write);
    }

    /// A new file has this name, so earlier writes under it were to another.
    pub fn created(&mut self, path: &Path) {
        self.writes.retain(|write| *write.path != *path);
    }

    /// Readers see what a failed sync has done before the writer hears of it.
    pub fn sync_begins(&mut self, first_write: usize) {
        self.in_doubt_from.push(first_write);
    }

    pub fn sync_succeeded(&mut self, first_write: usize) {
        self.in_doubt_from.retain(|&first| first != first_write);
    }

    /// A recovery has been checked, and so vouches for all that is left.
    pub fn recovered(&mut self, disk: &Disk) {
        self.writes.clear();
        self.strokes.clear();
        self.in_doubt_from.clear();
        self.earlier_deliveries = disk.deliveries(0).len();
    }

    /// What a failed sync had covered is in a new log. Returns what was
    /// [discarded](Journal::discarded_from) until now.
    pub fn resumed(&mut self, disk: &Disk) -> Option<usize> {
        let discarded_from = self.discarded_from(disk);
        self.in_doubt_from.clear();
        self.earlier_deliveries += disk.deliveries(self.earlier_deliveries).len();
        discarded_from
    }

    /// Takes note of new rot. Call it before anything more is written.
    pub fn struck(&mut self, injury: Injury) {
        // A log that is missing or cannot be read is never taken for torn.
        let is_plain = matches!(
            injury.kind,
            FaultKind::MissingFile | FaultKind::UnreadableSector
        );
        let is_known = self.strokes.iter().any(|(known, _)| known.is(&injury));
        if is_plain || is_known || !injury.recent || !injury.has_suffix("wal") {
            return;
        }
        let writes = Vec::from_iter(self.writes_to(&injury.path));
        let last_at = |position: usize| {
            let covers = |write: &&&LogWrite| {
                let end = write.position + write.bytes.len() as u64;
                (write.position..end).contains(&(position as u64))
            };
            writes.iter().rfind(covers).map(|write| write.number)
        };
        let mut hit = Vec::from_iter(injury.changed().filter_map(last_at));
        hit.sort_unstable();
        hit.dedup();
        self.strokes.push((injury, hit));
    }

    /// The writes that were struck by the rot which `counts`.
    pub fn wound(&self, counts: impl Fn(&Injury) -> bool) -> Option<LogDamage> {
        let strokes = self.strokes.iter();
        let strokes = strokes.filter(|(injury, hit)| !hit.is_empty() && counts(injury));
        let (injury, hit) = strokes.min_by_key(|(_, hit)| hit[0])?;
        Some(LogDamage {
            writes: hit.clone(),
            offset: log_offset(injury, injury.offset),
            last_in_file: self.writes_to(&injury.path).last()?.number,
        })
    }

    /// The first write that a failed sync covered, if the cache no longer has all of those.
    pub fn discarded_from(&self, disk: &Disk) -> Option<usize> {
        let first = *self.in_doubt_from.first()?;
        let mut faults = disk.deliveries(self.earlier_deliveries).into_iter();
        let discards = faults.any(|one| {
            use FaultKind::{Evict, SyncPartlyRevertsCache, SyncRevertsCache};
            matches!(one.kind, SyncRevertsCache | SyncPartlyRevertsCache | Evict)
                && self.writes_to(one.path.as_ref()).next().is_some()
        });
        discards.then_some(first)
    }

    /// Makes each write again on a copy of the disk, as if no fault had come between.
    pub fn rewrite(&self, copy: &Disk) -> io::Result<()> {
        let fs = copy.driver_mount();
        for write in &self.writes {
            if copy.inode(&write.path).is_ok() {
                let file = fs.open(&write.path, OpenMode::ReadWrite)?;
                file.write_all_at(&write.bytes, write.position)?;
            }
        }
        Ok(())
    }

    fn writes_to(&self, path: &Path) -> impl Iterator<Item = &LogWrite> {
        self.writes.iter().filter(move |write| *write.path == *path)
    }
}

/// The log offset at a position of the log file that `injury` struck, by `docs/format.md`. The
/// header counts as the log's start.
pub(super) fn log_offset(injury: &Injury, position: u64) -> u64 {
    let start = log_start(injury.before()).unwrap_or(0);
    start.saturating_add(position.saturating_sub(BLOCK_BYTES + start % BLOCK_BYTES))
}

/// Where `offset` lies in the file of a log that begins at `start`, unless it is before that.
pub(super) fn log_position(start: u64, offset: u64) -> Option<u64> {
    Some(BLOCK_BYTES + start % BLOCK_BYTES + offset.checked_sub(start)?)
}

/// The offset at which the log with these bytes starts. The spare log has none yet.
pub(super) fn log_start(file: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*file.get(START_FIELD..)?.first_chunk()?))
}

/// Whether a position of a log file is in the block of its header.
pub(super) fn is_in_header(position: u64) -> bool {
    position < BLOCK_BYTES
}
