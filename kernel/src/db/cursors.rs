//! Named places in the change feed. They are entries of the system keyspace.
//!
//! Invariant: a cursor holds the log from the lowest offset that it could have after a crash. So a
//! hold moves back before its commit is logged, and forward only once that commit is durable.

use std::path::Path;
use std::sync::Arc;

use super::Db;
use super::catalog::{self, tag};
use super::core::Core;
use super::keys::Prefix;
use super::retention::Holder;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::ids::LogOffset;

impl Db {
    /// Makes or moves a cursor, durably. See [`Batch::set_cursor`](super::Batch::set_cursor).
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let now = db.feed_offsets().end;
    /// db.set_cursor("replica", now)?;
    /// assert_eq!(db.cursors()?, [("replica".to_owned(), now)]);
    /// db.remove_cursor("replica")?;
    /// assert_eq!(db.cursor("replica")?, None);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn set_cursor(&self, name: &str, offset: LogOffset) -> Result<()> {
        self.write_one(|request| request.move_cursor(name, Some(offset)))
    }

    /// Removes a cursor, durably, so that it holds no more log. It need not exist.
    pub fn remove_cursor(&self, name: &str) -> Result<()> {
        self.write_one(|request| request.move_cursor(name, None))
    }

    /// Where a cursor stands, if there is one of this name.
    pub fn cursor(&self, name: &str) -> Result<Option<LogOffset>> {
        let value = self.get_in(Prefix::SYSTEM, &catalog::system_key(tag::CURSOR, name)?)?;
        value
            .map(|value| decode_offset(&value, &self.core().layout().dir))
            .transpose()
    }

    /// Every cursor, by name.
    pub fn cursors(&self) -> Result<Vec<(String, LogOffset)>> {
        self.core().cursors()
    }
}

/// The cursors in `tree`, which is that of the database in `dir`.
pub(super) fn stored_in(tree: Arc<Tree>, dir: &Path) -> Result<Vec<(String, LogOffset)>> {
    let entries = catalog::entries_under(tree, tag::CURSOR)?.into_iter();
    entries
        .map(|(name, value)| Ok((name, decode_offset(&value, dir)?)))
        .collect()
}

fn decode_offset(value: &[u8], dir: &Path) -> Result<LogOffset> {
    let bytes = value.try_into().map_err(|_| catalog::bad_entry(dir))?;
    Ok(LogOffset(u64::from_le_bytes(bytes)))
}

impl Core {
    fn cursors(&self) -> Result<Vec<(String, LogOffset)>> {
        self.check_open()?;
        stored_in(self.tree(), &self.layout().dir).map_err(|error| self.explain(error))
    }

    /// Has the stored cursors hold the log. Call before upkeep starts.
    pub(super) fn hold_for_cursors(&self, cursors: Vec<(String, LogOffset)>) {
        for (name, offset) in cursors {
            self.set_hold(Holder::Cursor(name), Some(offset));
        }
    }

    /// Checks the moves of one commit, and holds the log for them all or for none.
    pub(super) fn hold_for_moves(
        &self,
        moves: &[(String, Option<LogOffset>)],
        log_end: LogOffset,
    ) -> Result<()> {
        let targets = || {
            moves
                .iter()
                .filter_map(|(name, offset)| Some((name, (*offset)?)))
        };
        let mut state = self.state.lock();
        for (name, offset) in targets() {
            state.holds.check_reach(offset)?;
            if offset > log_end {
                return Err(Error::invalid(format!(
                    "the cursor {name:?} cannot go to offset {offset}, because the log ends at {log_end}"
                )));
            }
        }
        targets()
            .try_for_each(|(name, offset)| state.holds.lower(Holder::Cursor(name.clone()), offset))
    }
}
