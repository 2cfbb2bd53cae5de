//! The one writer of the log and the active memtable: validate, then log, then apply.

mod resume;
mod room;

use std::sync::Arc;
use std::time::Duration;

use super::policy::{self, Policy};
use super::request::Effect;
use super::{CursorHolds, Durability, KeyspaceInfo, Receipt, Request, Upkeep};
use crate::db::context::Context;
use crate::db::health::Work;
use crate::db::space::Space;
use crate::db::version::{VersionSet, VisibleSeq};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{LogOffset, Seq};
use crate::memtable::Memtable;
use crate::wal::{self, BLOCK_BYTES, RecordKind};
use resume::Unsynced;
use room::Credit;

/// How often a commit that frees room is tried, if the log finds none.
const MOST_TRIES: u32 = 3;

/// One commit of a group.
pub(super) struct Member {
    pub request: Request,
    pub outcome: Result<Receipt>,
    /// Whether it has been refused for good.
    is_settled: bool,
}

impl Member {
    pub(super) fn new(request: Request) -> Member {
        Member {
            request,
            outcome: Err(Error::Closed),
            is_settled: false,
        }
    }

    fn settle(&mut self, refusal: Error) {
        (self.outcome, self.is_settled) = (Err(refusal), true);
    }
}

pub(crate) struct Leader {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
    space: Arc<Space>,
    upkeep: Arc<dyn Upkeep>,
    cursors: Arc<dyn CursorHolds>,
    log: wal::Writer,
    /// The current version's active memtable and its counter, at hand without a lock.
    memtable: Arc<Memtable>,
    visible: VisibleSeq,
    last_seq: Seq,
    policy: Policy,
    /// Where the log ends without the group that is on its way.
    visible_end: LogOffset,
    unsynced: Unsynced,
    has_unsynced_cursor_moves: bool,
    /// What that group has done before it is logged, and a resume has to undo.
    has_undecided_cursor_moves: bool,
    dropping: Vec<Arc<KeyspaceInfo>>,
    /// Still set after a panic on the way into the memtable.
    is_applying: bool,
    credit: Credit,
    /// Since when writers have been waiting for room.
    waiting_since: Option<Duration>,
    /// The earliest time at which the clock calls for another look at a full disk.
    next_look: Duration,
}

impl Leader {
    /// `log` is the last of the current version, whose memtable has `replayed_commits`.
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        space: &Arc<Space>,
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
            space: space.clone(),
            upkeep,
            cursors,
            visible_end: log.end(),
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
            unsynced: Unsynced::default(),
            has_unsynced_cursor_moves: false,
            has_undecided_cursor_moves: false,
            dropping: Vec::new(),
            is_applying: false,
            credit: Credit::default(),
            waiting_since: None,
            next_look: Duration::ZERO,
        }
    }

    /// Commits the group with one write and at most one sync, and gives each member its outcome.
    pub(super) fn commit(&mut self, group: &mut [Member]) {
        for tries in 1.. {
            let Err(error) = self.try_commit(group) else {
                return;
            };
            // The disk was filled since room was last found. Deletes may take theirs from the
            // reserve, though a job that has yet to notice may get to it first.
            if !error.is_write_without_room() {
                return;
            }
            // Each directory may have to find out for itself that its free space is overstated.
            let is_healed = self.heal().or_else(|_| self.heal()).is_ok();
            if !is_healed || tries == MOST_TRIES {
                return;
            }
            let adds = |member: &&mut Member| member.request.effect() == Effect::Adds;
            (pending(group).filter(adds)).for_each(|member| member.settle(error.clone()));
            if pending(group).next().is_none() {
                return;
            }
            self.context.env.mark("commit.tried_again");
        }
    }

    /// Fails only if the log does. The members that were in that write are then still pending.
    #[inline]
    fn try_commit(&mut self, group: &mut [Member]) -> Result<()> {
        let sizes = pending(group).map(|member| member.request.size_bytes() as u64);
        let room = (self.make_room(sizes.sum())).and_then(|()| self.find_room(group));
        let _loan = match room.and_then(|loan| self.heal().map(|()| loan)) {
            Ok(loan) => loan,
            Err(error) => {
                pending(group).for_each(|member| member.outcome = Err(error.clone()));
                // Starting the next log is a write to the log too.
                let has_halted = self.context.health.check_not_halted().is_err();
                return if has_halted { Err(error) } else { Ok(()) };
            }
        };
        self.validate(group);
        if let Err(error) = self.log(group) {
            let error = self.context.health.failed(error);
            if group.len() > 1 {
                self.context.env.mark("commit.group_failed");
            }
            admitted(group).for_each(|member| member.outcome = Err(error.clone()));
            return Err(error);
        }
        self.apply(group);
        Ok(())
    }

    /// Numbers the members that may commit. The others get their errors.
    fn validate(&mut self, group: &mut [Member]) {
        for index in 0..group.len() {
            let (earlier, later) = group.split_at_mut(index);
            let member = &mut later[0];
            if member.is_settled {
                continue;
            }
            let earlier = admitted(earlier).map(|member| &member.request);
            match self.admit(&member.request, earlier) {
                Ok(()) => {
                    member.request.set_first_seq(Seq(self.last_seq.0 + 1));
                    self.last_seq.0 += member.request.writes().count();
                    member.outcome = Ok(Receipt::new(self.last_seq, None));
                }
                Err(refusal) => member.settle(refusal),
            }
        }
    }

    /// Says whether `request` may commit after the `earlier` ones of its group, which no version
    /// shows yet. Once it is admitted, it must be logged or the database must halt.
    #[inline]
    fn admit<'a>(
        &mut self,
        request: &Request,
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
        let moves = request.cursor_moves();
        if !moves.is_empty() {
            self.cursors.admit(moves, self.log.end())?;
            self.has_undecided_cursor_moves = true;
        }
        if let Some(keyspace) = request.drops() {
            keyspace.set_dropped(true);
            self.dropping.push(keyspace.clone());
        }
        Ok(())
    }

    fn log(&mut self, group: &mut [Member]) -> Result<()> {
        let metrics = &self.context.metrics;
        let start = self.log.end();
        let (mut commits, mut bytes, mut syncs_wanted) = (0, 0, 0);
        metrics.time(&metrics.append_ns, || {
            for Member {
                request, outcome, ..
            } in admitted(group)
            {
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
        self.is_applying = true;
        metrics.time(&metrics.insert_ns, || {
            let entries = admitted(group).flat_map(|member| member.request.writes().entries());
            self.memtable.insert_all(entries);
        });
        let counts = admitted(group).map(|member| member.request.writes().count());
        (counts.filter(|&count| count > 0)).for_each(|count| self.unsynced.push(count));
        self.visible_end = self.log.end();
        self.dropping.clear();
        if std::mem::take(&mut self.has_undecided_cursor_moves) {
            self.cursors.confirm();
            self.has_unsynced_cursor_moves = true;
        }
        self.context.env.preempt("apply");
        self.visible.advance(self.last_seq, self.log.end());
        self.is_applying = false;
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
            assert_eq!(self.log.synced(), self.log.end());
            self.visible_end = self.log.end();
            self.unsynced.clear();
            self.versions.advance_durable(self.log.synced());
            if std::mem::take(&mut self.has_unsynced_cursor_moves) {
                self.cursors.settle();
            }
        }
    }

    /// Waits as long as it takes to keep memory, the log and level 0 within their bounds.
    fn make_room(&mut self, bytes: u64) -> Result<()> {
        self.heal()?;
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
        let fills_its_share = heap_bytes >= self.space.memtable_bytes();
        if fills_its_share || self.policy.freeze_is_needed(options, heap_bytes, log_end) {
            self.wait_for_range_deletes()?;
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
        Ok(())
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
        self.heal()?;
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
        let capacity_bytes = self.space.memtable_bytes();
        self.memtable = Arc::new(Memtable::new(&self.context.env, capacity_bytes));
        (self.versions).freeze(self.last_seq, self.memtable.clone(), self.log.log());
        self.return_credit(self.policy.is_idle());
        self.context.health.note(Work::Log, None);
        Ok(self.last_seq)
    }

    /// Flushed range deletes stay in memory until compaction has applied them, so writers wait
    /// while it is too far behind. Those that a snapshot keeps cannot be waited for.
    fn wait_for_range_deletes(&self) -> Result<()> {
        let most_bytes = policy::range_deletes_limit_bytes(&self.context.options);
        let are_too_many = || {
            let levels = self.versions.current().levels().clone();
            let oldest = self.versions.snapshots().oldest();
            levels.range_deletes.heap_bytes() > most_bytes
                && (levels.range_deletes.iter()).any(|delete| delete.seq <= oldest)
        };
        while are_too_many() && self.stall(|| self.upkeep.reclaim(None))? {}
        Ok(())
    }

    /// Ends the log and starts the spare, which the checkpoint lists already.
    fn rotate(&mut self) -> Result<()> {
        let _span = tracing::debug_span!("rotate").entered();
        let spare = self.versions.current().spare();
        let spare = spare.expect("each flush leaves a spare log");
        let path = self.context.layout().log(spare.id);
        let file = NamedFile::open_to_write(&self.context.factory.env, &path)?;
        let _loan = self.lend_to_log(2 * BLOCK_BYTES);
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
    fn finish_log(&mut self) -> Result<()> {
        if self.log.synced() < self.log.end() {
            self.sync(wal::Writer::sync_as_is)?;
            self.announce_durable();
        }
        Ok(())
    }

    /// Syncs the log for the last time.
    pub(super) fn close(&mut self) -> Result<()> {
        self.heal()?;
        (self.finish_log()).map_err(|error| self.context.health.failed(error))?;
        self.return_credit(true);
        Ok(())
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub(super) fn next_due(&self) -> Option<Duration> {
        self.context.health.check_not_halted().ok()?;
        self.policy.next_due(&self.context.options)
    }

    /// Does what the clock has made due, and sees whether a full disk has room again.
    pub(super) fn tick(&mut self) -> Result<()> {
        let now = self.context.env.now();
        if now >= self.next_look {
            // Half of the interval, so that the call which comes after a whole one is never early.
            self.next_look = now + self.context.options.poll_interval() / 2;
            self.heal()?;
            if self.space.is_short() {
                self.return_credit(true);
                if self.flush_frees_room() && self.can_freeze_at_once() {
                    self.freeze_by_clock()?;
                }
            }
        }
        self.do_what_is_due()
    }

    fn freeze_by_clock(&mut self) -> Result<()> {
        let frozen = self.freeze();
        (self.context.health).note(Work::Log, frozen.as_ref().err());
        frozen.map(drop)
    }

    fn do_what_is_due(&mut self) -> Result<()> {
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
            let _loan = self.space.is_short().then(|| self.lend_to_log(0));
            let appended = self.log.append(RecordKind::Voucher, &[]);
            let written = appended.and_then(|()| self.log.write());
            written.map_err(|error| health.failed(error))?;
            self.unsynced.push(0);
            self.visible_end = self.log.end();
            self.policy.vouched();
        }
        if has_come(self.policy.idle_due(options)) {
            let is_worth_flushing = policy::is_worth_flushing(options, &self.versions.current());
            self.policy.fell_idle(is_worth_flushing.then_some(now));
            self.return_credit(true);
            self.upkeep.set_idle(true);
        }
        if has_come(self.policy.freeze_due(options)) {
            self.policy.put_off_freeze(now + options.poll_interval());
            if self.can_freeze_at_once() {
                env.mark("checkpoint.by_timer");
                self.freeze_by_clock()?;
            }
        }
        Ok(())
    }
}

fn pending(group: &mut [Member]) -> impl Iterator<Item = &mut Member> {
    group.iter_mut().filter(|member| !member.is_settled)
}

fn admitted(group: &mut [Member]) -> impl Iterator<Item = &mut Member> {
    group.iter_mut().filter(|member| member.outcome.is_ok())
}
