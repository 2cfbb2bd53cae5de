//! Measures a database at rest from outside, by its files and descriptors, and holds both its
//! settings and its own statistics against that.

use std::path::{Path, PathBuf};

use stormkeel::{Db, LevelStats, Result, Stats};
use stormkeel_crashtest::internal::ASIDE;
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::Disk;

use super::bounds::FEEDS;
use super::journal::log_start;
use super::lives::Process;
use super::rest::Pins;
use super::{Client, Store, tunings};
use crate::workloads::oracle::Excuse;

/// A log's header takes one block, and its first and last records lie anywhere within another.
const LOG_FRAMING_BYTES: u64 = 3 * 4096;

/// The database's files with one extension, and their lengths.
pub(super) fn files(disk: &Disk, extension: &str) -> Vec<(PathBuf, u64)> {
    let mut files = disk.files();
    files.retain(|(path, _)| {
        path.extension().is_some_and(|own| own == extension) && !path.starts_with(ASIDE)
    });
    files
}

fn number(path: &Path) -> u64 {
    let stem = path.file_stem().and_then(|stem| stem.to_str());
    stem.and_then(|stem| stem.parse().ok()).unwrap_or(0)
}

fn total(stats: &Stats, figure: fn(&LevelStats) -> u64) -> u64 {
    stats.levels.iter().map(figure).sum()
}

impl Client<'_> {
    /// The highest number among the segments on the disk. No scan that has begun can hold a higher.
    pub fn newest_segment(&self) -> u64 {
        let segments = files(self.host.run().machine().disk(), "seg");
        segments
            .iter()
            .map(|(path, _)| number(path))
            .fold(0, u64::max)
    }
}

impl<S: Store> Process<S> {
    pub fn check_figure(&self, what: &str, measured: u64, stated: u64, id: u32) {
        if measured != stated {
            let expected = format!("{what} to be {measured}");
            let violation = Violation::new(Invariant::Bounded, expected, stated.to_string());
            self.fail(violation, id);
        }
    }

    /// `replayed_bytes` is how much log a recovery would read.
    pub fn check_footprint(
        &self,
        db: &Db,
        stats: &Stats,
        holdings: Pins,
        replayed_bytes: u64,
        id: u32,
    ) -> Result<()> {
        self.check_segments(stats, holdings, id);
        self.check_tiers(stats, holdings, id);
        // Gathering the statistics may open segments, so their figure is that of the moment before.
        let mount = self.life.process().mount();
        let open = mount.open_descriptors() as u64;
        let counted = db.stats()?.cache.open_files;
        self.check_bound("open segments in the statistics", counted, open, id);
        let feeds = if holdings.feeds { FEEDS as u64 } else { 0 };
        // The log, the lock, and a lock on each directory.
        let standing = 2 + self.plan.settings.directories().count() as u64;
        let most = (counted + standing).min(self.tuning.max_open_files.into());
        self.check_bound("descriptors at rest", open, most + feeds, id);
        // Rot may have changed the lengths and headers by which logs are measured.
        if self.excuses.damage().any(|injury| injury.has_suffix("wal")) {
            return Ok(());
        }
        self.check_logs(db, stats, holdings, replayed_bytes, id)
    }

    /// Beside the levels there is one file of range deletes at most, and what scans hold.
    fn check_segments(&self, stats: &Stats, holdings: Pins, id: u32) {
        let segments = files(self.run.machine().disk(), "seg");
        let (count, bytes) = (
            segments.len() as u64,
            segments.iter().map(|one| one.1).sum(),
        );
        let stated = total(stats, |level| level.segments);
        let stated_bytes = total(stats, |level| level.file_bytes);
        self.check_bound("segments in the statistics", stated, count, id);
        self.check_bound(
            "bytes of segments in the statistics",
            stated_bytes,
            bytes,
            id,
        );
        let written = stats.totals.flushed_bytes + stats.totals.compacted_bytes;
        self.check_bound(
            "bytes of segments, by the totals",
            stated_bytes,
            written,
            id,
        );

        let held = |path: &Path| {
            holdings
                .segments_up_to
                .is_some_and(|last| number(path) <= last)
        };
        let free = segments.iter().filter(|(path, _)| !held(path)).count() as u64;
        self.check_bound("segment files that no scan holds", free, stated + 1, id);
        if count > stated + 1 {
            return self.run.mark("rest.scan_held_segments");
        }
        let uncounted = bytes.saturating_sub(stated_bytes);
        let is_one_file = segments.iter().any(|(_, length)| *length == uncounted);
        if !(count > stated && is_one_file) {
            self.check_figure(
                "the bytes of segments in the statistics",
                bytes,
                stated_bytes,
                id,
            );
        }
    }

    /// Only compressed segments are in the cold directory, and all of them if it was always known.
    fn check_tiers(&self, stats: &Stats, holdings: Pins, id: u32) {
        let Some(directory) = &self.plan.settings.cold_directory else {
            return;
        };
        let mut segments = files(self.run.machine().disk(), "seg");
        segments.retain(|(path, _)| path.parent() == Some(directory));
        let (there, cold) = (
            segments.len() as u64,
            total(stats, |level| level.cold_segments),
        );
        if holdings.segments_up_to.is_none() {
            self.check_bound("segments in the cold directory", there, cold, id);
        }
        if tunings(&self.plan).all(|tuning| tuning.names_cold_directory) {
            self.check_bound("cold segments, by the cold directory", cold, there, id);
        }
    }

    /// The oldest log stays only for a recovery, for `feed_keep_bytes`, or for a cursor or a feed
    /// that is within `feed_cap_bytes`.
    fn check_logs(
        &self,
        db: &Db,
        stats: &Stats,
        holdings: Pins,
        replayed_bytes: u64,
        id: u32,
    ) -> Result<()> {
        let (disk, tuning) = (self.run.machine().disk(), &self.tuning);
        let cursors = db.cursors()?;
        let logs = files(disk, "wal");
        let longest = logs.iter().map(|(_, length)| *length).fold(0, u64::max);
        let ahead = self.largest(|tuning| tuning.write_ahead_bytes);
        let most = self.log_bytes().saturating_add(ahead + LOG_FRAMING_BYTES);
        self.check_bound("bytes in one log file", longest, most, id);

        let mut starts = Vec::from_iter(
            logs.iter()
                .filter_map(|(path, _)| log_start(&disk.read(path).ok()?)),
        );
        starts.sort_unstable();
        self.check_bound("spare logs", (logs.len() - starts.len()) as u64, 1, id);
        let end = db.feed_offsets().end.get();
        let oldest = starts.first().copied().unwrap_or(end);
        let kept = end.saturating_sub(oldest);
        self.check_figure(
            "the bytes of log in the statistics",
            kept,
            stats.log_bytes,
            id,
        );
        let keep = tuning.feed_keep_bytes.unwrap_or(0);
        let mut tunings = tunings(&self.plan);
        if tunings.all(|other| other.feed_keep_bytes >= Some(keep)) {
            let (what, most) = (
                "bytes of log removed, by feed_keep_bytes",
                end.saturating_sub(keep),
            );
            // What was kept is that much shorter, if rot has since taken its end.
            match oldest > most && self.run_state.blind_recoveries.get() > 0 {
                true => self.excuses.count(Excuse::BlindSpot),
                false => self.check_bound(what, oldest, most, id),
            }
        }

        let cursors = Vec::from_iter(cursors.iter().map(|(_, offset)| offset.get()));
        if cursors.iter().any(|offset| *offset < oldest) {
            self.run.mark("rest.cursor_past_cap");
        }
        let Some(&next) = starts.get(1) else {
            return Ok(());
        };
        let is_held = holdings.feeds || cursors.iter().any(|at| (oldest..next).contains(at));
        let cap = tuning.feed_cap_bytes.unwrap_or(u64::MAX);
        let most = replayed_bytes.max(keep).max(if is_held { cap } else { 0 });
        let behind = end.saturating_sub(next);
        self.check_bound("bytes of log after the oldest log file", behind, most, id);
        Ok(())
    }
}
