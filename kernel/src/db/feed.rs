//! The change feed: the log, read back as far as it is durable.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::core::Core;
use super::retention::Holder;
use super::{Db, FeedCommit};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::LogOffset;
use crate::wal::Reader;

/// How often a waiting feed on a read-only handle looks at the disk.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Durable commits in commit order, with no gap and no repeat, from [`Db::feed`].
///
/// As an iterator it waits for each commit, and ends when the database is closed. After an error
/// it stays where it was. It holds one descriptor, and keeps the database open.
///
/// In the writer's process a feed holds back the log that it has yet to read, up to
/// [`feed_cap_bytes`](super::Builder::feed_cap_bytes). A named cursor does the same across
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
    db: Db,
    holder: Holder,
    offset: LogOffset,
    /// Reads the log that `offset` is in, which is durable up to the offset beside it.
    reader: Option<(Reader, LogOffset)>,
}

impl Db {
    /// The commits from `from` on, or [`Error::FeedExpired`] if the log no longer reaches there.
    /// An offset comes from [`feed_offsets`](Db::feed_offsets), a cursor or an earlier feed.
    pub fn feed(&self, from: LogOffset) -> Result<Feed> {
        self.core().check_open()?;
        let mut state = self.core().state.lock();
        let holder = Holder::Feed(state.holds.new_number());
        state.holds.lower(holder.clone(), from)?;
        Ok(Feed {
            db: self.clone(),
            holder,
            offset: from,
            reader: None,
        })
    }

    /// The oldest offset that a feed can start from, and the end of what is durable.
    pub fn feed_offsets(&self) -> Range<LogOffset> {
        let state = self.core().state.lock();
        state.holds.floor()..self.core().durable()
    }

    /// How far a reader may fall behind: [`Builder::feed_cap_bytes`](super::Builder::feed_cap_bytes).
    pub fn feed_cap_bytes(&self) -> u64 {
        self.core().options.feed_cap_bytes
    }
}

impl Feed {
    /// Where it goes on from. This moves past commits that it leaves out, too.
    pub fn offset(&self) -> LogOffset {
        self.offset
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
            let core = self.db.core();
            let left = deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_sub(core.env.now())
            });
            if left.is_zero() {
                return Ok(None);
            } else if core.options.read_only {
                core.env.sleep(left.min(POLL_INTERVAL));
            } else {
                core.wait_for_durable(self.offset, deadline)?;
            }
        }
    }

    fn read(&mut self) -> Result<Option<FeedCommit>> {
        self.db.core().check_open()?;
        self.read_log().map_err(|error| {
            self.reader = None;
            self.db.core().explain(error)
        })
    }

    fn read_log(&mut self) -> Result<Option<FeedCommit>> {
        loop {
            let Some((reader, limit)) = self
                .reader
                .as_mut()
                .filter(|(_, limit)| self.offset < *limit)
            else {
                if self.offset >= self.db.core().durable() {
                    return Ok(None);
                }
                self.find_log()?;
                continue;
            };
            let Some(record) = reader.next_vouched(*limit)? else {
                self.offset = *limit;
                continue;
            };
            let commit = record
                .commit()?
                .and_then(|commit| FeedCommit::new(&commit, record.end));
            self.offset = record.end;
            if commit.is_some() {
                return Ok(commit);
            }
        }
    }

    /// Points the reader at the log that `offset` is in, and finds out how far it may read.
    fn find_log(&mut self) -> Result<()> {
        let core = self.db.core();
        core.set_hold(self.holder.clone(), Some(self.offset));
        let state = core.state.lock();
        state.holds.check_reach(self.offset)?;
        let after = state.logs.partition_point(|log| log.start <= self.offset);
        let log = state.logs[after - 1];
        let limit = state
            .logs
            .get(after)
            .map_or(core.durable(), |next| next.start);
        drop(state);

        let reader = match self.reader.take().filter(|(reader, _)| reader.log() == log) {
            Some((reader, _)) => reader,
            None => {
                core.env.mark("feed.next_log");
                let file = NamedFile::open(&core.env, &core.layout().log(log.id));
                // A feed that the cap has passed may lose its log at any moment.
                let file = file.or_else(|error| {
                    core.state
                        .lock()
                        .holds
                        .check_reach(self.offset)
                        .and(Err(error))
                })?;
                let mut reader = Reader::new(file, log);
                reader.seek(self.offset);
                reader
            }
        };
        self.reader = Some((reader, limit));
        Ok(())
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

impl Drop for Feed {
    fn drop(&mut self) {
        self.db.core().set_hold(self.holder.clone(), None);
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("offset", &self.offset)
            .finish_non_exhaustive()
    }
}

impl Core {
    /// Waits for the log to be durable past `offset`. It may return sooner.
    fn wait_for_durable(&self, offset: LogOffset, deadline: Option<Duration>) -> Result<()> {
        let state = self.state.lock();
        // Counted before the look, so that the leader either sees the count or has moved already.
        self.waiting_feeds.fetch_add(1, SeqCst);
        let mut outcome = Ok(());
        if self.durable() <= offset {
            outcome = self.check_open().and_then(|()| self.check_not_halted());
            if outcome.is_ok() {
                drop(self.feeds_may_go_on.wait_until(state, deadline));
            }
        }
        self.waiting_feeds.fetch_sub(1, SeqCst);
        outcome
    }

    /// The caller does not hold `state`.
    pub(super) fn wake_feeds(&self) {
        if self.waiting_feeds.load(SeqCst) > 0 {
            let _state = self.state.lock();
            self.feeds_may_go_on.notify_all();
        }
    }
}
