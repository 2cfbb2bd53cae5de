//! The handle of an open database.

mod coordination;
mod feed;
mod health;
mod maintenance;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::database::Database;
use super::{Batch, Builder, Iter, Keyspace, Snapshot};
use crate::bytes::Bytes;
use crate::db::commit::Request;
use crate::db::key_range::KeyRange;
use crate::db::keys::{Prefix, Span};
use crate::db::read::system;
use crate::db::recovery::RecoveryReport;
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
pub struct Db(Arc<Database>);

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
        &self.0.context.layout().dir
    }

    /// The machine that it runs on.
    pub fn env(&self) -> &Env {
        &self.0.context.env
    }

    /// Whether it was opened read-only.
    pub fn is_read_only(&self) -> bool {
        self.0.context.options.read_only
    }

    /// What opening replayed, dropped and cleaned up.
    pub fn recovery_report(&self) -> &RecoveryReport {
        &self.0.report
    }

    /// Sets the value of `key` in the default keyspace, durably.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(|request| {
            request.put(
                self.0.catalog.default_keyspace(),
                key.as_ref(),
                value.as_ref(),
            )
        })
    }

    /// Removes `key` from the default keyspace, durably. It need not exist.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(|request| request.delete(self.0.catalog.default_keyspace(), key.as_ref()))
    }

    /// Removes a range of keys from the default keyspace. See [`Keyspace::delete_range`].
    pub fn delete_range(&self, range: impl KeyRange) -> Result<()> {
        self.default_keyspace().delete_range(range)
    }

    /// The value of `key` in the default keyspace.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.0.reader.get(Prefix::DEFAULT, key.as_ref())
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
        Keyspace::new(self, self.0.catalog.default_keyspace().clone())
    }

    /// The keyspace of this name, which is created, durably, if there is none. A read-only handle
    /// answers [`Error::NoKeyspace`] instead. A name is any text of up to 1,024 bytes.
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        match self.0.catalog.keyspace(name, self.0.queue())? {
            Some(info) => Ok(Keyspace::new(self, info)),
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
        let info = self.0.catalog.keyspace(name, None)?;
        Ok(info.map(|info| Keyspace::new(self, info)))
    }

    /// The names of the keyspaces, sorted.
    pub fn keyspace_names(&self) -> Result<Vec<String>> {
        let all = (self.0.reader).with_current(|version| system::keyspaces(version, self.path()));
        Ok(all?.into_iter().map(|(name, _)| name).collect())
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
        self.0.catalog.drop_keyspace(name, &self.0.writer()?.queue)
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
        self.0.refresh()
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.write_one(|_| Ok(()))
    }

    /// Syncs, stops the background tasks and frees the lock, for every clone. Later calls get
    /// [`Error::Closed`]. The lock is free on return even if there is an error, which dropping
    /// the handle could not have reported.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    pub(super) fn new(database: Database) -> Db {
        Db(Arc::new(database))
    }

    #[inline]
    pub(super) fn parts(&self) -> &Database {
        &self.0
    }

    pub(super) fn is_same(&self, other: &Db) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn write_one(&self, write: impl FnOnce(&mut Request) -> Result<()>) -> Result<()> {
        let mut request = Request::default();
        write(&mut request)?;
        self.0.writer()?.queue.commit(request).map(drop)
    }

    pub(super) fn scan(&self, prefix: Prefix, span: Span) -> Iter {
        let version = self.0.versions.current();
        self.env().preempt("scan");
        let at = version.visible();
        Iter::new(self.clone(), version, at, prefix, span)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db")
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
