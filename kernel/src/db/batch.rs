//! Atomic batches.

use std::fmt;

use super::conflict::Reads;
use super::request::Request;
use super::{Db, KeyRange, Keyspace, Ticket};
use crate::error::{Error, Result};
use crate::ids::{LogOffset, Seq};

/// What must have happened to a commit before it is acknowledged and becomes visible.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// It is on the disk, with every commit before it, and survives a power cut.
    #[default]
    Sync,
    /// The operating system has it. It survives the death of the process, and a power cut once
    /// any later sync has finished.
    Buffered,
}

/// Where a commit stands in the history of the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub(super) seq: Seq,
    pub(super) offset: Option<LogOffset>,
}

impl Receipt {
    /// The sequence number of its last write. An empty commit has that of the commit before it.
    pub fn seq(&self) -> Seq {
        self.seq
    }

    /// The log offset just past it, as the change feed gives it. `None` if it wrote nothing.
    pub fn offset(&self) -> Option<LogOffset> {
        self.offset
    }
}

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
            request.put(&keyspace.named, key.as_ref(), value.as_ref())
        });
    }

    /// Removes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        self.add(|db, request| {
            keyspace.check_belongs_to(db)?;
            request.delete(&keyspace.named, key.as_ref())
        });
    }

    /// Removes every key in a range, those that the batch has put so far too.
    pub fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) {
        self.add(|db, request| {
            keyspace.check_belongs_to(db)?;
            request.delete_range(&keyspace.named, &range)
        });
    }

    /// Makes or moves a named cursor, which holds the log from `offset` on for a
    /// [`Feed`](super::Feed). The commit fails with [`Error::FeedExpired`] if the log no longer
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
            request.durability = durability;
        }
    }

    /// How many writes it holds. A batch that has had one refused holds none.
    pub fn len(&self) -> usize {
        self.request
            .as_ref()
            .map_or(0, |request| request.writes.count() as usize)
    }

    /// Whether committing it would write nothing and report nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.request.is_ok()
    }

    /// How much of [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES) it takes up.
    pub fn size_bytes(&self) -> usize {
        self.request
            .as_ref()
            .map_or(0, |request| request.writes.payload().len())
    }

    /// Commits, and waits for the durability that was asked for.
    ///
    /// After an [`Error::Io`] that turned the database read-only, the batch may or may not be
    /// there, whole, once it is reopened. After any other error it is not.
    pub fn commit(self) -> Result<Receipt> {
        self.db.core().commit(self.request.map_err(|error| *error)?)
    }

    /// Starts the commit and returns at once. Batches commit in the order in which they were
    /// submitted or committed, and share syncs.
    ///
    /// It waits only if batches of half of [`memtable_bytes`](super::Builder::memtable_bytes) are
    /// waiting already, which keeps their memory bounded.
    pub fn submit(self) -> Ticket {
        self.db.core().submit(self.request.map_err(|error| *error))
    }

    pub(super) fn db(&self) -> &Db {
        &self.db
    }

    /// Lets it commit only if `reads` are unchanged.
    pub(super) fn require(&mut self, reads: Reads) {
        if let Ok(request) = &mut self.request {
            request.reads = Some(Box::new(reads));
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
