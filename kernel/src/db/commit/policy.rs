//! When the leader syncs, vouches, freezes the memtable and slows down. No I/O happens here.

use std::time::Duration;

use crate::db::options::Options;
use crate::db::version::Version;
use crate::ids::LogOffset;

/// How long the last synced group goes without a voucher, at most. A voucher is a record that says
/// how far the log is synced, by which a recovery tells damage from a torn write.
const VOUCHER_DELAY: Duration = Duration::from_millis(10);
/// Each open starts a log, so short-lived processes need a checkpoint now and then too.
const MAX_LOGS_TO_REPLAY: usize = 4;
/// The pace of writers when they are first slowed. It halves in steps from there.
const SLOWED_BYTES_PER_SECOND: u64 = 256 << 20;
/// Delays are saved up until they are worth a sleep.
const LEAST_SLEEP: Duration = Duration::from_micros(500);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// With this many segments in level 0, writers wait.
pub(super) fn level0_limit(options: &Options) -> u64 {
    4 * u64::from(options.level0_segments)
}

/// With more than this of flushed range deletes in memory, writers wait.
pub(super) fn range_deletes_limit_bytes(options: &Options) -> u64 {
    (options.memtable_bytes / 4).max(256 << 10)
}

/// Whether writing out an idle memtable would give back enough log, memory or deleted data.
pub(super) fn is_worth_flushing(options: &Options, version: &Version) -> bool {
    let (memtable, levels) = (version.active(), version.levels());
    let (bytes, entries) = levels.segments().fold((0, 0), |(bytes, entries), placed| {
        (
            bytes + placed.meta().file_bytes,
            entries + placed.meta().entries,
        )
    });
    let deleted_bytes = memtable.deletes().saturating_mul(bytes / entries.max(1));
    let enough = (options.memtable_bytes / 4).min(1 << 20);
    let has_range_deletes = memtable.with_range_deletes(|_| ()).is_some();
    !memtable.is_empty()
        && (has_range_deletes || memtable.heap_bytes().max(deleted_bytes) >= enough)
}

/// Some commits, and when the first of them was made.
#[derive(Clone, Copy)]
struct Backlog {
    commits: u64,
    since: Duration,
}

/// What the leader has yet to sync, vouch for or flush, and since when.
pub(super) struct Policy {
    /// The size of the memtable that was frozen last and of its log, unless it is known to be gone.
    frozen: Option<(u64, u64)>,
    unsynced: Option<Backlog>,
    unflushed: Option<Backlog>,
    /// Where the memtable's commits start, and how many logs they lie in.
    memtable_start: LogOffset,
    memtable_logs: usize,
    /// Whether some commit is synced and no record says so.
    unvouched: bool,
    last_commit_at: Duration,
    idle: bool,
    /// When to freeze, in place of the time that the interval gives.
    freeze_at: Option<Duration>,
    delay: Duration,
}

impl Policy {
    /// For a memtable that recovery has filled with `commits` from `logs` logs.
    pub(super) fn new(
        memtable_start: LogOffset,
        logs: usize,
        commits: u64,
        now: Duration,
    ) -> Policy {
        Policy {
            frozen: None,
            unsynced: None,
            unflushed: (commits > 0).then_some(Backlog {
                commits,
                since: now,
            }),
            memtable_start,
            memtable_logs: logs,
            unvouched: false,
            last_commit_at: now,
            idle: false,
            freeze_at: None,
            delay: Duration::ZERO,
        }
    }

    /// Returns whether this ends a time of idleness.
    pub(super) fn committed(&mut self, commits: u64, now: Duration) -> bool {
        for backlog in [&mut self.unsynced, &mut self.unflushed] {
            backlog
                .get_or_insert(Backlog {
                    commits: 0,
                    since: now,
                })
                .commits += commits;
        }
        self.unvouched = false;
        self.last_commit_at = now;
        std::mem::take(&mut self.idle)
    }

    pub(super) fn synced(&mut self) {
        self.unvouched |= self.unsynced.take().is_some();
    }

    pub(super) fn vouched(&mut self) {
        self.unvouched = false;
    }

    /// The new log's header vouches for all of the old one.
    pub(super) fn froze(&mut self, start: LogOffset, frozen_bytes: u64) {
        self.frozen = Some((frozen_bytes, start.0 - self.memtable_start.0));
        self.unflushed = None;
        self.memtable_start = start;
        self.memtable_logs = 1;
        self.unvouched = false;
        self.freeze_at = None;
    }

    /// A new log has taken over, and a checkpoint vouches for all that is in it.
    pub(super) fn resumed(&mut self, is_memtable_empty: bool) {
        (self.unsynced, self.unvouched) = (None, false);
        if is_memtable_empty {
            self.unflushed = None;
        }
        self.memtable_logs += 1;
    }

    /// How much log lies behind the active memtable.
    pub(super) fn log_bytes(&self, log_end: LogOffset) -> u64 {
        log_end.0 - self.memtable_start.0
    }

    pub(super) fn flushed(&mut self) {
        self.frozen = None;
    }

    pub(super) fn fell_idle(&mut self, freeze_at: Option<Duration>) {
        self.idle = true;
        self.freeze_at = freeze_at.or(self.freeze_at);
    }

    pub(super) fn put_off_freeze(&mut self, until: Duration) {
        self.freeze_at = Some(until);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.idle
    }

    pub(super) fn has_unsynced(&self) -> bool {
        self.unsynced.is_some()
    }

    pub(super) fn sync_is_due_by_count(&self, options: &Options) -> bool {
        self.unsynced
            .is_some_and(|backlog| backlog.commits >= options.sync_commits)
    }

    /// Whether a bound is reached, so that commits must wait for a freeze.
    pub(super) fn freeze_is_needed(
        &self,
        options: &Options,
        heap_bytes: u64,
        log_end: LogOffset,
    ) -> bool {
        heap_bytes >= options.memtable_bytes
            || self.log_bytes(log_end) >= options.log_bytes()
            || self.memtable_logs > MAX_LOGS_TO_REPLAY
    }

    /// Whether the two memtables together are at a bound, so that commits must wait for a flush.
    /// One that was recovered, or that took a large batch, may have the size of two.
    pub(super) fn flush_is_needed(
        &self,
        options: &Options,
        heap_bytes: u64,
        log_end: LogOffset,
    ) -> bool {
        self.frozen
            .is_some_and(|(frozen_heap_bytes, frozen_log_bytes)| {
                let log_bytes = frozen_log_bytes + self.log_bytes(log_end);
                frozen_heap_bytes + heap_bytes > 2 * options.memtable_bytes
                    || log_bytes > options.log_bytes().saturating_mul(2)
            })
    }

    /// Whether to freeze if that takes no waiting.
    pub(super) fn freeze_is_wanted(&self, options: &Options) -> bool {
        self.unflushed
            .is_some_and(|backlog| backlog.commits >= options.checkpoint_commits)
    }

    pub(super) fn sync_due(&self, options: &Options) -> Option<Duration> {
        self.unsynced?.since.checked_add(options.sync_interval)
    }

    pub(super) fn voucher_due(&self, options: &Options) -> Option<Duration> {
        self.unvouched
            .then(|| self.last_commit_at + VOUCHER_DELAY.min(options.idle_after))
    }

    pub(super) fn idle_due(&self, options: &Options) -> Option<Duration> {
        self.last_commit_at
            .checked_add(options.idle_after)
            .filter(|_| !self.idle)
    }

    pub(super) fn freeze_due(&self, options: &Options) -> Option<Duration> {
        let since = self.unflushed?.since;
        let by_count = self
            .freeze_is_wanted(options)
            .then_some(self.last_commit_at);
        self.freeze_at
            .or(by_count)
            .or(since.checked_add(options.checkpoint_interval))
    }

    pub(super) fn next_due(&self, options: &Options) -> Option<Duration> {
        let dues = [
            Self::sync_due,
            Self::voucher_due,
            Self::idle_due,
            Self::freeze_due,
        ];
        dues.into_iter().filter_map(|due| due(self, options)).min()
    }

    /// How long to sleep before writing `bytes`. The pace falls as level 0 nears its limit, so
    /// that writers meet a slope and not a wall.
    pub(super) fn slow_down(
        &mut self,
        options: &Options,
        level0_segments: u64,
        bytes: u64,
    ) -> Option<Duration> {
        let start = 2 * u64::from(options.level0_segments);
        let halvings = (level0_segments.checked_sub(start)? * 6 / start).min(6);
        let pace = SLOWED_BYTES_PER_SECOND >> halvings;
        // A flush has a fixed cost, so filling even a tiny memtable must take some time.
        let pace = pace.min((options.memtable_bytes * 1000) >> halvings);
        self.delay += Duration::from_secs_f64(bytes as f64 / pace as f64);
        (self.delay >= LEAST_SLEEP).then(|| std::mem::take(&mut self.delay).min(LONGEST_SLEEP))
    }
}
