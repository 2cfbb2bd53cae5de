//! Who still needs logs that recovery does not.
//!
//! A cursor holds the log from the lowest offset that it could have after a crash. So its hold
//! moves back before its commit is logged, and forward only once that commit is durable.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::db::context::Context;
use crate::db::signal::Signal;
use crate::db::version::{Version, VersionSet};
use crate::env::Mutex;
use crate::error::{Error, Result};
use crate::ids::LogOffset;

pub(crate) struct Retention {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
    holds: Mutex<Holds>,
    can_release: Arc<Signal>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    /// Holds the log whatever its size, for the length of one call.
    Pin(u64),
    Feed(u64),
    Cursor(String),
}

#[derive(Default)]
struct Holds {
    /// The lowest and the highest offset that each holder may turn out to stand at.
    offsets: BTreeMap<Holder, (LogOffset, LogOffset)>,
    /// Where cursors will stand once the log is synced. `None` is for one that is removed.
    unsynced_moves: BTreeMap<String, Option<LogOffset>>,
    /// The moves of commits that are not yet visible, each with what its cursor held before.
    undecided_moves: Vec<UndecidedMove>,
    /// The log before this is gone, or on its way out.
    floor: LogOffset,
    last_number: u64,
}

struct UndecidedMove {
    name: String,
    offset: Option<LogOffset>,
    held_before: Option<(LogOffset, LogOffset)>,
}

/// Keeps the log from some offset on, until it is dropped.
pub(crate) struct Hold {
    retention: Arc<Retention>,
    holder: Holder,
}

impl Retention {
    /// `can_release` is raised when a hold has let go of a log.
    pub(crate) fn new(
        context: &Arc<Context>,
        versions: &Arc<VersionSet>,
        can_release: &Arc<Signal>,
    ) -> Arc<Retention> {
        let holds = Holds {
            floor: versions.current().log_start(),
            ..Holds::default()
        };
        Arc::new(Retention {
            context: context.clone(),
            versions: versions.clone(),
            holds: Mutex::new(&context.env, "retention", holds),
            can_release: can_release.clone(),
        })
    }

    /// Has the stored cursors hold the log. Call it before any job runs.
    pub(crate) fn hold_for_cursors(&self, cursors: Vec<(String, LogOffset)>) {
        let mut holds = self.holds.lock();
        for (name, offset) in cursors {
            holds.set(Holder::Cursor(name), Some(offset));
        }
    }

    /// The oldest offset that a feed can start from, and the end of what is durable.
    pub(crate) fn offsets(&self) -> Range<LogOffset> {
        let floor = self.floor(&self.holds.lock());
        floor..self.versions.durable()
    }

    /// Fails if the log no longer reaches back to `offset`.
    pub(crate) fn check_reach(&self, offset: LogOffset) -> Result<()> {
        check_reach(offset, self.floor(&self.holds.lock()))
    }

    /// A feed's hold, which lasts only while the feed is within the cap.
    pub(crate) fn hold(self: &Arc<Self>, from: LogOffset) -> Result<Hold> {
        let mut holds = self.holds.lock();
        check_reach(from, self.floor(&holds))?;
        Ok(self.add_hold(&mut holds, Holder::Feed, from))
    }

    /// A hold on all of the log that there is, with no cap.
    pub(crate) fn pin(self: &Arc<Self>) -> Hold {
        self.add_hold(&mut self.holds.lock(), Holder::Pin, LogOffset::ZERO)
    }

    /// Checks the cursors' moves of one commit, and holds the log for them all or for none.
    pub(crate) fn admit_cursor_moves(
        &self,
        moves: &[(String, Option<LogOffset>)],
        log_end: LogOffset,
    ) -> Result<()> {
        let mut holds = self.holds.lock();
        let targets = (moves.iter()).filter_map(|(name, offset)| Some((name, (*offset)?)));
        for (name, offset) in targets {
            check_reach(offset, holds.floor)?;
            if offset > log_end {
                return Err(Error::invalid(format!(
                    "the cursor {name:?} cannot go to offset {offset}, because the log ends at {log_end}"
                )));
            }
        }
        for (name, offset) in moves.iter().cloned() {
            let holder = Holder::Cursor(name.clone());
            let held_before = holds.offsets.get(&holder).copied();
            if let Some(offset) = offset {
                holds.widen(holder, offset);
            }
            holds.undecided_moves.push(UndecidedMove {
                name,
                offset,
                held_before,
            });
        }
        Ok(())
    }

    /// Says that the commits of the admitted moves are in the log.
    pub(crate) fn confirm_cursor_moves(&self) {
        let holds = &mut *self.holds.lock();
        let moves = holds.undecided_moves.drain(..);
        (holds.unsynced_moves).extend(moves.map(|one| (one.name, one.offset)));
    }

    /// Says that the commits of the moves which are not confirmed are gone for good.
    pub(crate) fn revert_cursor_moves(&self) {
        self.change(|holds| {
            while let Some(one) = holds.undecided_moves.pop() {
                match one.held_before {
                    Some(held) => holds.offsets.insert(Holder::Cursor(one.name), held),
                    None => holds.offsets.remove(&Holder::Cursor(one.name)),
                };
            }
        });
    }

    /// Says that the moves so far are durable, so their cursors need no earlier offset.
    pub(crate) fn settle_cursor_moves(&self) {
        self.change(|holds| {
            for (name, offset) in std::mem::take(&mut holds.unsynced_moves) {
                holds.set(Holder::Cursor(name), offset);
            }
        });
    }

    /// Whether a call is at work on the files of some committed state.
    pub(crate) fn is_pinned(&self) -> bool {
        let holds = self.holds.lock();
        matches!(holds.offsets.keys().next(), Some(Holder::Pin(_)))
    }

    /// Whether a checkpoint could now let go of a log.
    pub(crate) fn can_release(&self) -> bool {
        self.has_needless_log(&self.holds.lock())
    }

    /// How many of the oldest logs nobody needs if replay is to start at `replay_from`. They are
    /// given to no feed from here on. Only the publisher may call this.
    pub(crate) fn release(&self, replay_from: LogOffset) -> usize {
        let mut holds = self.holds.lock();
        let version = self.versions.current();
        let count = self.needless_logs(&holds, &version, replay_from);
        holds.floor = holds.floor.max(version.logs()[count].start);
        count
    }

    /// A read-only handle's logs are let go of by the writer, and not through this.
    fn floor(&self, holds: &Holds) -> LogOffset {
        holds.floor.max(self.versions.current().log_start())
    }

    fn add_hold(
        self: &Arc<Self>,
        holds: &mut Holds,
        kind: fn(u64) -> Holder,
        offset: LogOffset,
    ) -> Hold {
        holds.last_number += 1;
        let holder = kind(holds.last_number);
        holds.set(holder.clone(), Some(offset));
        let retention = self.clone();
        Hold { retention, holder }
    }

    fn change(&self, change: impl FnOnce(&mut Holds)) {
        let mut holds = self.holds.lock();
        change(&mut holds);
        if self.has_needless_log(&holds) {
            self.can_release.raise();
        }
    }

    fn has_needless_log(&self, holds: &Holds) -> bool {
        let version = self.versions.current();
        self.needless_logs(holds, &version, version.replay_from()) > 0
    }

    /// A count and no offset, since an empty log starts where the next one does.
    fn needless_logs(&self, holds: &Holds, version: &Version, replay_from: LogOffset) -> usize {
        let options = &self.context.options;
        let newest = self.versions.durable();
        let is_needless = |end: &LogOffset| {
            let behind = newest.0.saturating_sub(end.0);
            *end <= replay_from
                && behind >= options.feed_keep_bytes
                && !holds.holds(*end, behind <= options.feed_cap_bytes)
        };
        let ends = version.logs().iter().skip(1).map(|next| next.start);
        ends.take_while(is_needless).count()
    }
}

impl Holds {
    fn set(&mut self, holder: Holder, offset: Option<LogOffset>) {
        match offset {
            Some(offset) => self.offsets.insert(holder, (offset, offset)),
            None => self.offsets.remove(&holder),
        };
    }

    /// Has `holder` hold the log from `offset` on, besides whatever it still holds.
    fn widen(&mut self, holder: Holder, offset: LogOffset) {
        let (lowest, highest) = self.offsets.entry(holder).or_insert((offset, offset));
        (*lowest, *highest) = (offset.min(*lowest), offset.max(*highest));
    }

    /// Whether a log that ends at `end` is held.
    fn holds(&self, end: LogOffset, is_within_cap: bool) -> bool {
        self.offsets.iter().any(|(holder, &(lowest, highest))| {
            // A holder that has been passed once has nothing more to lose.
            let in_reach = highest >= self.floor && is_within_cap;
            lowest < end && (in_reach || matches!(holder, Holder::Pin(_)))
        })
    }
}

impl Hold {
    pub(super) fn move_to(&self, offset: LogOffset) {
        (self.retention).change(|holds| holds.set(self.holder.clone(), Some(offset)));
    }

    pub(super) fn check_reach(&self, offset: LogOffset) -> Result<()> {
        self.retention.check_reach(offset)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        (self.retention).change(|holds| holds.set(self.holder.clone(), None));
    }
}

fn check_reach(offset: LogOffset, oldest: LogOffset) -> Result<()> {
    if offset < oldest {
        return Err(Error::FeedExpired { offset, oldest });
    }
    Ok(())
}
