//! What the database still owes, after a fault, of the work that no call waits for.

use std::time::Duration;

use stormkeel_sim::{CallKind, Delivery, FaultKind};

use super::errors::{may_halt, must_halt};
use crate::workloads::oracle::{Excuse, Promise};
use crate::workloads::store::room::is_reserve;

/// The faults of one process, as its background tasks find them.
pub(super) struct Upkeep<'a> {
    /// Every fault that has reached one of its calls.
    pub deliveries: &'a [Delivery],
    /// How many of them came before the last resume.
    pub lifted: usize,
    /// Whether the kernel has said that it was halted, in the time that is asked about.
    pub says_halted: bool,
    /// Whether room has been short in that time.
    pub is_short: bool,
    /// Whether a segment has been rotten, or a file missing.
    pub has_damage: bool,
    /// No stalled call takes longer.
    pub longest_stall: Duration,
}

impl Upkeep<'_> {
    /// Whether it has halted, and with cause.
    pub fn has_halted(&self) -> bool {
        let has_cause = self.has_damage || self.is_short || self.errors().any(may_halt);
        let struck_log =
            |one: &Delivery| one.kind.is_error() && must_halt(one) && one.path.ends_with(".wal");
        (self.says_halted && has_cause) || self.deliveries[self.lifted..].iter().any(struck_log)
    }

    /// Why the timers may not have run, though the writer was left alone from `start` on.
    pub fn excuse_for_timers(&self, start: Duration) -> Option<Excuse> {
        if self.has_halted() {
            return Some(Excuse::HaltedUpkeep);
        }
        self.has_stalled_since(start)
            .then_some(Excuse::StalledUpkeep)
    }

    pub fn has_stalled_since(&self, start: Duration) -> bool {
        let mut stalls = (self.deliveries.iter()).filter(|one| one.kind == FaultKind::Stall);
        // A stall is on record only once the call has its effect, which may be at either end.
        let overlaps =
            |stall: &Delivery| Duration::from_nanos(stall.at.time_ns) + self.longest_stall >= start;
        stalls.any(overlaps)
    }

    /// What a drop promises, which began after `earlier` deliveries, and why it is not more.
    pub fn promise_of_drop(&self, earlier: usize) -> (Option<Promise>, Option<Excuse>) {
        if self.has_halted() {
            return (None, Some(Excuse::HaltedUpkeep));
        }
        // The one file whose removal a checkpoint waits for is its own temporary.
        let stops_checkpoint = |one: &Delivery| {
            let is_needed = one.call != CallKind::RemoveFile || one.path.ends_with(".tmp");
            let is_about_room = one.call == CallKind::FreeBytes || is_reserve(&one.path);
            one.kind.is_error() && is_needed && !is_about_room
        };
        match self.deliveries[earlier..].iter().any(stops_checkpoint) {
            true => (Some(Promise::Durable), Some(Excuse::FailedDrop)),
            false => (Some(Promise::Vouched), None),
        }
    }

    /// Whether upkeep cannot come to rest. It reads segments, and no log.
    pub fn is_blocked(&self, errors_go_on: bool) -> bool {
        errors_go_on || self.has_damage || self.is_short
    }

    fn errors(&self) -> impl Iterator<Item = &Delivery> {
        self.deliveries.iter().filter(|one| one.kind.is_error())
    }
}
