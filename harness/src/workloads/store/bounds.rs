//! Checks that the kernel stays within its settings, and tidies up once the faults have stopped.

use std::time::Duration;

use stormkeel::{Db, RecoveryReport, Result};
use stormkeel_crashtest::internal::{ASIDE, Plan};
use stormkeel_crashtest::{Invariant, Violation};

use super::excuses::During;
use super::lives::{IMPLIED_OPEN, Process};
use super::operation::Either;
use super::rest::Pins;
use super::room::Margin;
use super::tuning::Tuning;
use super::verify::unnamed;
use super::{OnKernel, Store, tunings};

/// Each feed holds a descriptor of its own, and a workload has no more feeds than this.
pub(super) const FEEDS: usize = 4;
/// The most that `sector_padding` adds to a group.
const PADDING_BYTES: u64 = 4096;
/// Time enough for a throttled compaction of all that a seed writes.
const TIDYING_TIME: Duration = Duration::from_secs(120);
/// One seed in this many ends by deleting everything.
const EMPTYING_ODDS: u32 = 4;

/// What a database may keep back under `plan`.
pub(super) fn margin<S: Store>(plan: &Plan<OnKernel<S>>) -> Margin {
    let steps = plan.operations.iter();
    let own = Vec::from_iter(steps.filter_map(|step| match &step.operation.0 {
        Either::Own(operation) => Some(operation),
        Either::Db(_) => None,
    }));
    Margin {
        directories: plan.settings.directories().count() as u64,
        memtable_bytes: (tunings(plan).map(|tuning| tuning.memtable_bytes)).fold(0, u64::max),
        // A memtable or a log may run over by one group of commits, which may be padded.
        group_bytes: S::group_bytes(&own, plan.settings.clients.into()) + PADDING_BYTES,
        key_bytes: S::key_bytes(&own),
    }
}

impl<S: Store> Process<S> {
    /// The most that a setting is at any open. Files and recoveries outlast the open that made them.
    pub fn largest(&self, setting: impl Fn(&Tuning) -> u64) -> u64 {
        tunings(&self.plan).map(setting).fold(0, u64::max)
    }

    pub fn group_bytes(&self) -> u64 {
        self.room.margin.group_bytes
    }

    /// The most that one log may hold.
    pub fn log_bytes(&self) -> u64 {
        self.largest(Tuning::checkpoint_log_bytes)
            .saturating_add(self.group_bytes())
    }

    pub fn check_replay(&self, report: &RecoveryReport, id: u32) {
        let most = self.log_bytes().saturating_mul(2);
        self.check_bound("bytes of log to recover", report.replayed_bytes, most, id);
    }

    pub fn check_bound(&self, what: &str, found: u64, most: u64, id: u32) {
        if found > most {
            let expected = format!("at most {most} {what}");
            self.fail(
                Violation::new(Invariant::Bounded, expected, found.to_string()),
                id,
            );
        }
    }

    pub fn check_stats(&self, db: &Db, id: u32) -> Result<()> {
        let (stats, tuning) = (db.stats()?, &self.tuning);
        self.check_bound(
            "bytes in the cache",
            stats.cache.bytes,
            tuning.cache_bytes,
            id,
        );
        let most = tuning.max_open_files.into();
        self.check_bound("open segments", stats.cache.open_files, most, id);

        let most = 2 * (self.largest(|tuning| tuning.memtable_bytes) + self.group_bytes());
        self.check_bound("bytes of memtables", stats.memtable_bytes, most, id);
        let most = 4 * self.largest(|tuning| tuning.level0_segments.into());
        self.check_bound("segments in level 0", stats.levels[0].segments, most, id);
        Ok(())
    }

    /// Call once every handle is dropped.
    pub fn check_descriptors(&self, id: u32) {
        let mount = self.life.process().mount();
        let open = mount.open_descriptors() as u64;
        self.check_bound("descriptors once every handle is dropped", open, 0, id);
        let most = self.opens.get() * self.tuning.max_open_files as usize + FEEDS;
        let peak = mount.peak_descriptors();
        self.check_bound("descriptors at once", peak as u64, most as u64, id);
    }

    /// After a clean close, each file is a lock, a reserve, the empty log that comes next, or one that
    /// `verify` reads. So strays from any earlier crash show, and it must name each rotten segment.
    pub fn check_files(&self) {
        let open = || self.builder().read_only(true).open();
        let verified = open().and_then(|db| db.verify());
        let Some(report) = self.judge(verified, During::Open, IMPLIED_OPEN) else {
            return;
        };
        let disk = self.run.machine().disk();
        let mut files = Vec::from_iter(disk.files().into_iter().map(|(path, _)| path));
        files.retain(|path| {
            let is_lock = path.extension().is_none() && !path.ends_with("CHECKPOINT");
            !is_lock && !path.starts_with(ASIDE)
        });
        if files.len() as u64 > report.files + 1 {
            if !self.excuses.excuses_disorder() {
                let expected = format!("only the {} files that are in use", report.files + 1);
                let names = Vec::from_iter(files.iter().map(|path| path.display().to_string()));
                let violation = Violation::new(Invariant::Bounded, expected, names.join(", "));
                self.fail(violation, IMPLIED_OPEN);
            }
            return;
        }
        for injury in self.run.injuries() {
            let path = &injury.path;
            let is_segment = path.extension().is_some_and(|suffix| suffix == "seg");
            let is_named = report.damage.iter().any(|damage| damage.path == *path);
            if is_segment && !is_named && files.contains(path) && injury.is_present(disk) {
                self.fail(unnamed(&injury, "it found the file whole"), IMPLIED_OPEN);
            }
        }
    }

    /// Deletes everything and waits. The oracle hears nothing of it, so this ends the run.
    pub fn check_space_comes_back(&self) {
        let disk = self.run.machine().disk();
        let is_damaged = self
            .run
            .injuries()
            .iter()
            .any(|injury| injury.is_present(disk));
        if is_damaged
            || self.run.has_failed()
            || !self.plan.machine.seed.is_multiple_of(EMPTYING_ODDS)
        {
            return;
        }
        self.judge(self.empty_and_idle(), During::Work, IMPLIED_OPEN);
    }

    fn empty_and_idle(&self) -> Result<()> {
        let db = self.builder().open()?;
        for (name, _) in db.cursors()? {
            db.remove_cursor(&name)?;
        }
        let names = db.keyspace_names()?;
        for name in &names {
            db.keyspace(name)?.clear()?;
        }
        db.default_keyspace().clear()?;
        self.life
            .env()
            .sleep(self.tuning.idle_after() + TIDYING_TIME);

        let stats = db.stats()?;
        let entries = stats.levels.iter().map(|level| level.entries).sum();
        // What stays is the keyspaces' names, and a few deletes that are not worth a compaction.
        let most = names.len() as u64 + 16;
        self.check_bound(
            "entries in an emptied database",
            entries,
            most,
            IMPLIED_OPEN,
        );
        let most = self
            .tuning
            .feed_keep_bytes
            .map_or(0, |keep| keep + self.log_bytes());
        self.check_bound(
            "bytes of log after a checkpoint",
            stats.log_bytes,
            most,
            IMPLIED_OPEN,
        );
        self.check_footprint(&db, &stats, Pins::default(), 0, IMPLIED_OPEN)?;
        self.run.mark("space.came_back");
        db.close()
    }
}
