//! The one writer of the log and the active memtable: validate, then log, then apply.

use std::sync::Arc;
use std::time::Duration;

use super::policy::{self, Policy};
use super::{CursorHolds, Durability, Receipt, Request, Upkeep};
use crate::db::context::Context;
use crate::db::version::{VersionSet, VisibleSeq};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::Seq;
use crate::memtable::Memtable;
use crate::wal::{self, RecordKind};

/// One commit of a group.
pub(super) struct Member {
    pub request: Request,
    pub outcome: Result<Receipt>,
}

impl Member {
    pub(super) fn new(request: Request) -> Member {
        let outcome = Err(Error::Closed);
        Member { request, outcome }
    }
}

pub(crate) struct Leader {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
    upkeep: Arc<dyn Upkeep>,
    cursors: Arc<dyn CursorHolds>,
    log: wal::Writer,
    /// The current version's active memtable and its counter, at hand without a lock.
    memtable: Arc<Memtable>,
    visible: VisibleSeq,
    last_seq: Seq,
    policy: Policy,
    has_unsynced_cursor_moves: bool,
}

impl Leader {
    /// `log` is the last of the current version, whose memtable has `replayed_commits`.
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        (log, replayed_commits): (wal::Writer, u64),
        upkeep: Arc<dyn Upkeep>,
        cursors: Arc<dyn CursorHolds>,
    ) -> Leader {
        let version = versions.current();
        assert_eq!(version.logs().last(), Some(&log.log()));
        assert_eq!(versions.durable(), log.synced());
        let replay_from = version.replay_from();
        let logs = version.logs().iter().filter(|log| log.start >= replay_from);
        Leader {
            context: context.clone(),
            versions: versions.clone(),
            upkeep,
            cursors,
            log,
            memtable: version.active().clone(),
            visible: version.visible_counter(),
            last_seq: version.visible(),
            policy: Policy::new(
                replay_from,
                logs.count(),
                replayed_commits,
                context.env.now(),
            ),
            has_unsynced_cursor_moves: false,
        }
    }

    /// Commits the group with one write and at most one sync, and gives each member its outcome.
    pub(super) fn commit(&mut self, group: &mut [Member]) {
        let sizes = group
            .iter()
            .map(|member| member.request.size_bytes() as u64);
        if let Err(error) = self.make_room(sizes.sum()) {
            (group.iter_mut()).for_each(|member| member.outcome = Err(error.clone()));
            return;
        }
        self.validate(group);
        if let Err(error) = self.log(group) {
            let error = self.context.health.failed(error);
            if group.len() > 1 {
                self.context.env.mark("commit.group_failed");
            }
            admitted(group).for_each(|member| member.outcome = Err(error.clone()));
            return;
        }
        self.apply(group);
    }

    /// Numbers the members that may commit. The others get their errors.
    fn validate(&mut self, group: &mut [Member]) {
        for index in 0..group.len() {
            let (earlier, later) = group.split_at_mut(index);
            let Member { request, outcome } = &mut later[0];
            let earlier = admitted(earlier).map(|member| &member.request);
            *outcome = self.admit(request, earlier).map(|()| {
                request.set_first_seq(Seq(self.last_seq.0 + 1));
                self.last_seq.0 += request.writes().count();
                Receipt::new(self.last_seq, None)
            });
        }
    }

    /// Says whether `request` may commit after the `earlier` ones of its group, which no version
    /// shows yet. Once it is admitted, it must be logged or the database must halt.
    #[inline]
    fn admit<'a>(
        &mut self,
        request: &mut Request,
        earlier: impl Iterator<Item = &'a Request>,
    ) -> Result<()> {
        let env = &self.context.env;
        if let Some(name) = request.dropped_keyspace() {
            env.mark("commit.keyspace_was_dropped");
            let name = name.to_owned();
            return Err(Error::NoKeyspace { name });
        }
        if let Some(reads) = request.reads() {
            let mut writes = earlier.flat_map(|request| request.writes().entries());
            if writes.any(|write| reads.touched_by(&write)) {
                env.mark("transaction.conflict_in_group");
                return Err(Error::Conflict);
            }
            if reads.changed_in(&self.versions.current())? {
                env.mark("transaction.conflict");
                return Err(Error::Conflict);
            }
        }
        let moves = request.take_cursor_moves();
        if !moves.is_empty() {
            self.cursors.admit(moves, self.log.end())?;
            self.has_unsynced_cursor_moves = true;
        }
        request.mark_dropped_keyspace();
        Ok(())
    }

    fn log(&mut self, group: &mut [Member]) -> Result<()> {
        let metrics = &self.context.metrics;
        let start = self.log.end();
        let (mut commits, mut bytes, mut syncs_wanted) = (0, 0, 0);
        metrics.time(&metrics.append_ns, || {
            for Member { request, outcome } in admitted(group) {
                if let (Ok(receipt), 1..) = (outcome, request.writes().count()) {
                    let payload = request.writes().payload();
                    self.log.append(RecordKind::Commit, payload)?;
                    *receipt = Receipt::new(receipt.seq(), Some(self.log.end()));
                    commits += 1;
                    bytes += payload.len() as u64;
                }
                syncs_wanted += usize::from(request.durability() == Durability::Sync);
            }
            Ok::<(), Error>(())
        })?;
        if commits > 0 {
            metrics.commits.add(commits);
            metrics.committed_bytes.add(bytes);
            if self.policy.committed(commits, self.context.env.now()) {
                self.upkeep.set_idle(false);
            }
        }

        let is_due = syncs_wanted > 0 || self.policy.sync_is_due_by_count(&self.context.options);
        if is_due && self.policy.has_unsynced() {
            if syncs_wanted > 1 {
                self.context.env.mark("commit.shared_sync");
            }
            self.sync(wal::Writer::sync)?;
        } else {
            metrics.time(&metrics.append_ns, || self.log.write())?;
        }
        (self.context.metrics.log_bytes).add(self.log.end().0 - start.0);
        Ok(())
    }

    fn apply(&mut self, group: &mut [Member]) {
        let metrics = &self.context.metrics;
        metrics.time(&metrics.insert_ns, || {
            let entries = admitted(group).flat_map(|member| member.request.writes().entries());
            self.memtable.insert_all(entries);
        });
        self.context.env.preempt("apply");
        self.visible.advance(self.last_seq, self.log.end());
        self.announce_durable();
    }

    fn sync(&mut self, sync: fn(&mut wal::Writer) -> Result<()>) -> Result<()> {
        let metrics = &self.context.metrics;
        metrics.time(&metrics.sync_ns, || sync(&mut self.log))?;
        assert_eq!(self.log.synced(), self.log.end());
        metrics.syncs.add(1);
        self.policy.synced();
        Ok(())
    }

    /// Call when every logged commit is visible.
    fn announce_durable(&mut self) {
        if self.versions.durable() != self.log.synced() {
            self.versions.advance_durable(self.log.synced());
            if std::mem::take(&mut self.has_unsynced_cursor_moves) {
                self.cursors.settle();
            }
        }
    }

    /// Waits as long as it takes to keep memory, the log and level 0 within their bounds.
    fn make_room(&mut self, bytes: u64) -> Result<()> {
        self.context.health.check_not_halted()?;
        if bytes == 0 {
            return Ok(());
        }
        let options = &self.context.options;
        let level0 = self.versions.level0_segments();
        if let Some(delay) = self.policy.slow_down(options, level0, bytes) {
            self.context.env.mark("commit.slowed");
            self.stall(|| self.context.env.sleep(delay));
        }

        let (heap_bytes, log_end) = (self.memtable.heap_bytes(), self.log.end());
        if self.policy.freeze_is_needed(options, heap_bytes, log_end) {
            self.freeze()?;
        } else if self.policy.freeze_is_wanted(options) && self.can_freeze_at_once() {
            self.context.env.mark("checkpoint.by_policy");
            self.freeze()?;
        }
        let (options, heap_bytes) = (&self.context.options, self.memtable.heap_bytes());
        if self.policy.flush_is_needed(options, heap_bytes, log_end) {
            if self.has_frozen() {
                self.stall(|| self.upkeep.wait_for_flush())?;
            }
            self.policy.flushed();
        }
        self.context.health.check_not_halted()
    }

    /// Counts the time in `wait` as a stall of the writers.
    fn stall<T>(&self, wait: impl FnOnce() -> T) -> T {
        let Context { env, metrics, .. } = &*self.context;
        let _span = tracing::debug_span!("stall").entered();
        let started = env.now();
        let result = wait();
        metrics.stalls.add(1);
        metrics.stall_ns.add_time(env.now().saturating_sub(started));
        result
    }

    fn has_frozen(&self) -> bool {
        self.versions.current().frozen().is_some()
    }

    fn can_freeze_at_once(&self) -> bool {
        let limit = policy::level0_limit(&self.context.options);
        !self.has_frozen() && self.versions.level0_segments() < limit
    }

    /// Freezes the memtable, if it holds anything, and starts the next log. Returns the last commit.
    pub(super) fn freeze(&mut self) -> Result<Seq> {
        self.context.health.check_not_halted()?;
        if self.memtable.is_empty() {
            return Ok(self.last_seq);
        }
        if !self.can_freeze_at_once() {
            self.context.env.mark("commit.stalled");
            let limit = policy::level0_limit(&self.context.options);
            self.stall(|| {
                self.upkeep.wait_for_flush()?;
                self.upkeep.wait_for_level0(limit)
            })?;
        }
        (self.rotate()).map_err(|error| self.context.health.failed(error))?;

        self.policy
            .froze(self.log.end(), self.memtable.heap_bytes());
        let Context { env, options, .. } = &*self.context;
        self.memtable = Arc::new(Memtable::new(env, options.memtable_bytes));
        (self.versions).freeze(self.last_seq, self.memtable.clone(), self.log.log());
        Ok(self.last_seq)
    }

    /// Ends the log and starts the spare, which the checkpoint lists already.
    fn rotate(&mut self) -> Result<()> {
        let _span = tracing::debug_span!("rotate").entered();
        let spare = self.versions.current().spare();
        let spare = spare.expect("each flush leaves a spare log");
        let path = self.context.layout().log(spare.id);
        let file = NamedFile::open_to_write(&self.context.env, &path)?;
        self.finish_log()?;
        let log = spare.starting_at(self.log.end());
        let mut next = wal::Writer::start(file, log, self.context.options.tuning())?;
        // The header is synced first, so that any record in the file vouches for it.
        next.sync_as_is()?;
        self.log = next;
        self.context.env.mark("wal.rotated");
        Ok(())
    }

    /// Makes all of the log durable, vouchers too, before something else vouches for its end.
    pub(super) fn finish_log(&mut self) -> Result<()> {
        if self.log.synced() < self.log.end() {
            self.sync(wal::Writer::sync_as_is)?;
            self.announce_durable();
        }
        Ok(())
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub(super) fn next_due(&self) -> Option<Duration> {
        self.context.health.check_not_halted().ok()?;
        self.policy.next_due(&self.context.options)
    }

    /// Does what the clock has made due.
    pub(super) fn tick(&mut self) -> Result<()> {
        let context = self.context.clone();
        let Context {
            env,
            options,
            health,
            ..
        } = &*context;
        health.check_not_halted()?;
        let now = env.now();
        let has_come = |due: Option<Duration>| due.is_some_and(|due| due <= now);
        if has_come(self.policy.sync_due(options)) {
            env.mark("wal.synced_by_timer");
            (self.sync(wal::Writer::sync)).map_err(|error| health.failed(error))?;
            self.announce_durable();
        }
        if has_come(self.policy.voucher_due(options)) {
            env.mark("wal.idle_voucher");
            let appended = self.log.append(RecordKind::Voucher, &[]);
            let written = appended.and_then(|()| self.log.write());
            written.map_err(|error| health.failed(error))?;
            self.policy.vouched();
        }
        if has_come(self.policy.idle_due(options)) {
            let is_worth_flushing = policy::is_worth_flushing(options, &self.versions.current());
            self.policy.fell_idle(is_worth_flushing.then_some(now));
            self.upkeep.set_idle(true);
        }
        if has_come(self.policy.freeze_due(options)) {
            self.policy.put_off_freeze(now + options.poll_interval());
            if self.can_freeze_at_once() {
                env.mark("checkpoint.by_timer");
                self.freeze()?;
            }
        }
        Ok(())
    }
}

fn admitted(group: &mut [Member]) -> impl Iterator<Item = &mut Member> {
    group.iter_mut().filter(|member| member.outcome.is_ok())
}
