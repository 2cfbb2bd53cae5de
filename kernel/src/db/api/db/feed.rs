//! The calls of a [`Db`] for the change feed and its named cursors.

use std::ops::Range;

use super::Db;
use crate::db::api::Feed;
use crate::db::feed::cursors;
use crate::db::keys::{Prefix, system_key, tag};
use crate::error::Result;
use crate::ids::LogOffset;

impl Db {
    /// The commits from `from` on, or [`Error::FeedExpired`](crate::Error::FeedExpired) if
    /// the log no longer reaches there.
    /// An offset comes from [`feed_offsets`](Db::feed_offsets), a cursor or an earlier feed.
    pub fn feed(&self, from: LogOffset) -> Result<Feed> {
        Feed::new(self, from)
    }

    /// The oldest offset that a feed can start from, and the end of what is durable.
    pub fn feed_offsets(&self) -> Range<LogOffset> {
        self.0.retention.offsets()
    }

    /// How far a reader may fall behind: [`Builder::feed_cap_bytes`](crate::Builder::feed_cap_bytes).
    pub fn feed_cap_bytes(&self) -> u64 {
        self.0.context.options.feed_cap_bytes
    }

    /// Makes or moves a cursor, durably. See [`Batch::set_cursor`](crate::Batch::set_cursor).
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
        let value = (self.0.reader).get(Prefix::SYSTEM, &system_key(tag::CURSOR, name)?)?;
        let offset = value.map(|value| cursors::decode_offset(&value, self.path()));
        offset.transpose()
    }

    /// Every cursor, by name.
    pub fn cursors(&self) -> Result<Vec<(String, LogOffset)>> {
        (self.0.reader).with_current(|version| cursors::stored_in(version, self.path()))
    }
}
