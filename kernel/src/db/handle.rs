//! The handle of an open database.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::close::Owner;
use super::core::Core;
use super::keys::{Prefix, Span};
use super::request::Request;
use super::{Batch, Builder, Iter, KeyRange, Keyspace, RecoveryReport, Snapshot, VerifyReport};
use crate::bytes::Bytes;
use crate::env::Env;
use crate::error::{Error, Result};

/// An open database. Clones are cheap, and can be used from any thread.
///
/// It closes when [`close`](Db::close) is called, or when the last clone is dropped along with
/// every keyspace, batch, snapshot and iterator that came from one.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let db = stormkeel::Db::open(dir.path())?;
/// db.put("user:1", "Alice")?;
/// db.close()?;
///
/// let db = stormkeel::Db::open(dir.path())?;
/// assert_eq!(db.get("user:1")?.unwrap(), "Alice");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Db(Arc<Owner>);

impl Db {
    /// Opens the database in the directory `path` with the default settings. It is created if the
    /// directory is absent or empty, and recovered if it was not closed.
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        Db::builder(path).open()
    }

    /// Settings for opening the database in the directory `path`.
    pub fn builder(path: impl AsRef<Path>) -> Builder {
        Builder::new(path.as_ref().to_owned())
    }

    /// A new database that touches no disk, and is gone when it closes. For other settings, give
    /// a builder [`Env::memory`].
    pub fn in_memory() -> Result<Db> {
        Db::builder("/memory")
            .env(Env::memory())
            .write_ahead_bytes(0)
            .open()
    }

    /// Its directory, as an absolute path.
    pub fn path(&self) -> &Path {
        &self.core().layout().dir
    }

    /// The machine that it runs on.
    pub fn env(&self) -> &Env {
        &self.core().env
    }

    /// Whether it was opened read-only.
    pub fn is_read_only(&self) -> bool {
        self.core().options.read_only
    }

    /// What opening replayed, dropped and cleaned up.
    pub fn recovery_report(&self) -> &RecoveryReport {
        &self.0.report
    }

    /// Sets the value of `key` in the default keyspace, durably.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(|request| {
            request.put(&self.core().catalog.default, key.as_ref(), value.as_ref())
        })
    }

    /// Removes `key` from the default keyspace, durably. It need not exist.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(|request| request.delete(&self.core().catalog.default, key.as_ref()))
    }

    /// Removes a range of keys from the default keyspace. See [`Keyspace::delete_range`].
    pub fn delete_range(&self, range: impl KeyRange) -> Result<()> {
        self.default_keyspace().delete_range(range)
    }

    /// The value of `key` in the default keyspace.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_in(Prefix::DEFAULT, key.as_ref())
    }

    /// Every entry of the default keyspace.
    pub fn iter(&self) -> Iter {
        self.range(..)
    }

    /// The entries of the default keyspace in a range of keys.
    pub fn range(&self, range: impl KeyRange) -> Iter {
        self.scan(Prefix::DEFAULT, Prefix::DEFAULT.range(&range))
    }

    /// The entries of the default keyspace whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(
            Prefix::DEFAULT,
            Prefix::DEFAULT.starting_with(prefix.as_ref()),
        )
    }

    /// The keyspace that [`put`](Db::put) and [`get`](Db::get) use. Its name is `default`.
    pub fn default_keyspace(&self) -> Keyspace {
        Keyspace::new(self, self.core().catalog.default.clone())
    }

    /// The keyspace of this name, which is created, durably, if there is none. A read-only handle
    /// answers [`Error::NoKeyspace`] instead. A name is any text of up to 1,024 bytes.
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        match self.core().keyspace(name, !self.is_read_only())? {
            Some(named) => Ok(Keyspace::new(self, named)),
            None => Err(Error::NoKeyspace {
                name: name.to_owned(),
            }),
        }
    }

    /// The keyspace of this name, if there is one.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// assert!(db.find_keyspace("orders")?.is_none());
    /// db.keyspace("orders")?;
    /// assert_eq!(db.keyspace_names()?, ["default", "orders"]);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn find_keyspace(&self, name: &str) -> Result<Option<Keyspace>> {
        let named = self.core().keyspace(name, false)?;
        Ok(named.map(|named| Keyspace::new(self, named)))
    }

    /// The names of the keyspaces, sorted.
    pub fn keyspace_names(&self) -> Result<Vec<String>> {
        Ok(self
            .core()
            .keyspaces()?
            .into_iter()
            .map(|(name, _)| name)
            .collect())
    }

    /// Removes a keyspace with all that it holds, durably, and returns whether there was one.
    /// Its space comes back by itself. Its handles then read nothing and refuse writes, even if the
    /// name is used again; snapshots and iterators from before go on as they were.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let drafts = db.keyspace("drafts")?;
    /// drafts.put("d:1", "...")?;
    /// assert!(db.drop_keyspace("drafts")?);
    /// assert!(drafts.put("d:2", "...").is_err());
    /// assert_eq!(db.keyspace("drafts")?.iter().count(), 0);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn drop_keyspace(&self, name: &str) -> Result<bool> {
        self.core().drop_keyspace(name)
    }

    /// An empty batch.
    pub fn batch(&self) -> Batch {
        Batch::new(self)
    }

    /// The database as it is now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self)
    }

    /// Brings a read-only handle up to date with the writer. Snapshots and iterators from before go
    /// on as they were. A writable handle is always up to date.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let writer = stormkeel::Db::open(dir.path())?;
    /// let reader = stormkeel::Db::builder(dir.path()).read_only(true).open()?;
    /// writer.put("key", "value")?;
    /// assert!(reader.get("key")?.is_none());
    /// reader.refresh()?;
    /// assert!(reader.get("key")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn refresh(&self) -> Result<()> {
        self.core().refresh()
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.write_one(|_| Ok(()))
    }

    /// Writes every commit so far into segments, so that the next open has none to replay.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = stormkeel::Db::open(dir.path())?;
    /// db.put("key", "value")?;
    /// db.checkpoint()?;
    /// db.close()?;
    /// let db = stormkeel::Db::open(dir.path())?;
    /// assert_eq!(db.recovery_report().replayed_commits, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn checkpoint(&self) -> Result<()> {
        self.core().checkpoint().map(drop)
    }

    /// Merges every commit so far into one compressed run, and gives back the space of whatever
    /// no snapshot needs. Other work goes on meanwhile. The database also compacts by itself.
    pub fn compact(&self) -> Result<()> {
        self.core().compact_all()
    }

    /// Reads and checks every byte that the database depends on. Damage goes into the report;
    /// an error means that the check could not be finished.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// db.put("key", "value")?;
    /// assert!(db.verify()?.damage.is_empty());
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn verify(&self) -> Result<VerifyReport> {
        self.core().verify()
    }

    /// Syncs, stops the background tasks and frees the lock, for every clone. Later calls get
    /// [`Error::Closed`]. The lock is free on return even if there is an error, which dropping
    /// the handle could not have reported.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    pub(super) fn new(owner: Owner) -> Db {
        Db(Arc::new(owner))
    }

    #[inline]
    pub(super) fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    pub(super) fn owner(&self) -> &Owner {
        &self.0
    }

    pub(super) fn is_same(&self, other: &Db) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn write_one(&self, write: impl FnOnce(&mut Request) -> Result<()>) -> Result<()> {
        let mut request = Request::default();
        write(&mut request)?;
        self.core().commit(request).map(drop)
    }

    pub(super) fn get_in(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Bytes>> {
        self.core().get(&self.core().tree(), None, prefix, key)
    }

    pub(super) fn scan(&self, prefix: Prefix, span: Span) -> Iter {
        let tree = self.core().tree();
        self.env().preempt("scan");
        let at = tree.visible();
        Iter::new(self.clone(), tree, at, prefix, span)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db")
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
