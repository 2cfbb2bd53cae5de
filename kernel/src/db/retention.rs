//! Who still needs logs that recovery does not.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::core::{Core, State};
use crate::checkpoint::Checkpoint;
use crate::error::{Error, Result};
use crate::ids::LogOffset;
use crate::levels::Levels;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Holder {
    /// Holds the log whatever its size, for the length of one call.
    Pin(u64),
    Feed(u64),
    Cursor(String),
}

pub(super) struct Holds {
    /// The lowest and the highest offset that each holder may turn out to stand at.
    offsets: BTreeMap<Holder, (LogOffset, LogOffset)>,
    /// The log before this is gone, or on its way out.
    floor: LogOffset,
    last_number: u64,
}

impl Holds {
    pub(super) fn new(floor: LogOffset) -> Holds {
        Holds {
            offsets: BTreeMap::new(),
            floor,
            last_number: 0,
        }
    }

    pub(super) fn raise_floor(&mut self, floor: LogOffset) {
        self.floor = self.floor.max(floor);
    }

    pub(super) fn floor(&self) -> LogOffset {
        self.floor
    }

    pub(super) fn check_reach(&self, offset: LogOffset) -> Result<()> {
        if offset < self.floor {
            return Err(Error::FeedExpired {
                offset,
                oldest: self.floor,
            });
        }
        Ok(())
    }

    /// Has `holder` hold the log from `offset` on, besides whatever it still holds.
    pub(super) fn lower(&mut self, holder: Holder, offset: LogOffset) -> Result<()> {
        self.check_reach(offset)?;
        let (lowest, highest) = self.offsets.entry(holder).or_insert((offset, offset));
        (*lowest, *highest) = (offset.min(*lowest), offset.max(*highest));
        Ok(())
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Whether a log that ends at `end` is held, when the newest one reaches `behind` further.
    fn holds(&self, end: LogOffset, behind: u64, cap_bytes: u64) -> bool {
        self.offsets.iter().any(|(holder, &(lowest, highest))| {
            // A holder that has been passed once has nothing more to lose.
            let in_reach = highest >= self.floor && behind <= cap_bytes;
            lowest < end && (in_reach || matches!(holder, Holder::Pin(_)))
        })
    }
}

/// The files of one committed state, none of which goes while this lives.
pub(super) struct Pinned<'a> {
    core: &'a Core,
    holder: Holder,
    /// Names the files. Its last log is durable up to `synced_to`, and may be growing.
    pub checkpoint: Checkpoint,
    /// Keeps the segments.
    _levels: Arc<Levels>,
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.core.set_hold(self.holder.clone(), None);
    }
}

impl Core {
    pub(super) fn pin(&self) -> Result<Pinned<'_>> {
        self.check_open()?;
        // A checkpoint on its way to the disk has chosen the logs to release already.
        let _publisher = self.publisher.lock();
        let mut state = self.state.lock();
        let holder = Holder::Pin(state.holds.new_number());
        state
            .holds
            .offsets
            .insert(holder.clone(), Default::default());
        Ok(Pinned {
            core: self,
            holder,
            checkpoint: self.describe(&state, &state.levels),
            _levels: state.levels.clone(),
        })
    }

    /// Moves or ends a hold, and lets upkeep release what that frees.
    pub(super) fn set_hold(&self, holder: Holder, offset: Option<LogOffset>) {
        let mut state = self.state.lock();
        match offset {
            Some(offset) => state.holds.offsets.insert(holder, (offset, offset)),
            None => state.holds.offsets.remove(&holder),
        };
        if self.logs_to_release(&state, state.replay_from) > 0 {
            self.wake_upkeep(&mut state);
        }
    }

    /// How many of the oldest logs nobody needs, if replay is to start at `replay_from`.
    pub(super) fn logs_to_release(&self, state: &State, replay_from: LogOffset) -> usize {
        let newest = self.durable();
        let is_needless = |end: &LogOffset| {
            let behind = newest.0.saturating_sub(end.0);
            *end <= replay_from
                && behind >= self.options.feed_keep_bytes
                && !state.holds.holds(*end, behind, self.options.feed_cap_bytes)
        };
        state
            .logs
            .iter()
            .skip(1)
            .map(|next| next.start)
            .take_while(is_needless)
            .count()
    }
}
