//! Leaves a database alone while its clients still hold their snapshots, scans, feeds and cursors,
//! and checks what it has done about them once its files stop changing.

use std::sync::Arc;
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Db, Result, Stats};
use stormkeel_crashtest::internal::{Action, Fault, mend_copy};
use stormkeel_sim::{CrashImage, Effect};

use super::Store;
use super::excuses::During;
use super::lives::Process;

/// Longer than upkeep waits to look again at what a reader holds.
const POLL_TIME: Duration = Duration::from_millis(1500);
/// Longer than a stalled call takes, or upkeep waits after a failure.
const RETRY_TIME: Duration = Duration::from_secs(10);
/// The kernel's own, when the settings name none.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// Upkeep that still changes files after this many waits will never stop.
const MAX_WAITS: u64 = 40;

/// What the handles of a store may keep the kernel from giving back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pins {
    /// If scans are open, the highest number among the segments that they may read.
    pub segments_up_to: Option<u64>,
    /// Whether change feeds may be open.
    pub feeds: bool,
}

/// A [`DbOperation::Rest`](super::operation::DbOperation::Rest), and its id.
#[derive(Clone, Copy)]
pub(super) struct Rest {
    pub id: u32,
    pub compact: bool,
    pub long: bool,
}

fn is_stall(fault: &Fault) -> bool {
    matches!(
        fault.action,
        Action::Io {
            effect: Effect::Stall { .. },
            ..
        }
    )
}

impl<S: Store> Process<S> {
    /// Call when no client is at work.
    pub fn rest(&self, db: &Db, rest: Rest, holdings: Pins) {
        if !self.life.has_crashed() && !self.run.has_failed() {
            self.judge(
                self.rest_and_measure(db, rest, holdings),
                During::Work,
                rest.id,
            );
        }
    }

    fn rest_and_measure(&self, db: &Db, rest: Rest, holdings: Pins) -> Result<()> {
        let (mount, id) = (self.life.process().mount(), rest.id);
        db.sync()?;
        if rest.compact {
            // A store may still have writes of its own to make.
            self.settle(
                db,
                Rest {
                    long: false,
                    ..rest
                },
            )?;
            db.compact()?;
        }
        let (errors, rested) = self.settle(db, rest)?;
        let start = self.life.env().now();
        let stats = db.stats()?;
        if self.life.has_crashed() {
            return Ok(());
        }
        let disk = self.run.machine().disk();
        let errors_go_on = mount.injected_errors() > errors;
        let is_blocked = self.excuses.excuses_unrest(errors_go_on, start);
        self.check_health_at_rest(db, &stats, is_blocked, id);
        if !errors_go_on && self.excuses.damage().next().is_none() {
            self.check_disk_use(&stats, !is_blocked, id);
        }
        if is_blocked {
            return Ok(());
        }

        // On a copy and outside the scheduler, where no fault waits for it.
        let copy = disk.fork();
        copy.restore_power(&CrashImage::keep_all());
        copy.set_capacity_bytes(None);
        mend_copy(&copy, &self.run.injuries()).expect("rot can be undone on a copy");
        let copy = Env::memory().with_fs(Arc::new(copy.mount("reader")));
        let reader = self.builder().env(copy).read_only(true).open()?;
        self.check_checkpoint(&reader, &stats, rested, id)?;
        if rest.compact {
            let hot = stats.levels.iter();
            let hot = hot.map(|level| level.segments - level.cold_segments).sum();
            self.check_bound("raw segments after compact", hot, 0, id);
        }
        let replayed_bytes = reader.recovery_report().replayed_bytes;
        self.check_footprint(db, &stats, holdings, replayed_bytes, id)?;
        self.run.mark("rest.measured");
        Ok(())
    }

    /// Rests until a sync finds nothing to do: one that makes a store's own buffered write durable
    /// sets work off again. Returns what the last `wait_for_quiet` did, and how long that rest was.
    fn settle(&self, db: &Db, rest: Rest) -> Result<(u64, Duration)> {
        let env = self.life.env();
        for _ in 0..MAX_WAITS {
            let started = env.now();
            if rest.long {
                env.sleep(CHECKPOINT_INTERVAL);
            }
            let errors = self.wait_for_quiet(rest.id);
            let (rested, durable) = (env.now() - started, db.feed_offsets().end);
            // This fails if the database has halted meanwhile.
            db.sync()?;
            if db.feed_offsets().end == durable {
                return Ok((errors, rested));
            }
        }
        self.check_bound("syncs that find work", MAX_WAITS + 1, MAX_WAITS, rest.id);
        Ok((0, Duration::ZERO))
    }

    /// Sleeps until no file changes for longer than any timer of upkeep. Returns how many errors
    /// had been injected when that quiet began.
    fn wait_for_quiet(&self, id: u32) -> u64 {
        let (tuning, mount) = (&self.tuning, self.life.process().mount());
        let disk = self.run.machine().disk();
        for _ in 0..MAX_WAITS {
            let (files, errors) = (disk.files(), mount.injected_errors());
            let mut time = tuning.idle_after() + POLL_TIME;
            time += Duration::from_millis(tuning.checkpoint_every_ms.unwrap_or(0).into());
            if errors > 0 || self.plan.faults.iter().any(is_stall) {
                time += RETRY_TIME;
            }
            if let Some(rate) = tuning.compaction_bytes_per_second {
                // Compressed segments hold more than their size.
                time += Duration::from_secs(16 * disk.used_bytes() / rate);
            }
            self.life.env().sleep(time);
            let is_failing = errors > 0 && mount.injected_errors() > errors;
            if is_failing || (disk.files() == files && mount.injected_errors() == errors) {
                return errors;
            }
        }
        self.check_bound("waits for upkeep to end", MAX_WAITS + 1, MAX_WAITS, id);
        0
    }

    /// Checks the policies for checkpoints by what `reader`, which is new, had to replay.
    fn check_checkpoint(
        &self,
        reader: &Db,
        stats: &Stats,
        rested: Duration,
        id: u32,
    ) -> Result<()> {
        let (tuning, report) = (&self.tuning, reader.recovery_report());
        self.check_replay(report, id);
        let interval = tuning.checkpoint_every_ms.map(u64::from);
        let interval = interval.map_or(CHECKPOINT_INTERVAL, Duration::from_millis);
        let is_due = rested >= interval + POLL_TIME;
        let most = match is_due {
            true => 0,
            false => tuning.checkpoint_every_commits.unwrap_or(u64::MAX) - 1,
        };
        let what = "commits that are in no checkpoint";
        self.check_bound(what, report.replayed_commits, most, id);
        if is_due {
            self.run.mark("rest.checkpoint_was_due");
        }
        if report.replayed_commits == 0 {
            let (saved, totals) = (reader.stats()?.totals, &stats.totals);
            self.check_figure(
                "the saved total of commits",
                totals.commits,
                saved.commits,
                id,
            );
            let (bytes, saved) = (totals.committed_bytes, saved.committed_bytes);
            self.check_figure("the saved total of committed bytes", bytes, saved, id);
        }
        Ok(())
    }
}
