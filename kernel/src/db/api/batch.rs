//! Atomic batches.

use std::fmt;

use super::{Db, Keyspace};
use crate::db::commit::{Durability, Pause, Reads, Receipt, Request, Ticket};
use crate::db::key_range::KeyRange;
use crate::error::{Error, Result};
use crate::ids::LogOffset;

/// Writes that take effect all together or not at all, from [`Db::batch`]. They apply in order,
/// and may span keyspaces. A write that is refused, as one past a limit is, fails the whole batch
/// when it is committed.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let (open, shipped) = (db.keyspace("open")?, db.keyspace("shipped")?);
/// let mut batch = db.batch();
/// batch.delete(&open, "o:1");
/// batch.put(&shipped, "o:1", "book");
/// batch.set_durability(stormkeel::Durability::Buffered);
/// batch.commit()?;
/// assert!(shipped.get("o:1")?.is_some());
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    db: Db,
    request: Result<Request, Box<Error>>,
}

impl Batch {
    pub(super) fn new(db: &Db) -> Batch {
        Batch {
            db: db.clone(),
            request: Ok(Request::default()),
        }
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.add(|db, request| {
            keyspace.check_belongs_to(db)?;
            request.put(keyspace.info(), key.as_ref(), value.as_ref())
        });
    }

    /// Removes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        self.add(|db, request| {
            keyspace.check_belongs_to(db)?;
            request.delete(keyspace.info(), key.as_ref())
        });
    }

    /// Removes every key in a range, those that the batch has put so far too.
    pub fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) {
        self.add(|db, request| {
            keyspace.check_belongs_to(db)?;
            request.delete_range(keyspace.info(), &range)
        });
    }

    /// Makes or moves a named cursor, which holds the log from `offset` on for a
    /// [`Feed`](crate::Feed). The commit fails with [`Error::FeedExpired`] if the log no longer
    /// reaches there. The feed does not show the move, so a commit with nothing else is left out.
    pub fn set_cursor(&mut self, name: &str, offset: LogOffset) {
        self.add(|_, request| request.move_cursor(name, Some(offset)));
    }

    /// Removes a named cursor.
    pub fn remove_cursor(&mut self, name: &str) {
        self.add(|_, request| request.move_cursor(name, None));
    }

    /// Sets how safe the commit must be before it returns. Default: [`Durability::Sync`].
    pub fn set_durability(&mut self, durability: Durability) {
        if let Ok(request) = &mut self.request {
            request.set_durability(durability);
        }
    }

    /// How many writes it holds. A batch that has had one refused holds none.
    pub fn len(&self) -> usize {
        self.request
            .as_ref()
            .map_or(0, |request| request.writes().count() as usize)
    }

    /// Whether committing it would write nothing and report nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.request.is_ok()
    }

    /// How much of [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES) it takes up.
    pub fn size_bytes(&self) -> usize {
        self.request.as_ref().map_or(0, Request::size_bytes)
    }

    /// Commits, and waits for the durability that was asked for.
    ///
    /// After an [`Error::Io`] that turned the database read-only, the batch may or may not be
    /// there, whole, once it is reopened. After any other error it is not.
    pub fn commit(self) -> Result<Receipt> {
        let request = self.request.map_err(|error| *error)?;
        self.db.parts().writer()?.queue.commit(request)
    }

    /// Starts the commit and returns at once. Batches commit in the order in which they were
    /// submitted or committed, and share syncs.
    ///
    /// It waits only if batches of half of [`memtable_bytes`](crate::Builder::memtable_bytes) are
    /// waiting already, which keeps their memory bounded.
    pub fn submit(self) -> Ticket {
        let request = self.request.map_err(|error| *error);
        let ticket =
            request.and_then(|request| Ok(self.db.parts().writer()?.queue.submit(request)));
        ticket.unwrap_or_else(|error| Ticket::done(self.db.env(), Err(error)))
    }

    /// Submits it ahead of the commits that `pause` has kept waiting.
    pub(super) fn submit_first(self, pause: Pause) -> Ticket {
        match self.request {
            Ok(request) => pause.submit(request),
            Err(error) => Ticket::done(self.db.env(), Err(*error)),
        }
    }

    pub(super) fn db(&self) -> &Db {
        &self.db
    }

    /// Lets it commit only if `reads` are unchanged.
    pub(super) fn require(&mut self, reads: Reads) {
        if let Ok(request) = &mut self.request {
            request.require(reads);
        }
    }

    #[inline]
    fn add(&mut self, write: impl FnOnce(&Db, &mut Request) -> Result<()>) {
        if let Ok(request) = &mut self.request
            && let Err(error) = write(&self.db, request)
        {
            self.request = Err(Box::new(error));
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
