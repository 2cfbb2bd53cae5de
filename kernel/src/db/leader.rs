//! The one writer of the log and the memtable: validate, then log, then apply.
//!
//! Invariant: a commit becomes visible whole, in order, and not before it is as durable as it
//! asked to be. After a failed write or sync, nothing more is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::core::{Core, Frozen};
use super::policy::{self, Agenda};
use super::request::Request;
use super::retention::Holder;
use super::tree::Tree;
use super::upkeep::Chore;
use super::{Durability, Receipt};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{LogOffset, Seq};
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

pub(super) struct Leader {
    log: wal::Writer,
    memtable: Arc<Memtable>,
    last_seq: Seq,
    visible: Arc<AtomicU64>,
    agenda: Agenda,
    unsynced_cursor_moves: BTreeMap<String, Option<LogOffset>>,
}

impl Leader {
    pub(super) fn new(log: wal::Writer, tree: &Tree, agenda: Agenda) -> Leader {
        Leader {
            log,
            memtable: tree.active.clone(),
            last_seq: tree.visible(),
            visible: tree.visible_counter(),
            agenda,
            unsynced_cursor_moves: BTreeMap::new(),
        }
    }

    /// Commits the group with one write and at most one sync, and gives each member its outcome.
    pub(super) fn commit(&mut self, core: &Core, group: &mut [Member]) {
        let bytes = group
            .iter()
            .map(|member| member.request.writes.payload().len() as u64)
            .sum();
        if let Err(error) = self.make_room(core, bytes) {
            group
                .iter_mut()
                .for_each(|member| member.outcome = Err(error.clone()));
            return;
        }
        self.validate(core, group);
        if let Err(error) = self.log(core, group) {
            let error = core.failed(error);
            if group.len() > 1 {
                core.env.mark("commit.group_failed");
            }
            admitted(group).for_each(|member| member.outcome = Err(error.clone()));
            return;
        }
        self.apply(core, group);
    }

    /// Numbers the members that may commit. The others get their errors.
    fn validate(&mut self, core: &Core, group: &mut [Member]) {
        for index in 0..group.len() {
            let (earlier, later) = group.split_at_mut(index);
            let Member { request, outcome } = &mut later[0];
            let earlier = admitted(earlier).map(|member| &member.request);
            *outcome = request.admit(core, earlier, self.log.end()).map(|()| {
                request.writes.set_first_seq(Seq(self.last_seq.0 + 1));
                self.last_seq.0 += request.writes.count();
                self.unsynced_cursor_moves
                    .extend(request.cursor_moves.drain(..));
                Receipt {
                    seq: self.last_seq,
                    offset: None,
                }
            });
        }
    }

    fn log(&mut self, core: &Core, group: &mut [Member]) -> Result<()> {
        let metrics = &core.metrics;
        let start = self.log.end();
        let (mut commits, mut bytes, mut syncs_wanted) = (0, 0, 0);
        metrics.time(&metrics.append_ns, || {
            for Member { request, outcome } in admitted(group) {
                if let (Ok(receipt), 1..) = (outcome, request.writes.count()) {
                    self.log
                        .append(RecordKind::Commit, request.writes.payload())?;
                    receipt.offset = Some(self.log.end());
                    commits += 1;
                    bytes += request.writes.payload().len() as u64;
                }
                syncs_wanted += usize::from(request.durability == Durability::Sync);
            }
            Ok::<(), Error>(())
        })?;
        if commits > 0 {
            metrics.commits.add(commits);
            metrics.committed_bytes.add(bytes);
            if self.agenda.committed(commits, core.env.now()) {
                core.set_idle(false);
            }
        }

        if self.agenda.has_unsynced()
            && (syncs_wanted > 0 || self.agenda.sync_is_due_by_count(&core.options))
        {
            if syncs_wanted > 1 {
                core.env.mark("commit.shared_sync");
            }
            self.sync(core)?;
        } else {
            metrics.time(&metrics.append_ns, || self.log.write())?;
        }
        metrics.log_bytes.add(self.log.end().0 - start.0);
        Ok(())
    }

    fn apply(&mut self, core: &Core, group: &mut [Member]) {
        core.metrics.time(&core.metrics.insert_ns, || {
            self.memtable
                .insert_all(admitted(group).flat_map(|member| member.request.writes.entries()));
        });
        core.env.preempt("apply");
        self.visible.store(self.last_seq.0, Ordering::Release);
        self.announce_durable(core);
    }

    fn sync(&mut self, core: &Core) -> Result<()> {
        core.metrics
            .time(&core.metrics.sync_ns, || self.log.sync())?;
        core.metrics.syncs.add(1);
        self.agenda.synced();
        Ok(())
    }

    /// Call when every logged commit is visible.
    fn announce_durable(&mut self, core: &Core) {
        if core.durable() != self.log.synced() {
            core.set_durable(self.log.synced());
            for (name, offset) in std::mem::take(&mut self.unsynced_cursor_moves) {
                core.set_hold(Holder::Cursor(name), offset);
            }
        }
    }

    /// Waits as long as it takes to keep memory, the log and level 0 within their bounds.
    fn make_room(&mut self, core: &Core, bytes: u64) -> Result<()> {
        core.check_not_halted()?;
        if bytes == 0 {
            return Ok(());
        }
        let options = &core.options;
        let level0 = core.level0_segments.load(Ordering::Relaxed);
        if let Some(delay) = self.agenda.slow_down(options, level0, bytes) {
            core.env.mark("commit.slowed");
            core.stall(|| core.env.sleep(delay));
        }

        let heap_bytes = self.memtable.heap_bytes();
        if self
            .agenda
            .swap_is_needed(options, heap_bytes, self.log.end())
        {
            self.swap(core)?;
        } else if self.agenda.swap_is_wanted(options) && core.can_swap_at_once() {
            core.env.mark("checkpoint.by_policy");
            self.swap(core)?;
        }
        let heap_bytes = self.memtable.heap_bytes();
        if (self.agenda).flush_is_needed(options, heap_bytes, self.log.end()) {
            if core.tree().frozen.is_some() {
                core.stall(|| core.finish_flush())?;
            }
            self.agenda.flushed();
        }
        core.check_not_halted()
    }

    /// Freezes the memtable, if it holds anything, and starts the next log. Returns the last commit.
    pub(super) fn swap(&mut self, core: &Core) -> Result<Seq> {
        core.check_not_halted()?;
        if self.memtable.is_empty() {
            return Ok(self.last_seq);
        }
        if !core.can_swap_at_once() {
            core.env.mark("commit.stalled");
            let limit = policy::level0_limit(&core.options);
            core.stall(|| {
                core.finish_flush()?;
                core.work_until(Chore::Compact, |state| state.levels.level(0).len() < limit)
            })?;
        }
        self.rotate(core).map_err(|error| core.failed(error))?;

        let fresh = Arc::new(Memtable::new(&core.env, core.options.memtable_bytes));
        let full = std::mem::replace(&mut self.memtable, fresh);
        self.agenda.swapped(self.log.end(), full.heap_bytes());
        let mut state = core.state.lock();
        state.logs.push(self.log.log());
        state.spare = None;
        state.frozen = Some(Frozen {
            memtable: full.clone(),
            last_seq: self.last_seq,
            log_end: self.log.end(),
        });
        core.change_tree(|tree| {
            tree.frozen = Some(full);
            tree.active = self.memtable.clone();
        });
        core.wake_upkeep(&mut state);
        Ok(self.last_seq)
    }

    /// Ends the log and starts the spare, which the checkpoint lists already.
    fn rotate(&mut self, core: &Core) -> Result<()> {
        let _span = tracing::debug_span!("rotate").entered();
        let spare = core
            .state
            .lock()
            .spare
            .expect("each flush leaves a spare log");
        let file = NamedFile::open_to_write(&core.env, &core.layout().log(spare.id))?;
        self.finish_log(core)?;
        let mut next = wal::Writer::start(
            file,
            spare.starting_at(self.log.end()),
            core.options.tuning(),
        )?;
        // So that any record in the file vouches for its header.
        next.sync_as_is()?;
        self.log = next;
        core.env.mark("wal.rotated");
        Ok(())
    }

    /// Makes all of the log durable, vouchers too, before something else vouches for its end.
    pub(super) fn finish_log(&mut self, core: &Core) -> Result<()> {
        if self.log.synced() < self.log.end() {
            core.metrics
                .time(&core.metrics.sync_ns, || self.log.sync_as_is())?;
            core.metrics.syncs.add(1);
            self.agenda.synced();
            self.announce_durable(core);
        }
        Ok(())
    }

    pub(super) fn next_due(&self, core: &Core) -> Option<Duration> {
        core.check_not_halted().ok()?;
        self.agenda.next_due(&core.options)
    }

    /// Does what the clock has made due.
    pub(super) fn tick(&mut self, core: &Core) -> Result<()> {
        core.check_not_halted()?;
        let (options, now) = (&core.options, core.env.now());
        if self.agenda.sync_due(options).is_some_and(|due| due <= now) {
            core.env.mark("wal.synced_by_timer");
            self.sync(core).map_err(|error| core.failed(error))?;
            self.announce_durable(core);
        }
        if self
            .agenda
            .voucher_due(options)
            .is_some_and(|due| due <= now)
        {
            core.env.mark("wal.idle_voucher");
            let written = self
                .log
                .append(RecordKind::Voucher, &[])
                .and_then(|()| self.log.write());
            written.map_err(|error| core.failed(error))?;
            self.agenda.vouched();
        }
        if self.agenda.idle_due(options).is_some_and(|due| due <= now) {
            let worth_flushing =
                policy::is_worth_flushing(options, &self.memtable, &core.tree().levels);
            self.agenda.fell_idle(worth_flushing.then_some(now));
            core.set_idle(true);
        }
        if self.agenda.swap_due(options).is_some_and(|due| due <= now) {
            self.agenda.put_off_swap(now + options.poll_interval());
            if core.can_swap_at_once() {
                core.env.mark("checkpoint.by_timer");
                self.swap(core)?;
            }
        }
        Ok(())
    }
}

fn admitted(group: &mut [Member]) -> impl Iterator<Item = &mut Member> {
    group.iter_mut().filter(|member| member.outcome.is_ok())
}
