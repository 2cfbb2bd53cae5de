//! Finds room on the disk for a group of commits, before any of it is written.
//!
//! Invariant: a commit that is refused here has left nothing behind.

use std::time::Duration;

use super::{Leader, Member, pending};
use crate::db::commit::request::Effect;
use crate::db::health::Work;
use crate::db::space::{Claim, Loan, Scarcity, long_key_bytes};
use crate::error::{Error, Result};
use crate::ids::LogOffset;
use crate::wal::BLOCK_BYTES;

/// How long writers wait for upkeep to free some room, before they are refused.
const PATIENCE: Duration = Duration::from_secs(10);
/// Room is secured ahead, in steps that grow with the memtable between these two.
const LEAST_STEP_BYTES: u64 = 16 << 10;
const MOST_STEP_BYTES: u64 = 4 << 20;

/// A log's first record lies anywhere in the block after its header's, so the file grows by up to
/// this much more than the record.
const GAP_BYTES: u64 = 2 * BLOCK_BYTES;

/// How far the memtable and the log may grow on the room that is secured.
#[derive(Clone, Copy, Default)]
pub(super) struct Credit {
    memtable_bytes: u64,
    log_end: LogOffset,
}

/// About the most by which some commits grow the memtable and the log.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth {
    memtable_bytes: u64,
    /// Of the longest key.
    key_bytes: u64,
    log_bytes: u64,
}

impl Growth {
    #[inline]
    pub(super) fn of(group: &mut [Member]) -> Growth {
        let mut growth = Growth::default();
        for Member { request, .. } in pending(group) {
            let bytes = request.size_bytes() as u64;
            growth.memtable_bytes += bytes + 16 * request.writes().count();
            let longest = request.writes().longest_key_bytes();
            growth.key_bytes = growth.key_bytes.max(longest);
            growth.log_bytes += bytes + bytes / 128 + 64;
        }
        growth
    }
}

impl Leader {
    /// Refuses the members that do not fit. The loan, if any, is for those that are left.
    #[inline]
    pub(super) fn find_room(&mut self, group: &mut [Member]) -> Result<Option<Loan>> {
        let growth = Growth::of(group);
        let is_empty = growth.memtable_bytes == 0;
        let is_covered = self.claim(growth).memtable_bytes <= self.credit.memtable_bytes
            && self.log.end().0 + growth.log_bytes <= self.credit.log_end.0;
        if (is_empty || is_covered) && !self.space.is_short() {
            return Ok(None);
        }
        self.ask_for_room(group, growth)
    }

    #[cold]
    fn ask_for_room(&mut self, group: &mut [Member], growth: Growth) -> Result<Option<Loan>> {
        let has_credit = !self.space.is_short() && self.take_credit(growth);
        self.log.set_writes_ahead(has_credit);
        if has_credit {
            return Ok(None);
        }
        self.credit = Credit::default();
        let adds = |member: &Member| member.request.effect() == Effect::Adds;
        if pending(group).any(|member| adds(member)) {
            let Some(refusal) = self.wait_for_room(growth)? else {
                return Ok(None);
            };
            self.refuse(group, &refusal, adds);
        }
        self.borrow_room(group)
    }

    fn take_credit(&mut self, growth: Growth) -> bool {
        let heap_bytes = self.memtable.heap_bytes();
        let step = (heap_bytes / 4).clamp(LEAST_STEP_BYTES, MOST_STEP_BYTES);
        let ahead = Growth {
            memtable_bytes: growth.memtable_bytes + step,
            log_bytes: growth.log_bytes + step,
            ..growth
        };
        let zeros = self.log.most_zeros_ahead(ahead.log_bytes);
        let secured = (self.space).secure(self.claim(ahead), ahead.log_bytes + zeros + GAP_BYTES);
        if secured.is_ok() {
            self.waiting_since = None;
            self.credit = Credit {
                memtable_bytes: self.claim(ahead).memtable_bytes,
                log_end: LogOffset(self.log.end().0 + ahead.log_bytes),
            };
        }
        secured.is_ok()
    }

    /// Has upkeep free room until `growth` fits. If it does not, this returns the refusal.
    fn wait_for_room(&mut self, growth: Growth) -> Result<Option<Error>> {
        let mut may_wait = growth.log_bytes <= self.space.capacity_bytes() / 2;
        loop {
            let secured = (self.space).secure(self.claim(growth), growth.log_bytes + GAP_BYTES);
            let Err(refusal) = secured else {
                self.waiting_since = None;
                self.context.health.note(Work::Room, None);
                if self.space.is_short() {
                    self.space.settle();
                }
                return Ok(None);
            };
            if !may_wait {
                return Ok(Some(refusal));
            }
            // Even a wait that found no job to do may have removed files.
            may_wait = self.free_some_room()?;
        }
    }

    /// Lets the commits that free room take theirs from the reserve.
    fn borrow_room(&mut self, group: &mut [Member]) -> Result<Option<Loan>> {
        if pending(group).next().is_none() {
            return Ok(None);
        }
        let growth = Growth::of(group);
        self.waiting_since = None;
        self.space.run_short();
        let scarcity = |leader: &Leader| {
            leader
                .space
                .scarcity(leader.claim(growth), growth.log_bytes)
        };
        // The earlier deletes pay for these, once there are enough of them to be worth a flush.
        let is_worth_waiting = self.held_bytes() >= LEAST_STEP_BYTES;
        while is_worth_waiting && scarcity(self) >= Scarcity::Pinned && self.free_some_room()? {}
        self.waiting_since = None;

        if pending(group).any(|member| self.must_refuse(member, scarcity(self))) {
            // Where the free space is not known, only taking it shows that it has come back.
            let Some(refusal) = self.wait_for_room(growth)? else {
                return Ok(None);
            };
            let found = scarcity(self);
            self.refuse(group, &refusal, |member| self.must_refuse(member, found));
        }
        let growth = Growth::of(group);
        self.space.set_claim(self.claim(growth), false);
        Ok(Some(self.lend_to_log(growth.log_bytes)))
    }

    /// Whether a commit that frees room would take too much of what is left.
    fn must_refuse(&self, Member { request, .. }: &Member, scarcity: Scarcity) -> bool {
        let is_held_back = || {
            let flushed = self.versions.current().flushed_seq();
            self.versions.snapshots().oldest() < flushed
        };
        let longest = request.writes().longest_key_bytes();
        let is_large = request.size_bytes() as u64 + long_key_bytes(longest) > LEAST_STEP_BYTES;
        match request.effect() {
            _ if is_large && scarcity >= Scarcity::Hopeless => true,
            _ if scarcity == Scarcity::Exhausted && request.size_bytes() > 0 => {
                !request.removes_cursor()
            }
            Effect::Adds | Effect::MostlyDeletes => scarcity > Scarcity::Mild,
            // Tombstones that a snapshot keeps from doing their work would use up the room for it.
            Effect::DeletesKeys => scarcity >= Scarcity::Critical && is_held_back(),
            Effect::Slight => false,
        }
    }

    fn refuse(&self, group: &mut [Member], refusal: &Error, is_refused: impl Fn(&Member) -> bool) {
        for member in pending(group).filter(|member| is_refused(member)) {
            self.space.note_refusal(refusal);
            member.settle(refusal.clone());
        }
    }

    /// Waits for one step of upkeep that may free room. Returns false if there was none to wait
    /// for, or if writers have waited long enough.
    fn free_some_room(&mut self) -> Result<bool> {
        let now = self.context.env.now();
        let deadline = *self.waiting_since.get_or_insert(now) + PATIENCE;
        if now >= deadline {
            return Ok(false);
        }
        self.context.env.mark("space.waited");
        let stepped = if self.has_frozen() {
            self.stall(|| self.upkeep.wait_for_flush()).map(|()| true)
        } else if self.flush_frees_room() && self.can_freeze_at_once() {
            self.freeze().map(|_| true)
        } else {
            self.stall(|| self.upkeep.reclaim(Some(deadline)))
        };
        let has_stepped = match stepped {
            Err(error) if error.is_full() => self.heal().map(|()| false)?,
            other => other?,
        };
        if !has_stepped && self.context.env.now() < deadline {
            self.waiting_since = None;
        }
        Ok(has_stepped)
    }

    /// Whether the memtable holds deletes, or holds on to a log that is worth giving back.
    pub(super) fn flush_frees_room(&self) -> bool {
        let memtable = &self.memtable;
        let has_deletes = memtable.deletes() > 0 || memtable.with_range_deletes(|_| ()).is_some();
        let is_large = self.held_bytes() >= self.space.memtable_bytes() / 16;
        !memtable.is_empty() && (has_deletes || is_large)
    }

    /// The size of the memtable or of the log behind it, whichever is more.
    fn held_bytes(&self) -> u64 {
        (self.memtable.heap_bytes()).max(self.policy.log_bytes(self.log.end()))
    }

    /// Room for `bytes` more of the log, and for the [gap](GAP_BYTES) before them: a loan adds
    /// one block of its own.
    pub(super) fn lend_to_log(&self, bytes: u64) -> Loan {
        let padding = u64::from(self.context.options.tuning().pads) * BLOCK_BYTES;
        (self.space).lend(
            &self.context.layout().log_dir,
            bytes + padding + BLOCK_BYTES,
        )
    }

    /// Gives up the room that was secured ahead.
    pub(super) fn return_credit(&mut self, is_resting: bool) {
        self.credit = Credit::default();
        (self.space).set_claim(self.claim(Growth::default()), is_resting);
    }

    #[inline]
    fn claim(&self, growth: Growth) -> Claim {
        let key_bytes = growth.key_bytes.max(self.memtable.longest_key_bytes());
        let heap_bytes = self.memtable.heap_bytes() + growth.memtable_bytes;
        Claim {
            memtable_bytes: heap_bytes + long_key_bytes(key_bytes),
            unsynced_bytes: self.log.end().0 - self.log.synced().0 + growth.log_bytes,
        }
    }
}
