//! Optimistic transactions: a snapshot, a batch, and a note of what was read.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use super::{Batch, Db, Keyspace, Snapshot, TransactionIter};
use crate::bytes::Bytes;
use crate::db::commit::{Durability, Pause, Reads, Receipt, Ticket};
use crate::db::key_range::KeyRange;
use crate::db::keys::Span;
use crate::db::version::SnapshotPin;
use crate::error::Result;
use crate::ids::LogOffset;

/// A serializable transaction, from [`Db::transaction`] or [`Db::transact`].
///
/// It reads the database as it was at the start, with its own writes on top, and holds no lock.
/// It commits only if nothing that it read has been written since: no key that it got, present or
/// absent, and nothing in the part of a range that it went through. Dropping it writes nothing.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let seats = db.keyspace("seats")?;
/// let mut booking = db.transaction();
/// assert_eq!(booking.prefix(&seats, "row1:").count(), 0);
/// booking.put(&seats, "row1:a", "Alice");
/// assert!(booking.get(&seats, "row1:a")?.is_some());
///
/// seats.put("row1:b", "Bob")?;
/// assert!(matches!(booking.commit(), Err(stormkeel::Error::Conflict)));
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    /// Begun before the snapshot was taken, for an attempt that is not to conflict.
    pause: Option<Pause>,
    snapshot: Snapshot,
    batch: Batch,
    /// Its own puts and deletes by tree key. Each is newer than any of `cleared` that covers it.
    pub(super) written: BTreeMap<Vec<u8>, Option<Bytes>>,
    cleared: Vec<Span>,
    pub(super) read: RefCell<Vec<Span>>,
}

impl Transaction {
    pub(super) fn new(db: &Db, pause: Option<Pause>) -> Transaction {
        Transaction {
            pause,
            snapshot: db.snapshot(),
            batch: db.batch(),
            written: BTreeMap::new(),
            cleared: Vec::new(),
            read: RefCell::default(),
        }
    }

    /// The value of `key`.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = key.as_ref();
        keyspace.check_belongs_to(self.batch.db())?;
        let span = keyspace.tree_prefix().range(&(key..=key));
        match self.written.get(&span.start) {
            Some(own) => Ok(own.clone()),
            None if self.has_cleared(&span.start) => Ok(None),
            None => {
                self.read.borrow_mut().push(span);
                self.snapshot.get(keyspace, key)
            }
        }
    }

    /// Every entry of the keyspace.
    pub fn iter(&self, keyspace: &Keyspace) -> TransactionIter<'_> {
        self.range(keyspace, ..)
    }

    /// The entries in a range of keys.
    pub fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> TransactionIter<'_> {
        self.scan(keyspace, keyspace.tree_prefix().range(&range))
    }

    /// The entries whose keys start with `prefix`.
    pub fn prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> TransactionIter<'_> {
        self.scan(
            keyspace,
            keyspace.tree_prefix().starting_with(prefix.as_ref()),
        )
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.batch.put(keyspace, &key, &value);
        self.note(keyspace, key.as_ref(), Some(value.as_ref()));
    }

    /// Removes `key`.
    pub fn delete(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) {
        self.batch.delete(keyspace, &key);
        self.note(keyspace, key.as_ref(), None);
    }

    /// Removes every key in a range.
    pub fn delete_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) {
        let span = keyspace.tree_prefix().range(&range);
        self.batch.delete_range(keyspace, range);
        self.written.retain(|key, _| !span.contains(key));
        self.cleared.push(span);
    }

    /// As [`Batch::set_cursor`].
    pub fn set_cursor(&mut self, name: &str, offset: LogOffset) {
        self.batch.set_cursor(name, offset);
    }

    /// As [`Batch::remove_cursor`].
    pub fn remove_cursor(&mut self, name: &str) {
        self.batch.remove_cursor(name);
    }

    /// As [`Batch::set_durability`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.batch.set_durability(durability);
    }

    /// Commits as a [`Batch`] does, or writes nothing and returns [`Error::Conflict`](crate::Error::Conflict).
    ///
    /// One with no writes cannot conflict and syncs nothing. Its receipt is that of an empty
    /// commit at its start.
    pub fn commit(mut self) -> Result<Receipt> {
        if self.pause.is_some() {
            return self.submit().wait();
        }
        let since = self.snapshot.seq();
        if self.batch.is_empty() {
            return Ok(Receipt::new(since, None));
        }
        self.batch
            .require(Reads::new(since, self.read.into_inner()));
        // The snapshot lives until this returns, and keeps what the check has to find.
        self.batch.commit()
    }

    /// Starts the commit and returns at once, as [`Batch::submit`] does. The ticket gives what
    /// [`commit`](Transaction::commit) would have, a conflict too.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let seats = db.keyspace("seats")?;
    /// let bookings = ["Alice", "Bob"].map(|name| {
    ///     let mut booking = db.transaction();
    ///     assert!(booking.get(&seats, "1a").unwrap().is_none());
    ///     booking.put(&seats, "1a", name);
    ///     booking
    /// });
    /// let [alice, bob] = bookings.map(stormkeel::Transaction::submit);
    /// alice.wait()?;
    /// assert!(matches!(bob.wait(), Err(stormkeel::Error::Conflict)));
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn submit(mut self) -> Ticket {
        let (db, since) = (self.batch.db(), self.snapshot.seq());
        if self.batch.is_empty() {
            return Ticket::done(db.env(), Ok(Receipt::new(since, None)));
        }
        let mut reads = Reads::new(since, self.read.into_inner());
        reads.keep(SnapshotPin::new(&db.parts().versions, since));
        self.batch.require(reads);
        match self.pause {
            Some(pause) => self.batch.submit_first(pause),
            None => self.batch.submit(),
        }
    }

    pub(super) fn has_cleared(&self, tree_key: &[u8]) -> bool {
        self.cleared.iter().any(|span| span.contains(tree_key))
    }

    fn note(&mut self, keyspace: &Keyspace, key: &[u8], value: Option<&[u8]>) {
        // A batch that has refused a write holds none, and will fail to commit.
        if self.batch.size_bytes() > 0 {
            let tree_key = keyspace.tree_prefix().with_key(key, <[u8]>::to_vec);
            self.written.insert(tree_key, value.map(Bytes::from));
        }
    }

    fn scan(&self, keyspace: &Keyspace, span: Span) -> TransactionIter<'_> {
        let stored = self.snapshot.scan(keyspace, span.clone());
        TransactionIter::new(self, keyspace.tree_prefix(), span, stored)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("since", &self.snapshot.seq())
            .finish_non_exhaustive()
    }
}
