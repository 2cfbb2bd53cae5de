//! What rot or a discarded cache may have taken from the log, and so which commits may be missing.
//!
//! Writes to log files are numbered as they are made. A commit's record is in one of those made
//! while the commit was in flight, so a fault has not reached a commit unless it struck one of them.

use super::excuse::Excuse;
use super::history::{Commit, History};
use super::judge::Floors;

/// What has happened to the log since the last recovery, beyond what a crash does.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogLoss {
    /// The first write that a failed sync covered, if the cache has let go of those bytes.
    pub discarded_from: Option<usize>,
    /// Rot that a reader may take for a torn tail.
    pub wound: Option<LogDamage>,
}

/// Rot in one log file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogDamage {
    /// The writes of which it changed a byte, in rising order. There is at least one.
    pub writes: Vec<usize>,
    /// The log offset of the first byte that it changed.
    pub offset: u64,
    /// The last write to its file.
    pub last_in_file: usize,
}

/// The oldest states that a reader of the files may show.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Allowance {
    whole: usize,
    after_discard: usize,
    pub after_rot: usize,
}

impl Allowance {
    /// The excuse that it takes to show no more than the state at `position`, if any.
    pub fn excuse_for(&self, position: usize) -> Option<Excuse> {
        if position < self.after_discard {
            return Some(Excuse::BlindSpot);
        }
        (position < self.whole).then_some(Excuse::DiscardedCache)
    }
}

impl LogLoss {
    pub(super) fn allowance(&self, floors: Floors, history: &History) -> Allowance {
        let after_discard = self.still_cached(floors, history);
        Allowance {
            whole: floors.visible,
            after_discard,
            after_rot: self.out_of_blind_spot(floors, history.up_to(after_discard), history),
        }
    }

    /// The last position for which a voucher is sure to be left.
    pub(super) fn vouched(&self, floors: Floors, history: &History) -> usize {
        // A commit vouches for all that was durable when it began.
        let commits = history.up_to(self.still_cached(floors, history)).iter();
        let intact = commits.filter(|commit| !self.hits(|write| commit.writes.contains(&write)));
        let by_commits = intact.map(|commit| commit.vouches_for).max().unwrap_or(0);
        // So does the last write before the writer fell idle.
        let is_left = self.keeps_idle_voucher(floors)
            && !self.hits(|write| write + 1 == floors.writes_when_idle);
        let by_idling = if is_left { floors.vouched_in_cache } else { 0 };
        by_commits.max(by_idling).max(floors.vouched)
    }

    /// The last visible position whose bytes no failed sync has lost.
    fn still_cached(&self, floors: Floors, history: &History) -> usize {
        let Some(first) = self.discarded_from else {
            return floors.visible;
        };
        let commits = history.up_to(floors.visible).iter();
        let earlier = commits.take_while(|commit| commit.writes.end <= first);
        earlier.count().max(floors.durable).min(floors.visible)
    }

    /// How many of `commits` a reader must show, unless it reports the damage.
    fn out_of_blind_spot(&self, floors: Floors, commits: &[Commit], history: &History) -> usize {
        let Some(wound) = &self.wound else {
            return commits.len();
        };
        // The header of the next log vouches for all of this one.
        if (commits.iter()).any(|commit| commit.writes.start > wound.last_in_file) {
            return commits.len();
        }
        let is_before = |commit: &&Commit| {
            commit.writes.end <= wound.writes[0]
                || commit.offset.is_some_and(|end| end <= wound.offset)
        };
        let mut floor = commits.iter().take_while(is_before).count();
        // A commit and its voucher are never in one write.
        if wound.writes.len() == 1 && self.keeps_idle_voucher(floors) {
            floor = floor.max(floors.vouched_in_cache);
        }
        floor.max(self.vouched(floors, history)).min(commits.len())
    }

    fn keeps_idle_voucher(&self, floors: Floors) -> bool {
        (self.discarded_from).is_none_or(|first| first >= floors.writes_when_idle)
    }

    fn hits(&self, is_wanted: impl Fn(usize) -> bool) -> bool {
        let mut writes = self.wound.iter().flat_map(|wound| &wound.writes);
        writes.any(|&write| is_wanted(write))
    }
}
