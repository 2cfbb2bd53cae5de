//! The handle of a change feed.

use std::fmt;
use std::time::Duration;

use super::Db;
use crate::db::feed::{FeedCommit, Subscription};
use crate::error::{Error, Result};
use crate::ids::LogOffset;

/// How often a waiting feed on a read-only handle looks at the disk.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Durable commits in commit order, with no gap and no repeat, from [`Db::feed`].
///
/// As an iterator it waits for each commit, and ends when the database is closed. After an error
/// it stays where it was. It holds one descriptor, and keeps the database open.
///
/// In the writer's process a feed holds back the log that it has yet to read, up to
/// [`feed_cap_bytes`](crate::Builder::feed_cap_bytes). A named cursor does the same across
/// restarts, and for readers in other processes. On a read-only handle, a feed that has caught up
/// [refreshes](Db::refresh) the handle.
///
/// ```
/// use stormkeel::Change;
///
/// # let db = stormkeel::Db::in_memory()?;
/// let (orders, seen) = (db.keyspace("orders")?, db.keyspace("seen")?);
/// db.set_cursor("auditor", db.feed_offsets().end)?;
/// orders.put("o:1", "book")?;
///
/// let mut feed = db.feed(db.cursor("auditor")?.unwrap())?;
/// while let Some(commit) = feed.try_next()? {
///     // The work and the cursor commit together, so the work is done exactly once.
///     let mut batch = db.batch();
///     for change in commit.changes() {
///         match change {
///             Change::Put { keyspace, key, .. } if keyspace == orders.id() => batch.put(&seen, key, ""),
///             _ => {}
///         }
///     }
///     batch.set_cursor("auditor", commit.offset());
///     batch.commit()?;
/// }
/// assert_eq!(seen.iter().count(), 1);
/// # Ok::<(), stormkeel::Error>(())
/// ```
pub struct Feed {
    /// Dropped first, while the database is still open.
    subscription: Subscription,
    db: Db,
}

impl Feed {
    pub(super) fn new(db: &Db, from: LogOffset) -> Result<Feed> {
        let parts = db.parts();
        parts.context.health.check_open()?;
        Ok(Feed {
            subscription: Subscription::new(
                &parts.context,
                &parts.versions,
                &parts.retention,
                from,
            )?,
            db: db.clone(),
        })
    }

    /// Where it goes on from. This moves past commits that it leaves out, too.
    pub fn offset(&self) -> LogOffset {
        self.subscription.offset()
    }

    /// The next commit, if one is durable now.
    pub fn try_next(&mut self) -> Result<Option<FeedCommit>> {
        match self.read() {
            Ok(None) | Err(Error::Stale { .. }) if self.db.is_read_only() => {
                self.db.refresh()?;
                self.read()
            }
            other => other,
        }
    }

    /// The next commit, or `None` if there is none within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<FeedCommit>> {
        let deadline = self.db.env().now().checked_add(timeout);
        loop {
            if let Some(commit) = self.try_next()? {
                return Ok(Some(commit));
            }
            let env = self.db.env();
            let left =
                deadline.map_or(Duration::MAX, |deadline| deadline.saturating_sub(env.now()));
            if left.is_zero() {
                return Ok(None);
            } else if self.db.is_read_only() {
                env.sleep(left.min(POLL_INTERVAL));
            } else {
                self.subscription.wait(deadline)?;
            }
        }
    }

    fn read(&mut self) -> Result<Option<FeedCommit>> {
        let parts = self.db.parts();
        parts.context.health.check_open()?;
        (self.subscription.next()).map_err(|error| parts.reader.explain(error))
    }
}

impl Iterator for Feed {
    type Item = Result<FeedCommit>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.next_timeout(Duration::MAX) {
            Err(Error::Closed) => None,
            other => other.transpose(),
        }
    }
}

/// Lets go of the log that it holds.
impl Drop for Feed {
    // The fields do the work. That `Feed` implements `Drop` is part of the released API.
    fn drop(&mut self) {}
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("offset", &self.offset())
            .finish_non_exhaustive()
    }
}
