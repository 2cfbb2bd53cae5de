//! The handle of one keyspace.

use std::fmt;
use std::sync::Arc;

use super::catalog::Named;
use super::keys::Prefix;
use super::{Db, Iter, KeyRange, KeyspaceId};
use crate::bytes::Bytes;
use crate::error::{Error, Result};

/// A named, ordered map in a database, from [`Db::keyspace`]. Clones are cheap, and each keeps the
/// database open.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let orders = db.keyspace("orders")?;
/// orders.put("o:1", "book")?;
/// orders.put("o:2", "lamp")?;
/// orders.delete("o:1")?;
/// assert_eq!(orders.get("o:2")?.unwrap(), "lamp");
/// assert_eq!(orders.prefix("o:").count(), 1);
/// assert_eq!(orders.range("o:3"..).count(), 0);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Clone)]
pub struct Keyspace {
    pub(super) db: Db,
    pub(super) named: Arc<Named>,
}

impl Keyspace {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.named.name
    }

    /// What the change feed calls it.
    pub fn id(&self) -> KeyspaceId {
        KeyspaceId(self.named.prefix.id())
    }

    /// The database that it belongs to.
    pub fn db(&self) -> &Db {
        &self.db
    }

    /// Sets the value of `key`, durably.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.db
            .write_one(|request| request.put(&self.named, key.as_ref(), value.as_ref()))
    }

    /// Removes `key`, durably. It need not exist.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.db
            .write_one(|request| request.delete(&self.named, key.as_ref()))
    }

    /// Removes every key in a range, durably and at the cost of one write. The space comes back by
    /// itself.
    ///
    /// ```
    /// # let log = stormkeel::Db::in_memory()?.keyspace("log")?;
    /// log.put("2023-12-31", "old")?;
    /// log.put("2024-01-01", "new")?;
    /// log.delete_range(.."2024")?;
    /// assert_eq!(log.iter().count(), 1);
    /// log.clear()?;
    /// assert_eq!(log.iter().count(), 0);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn delete_range(&self, range: impl KeyRange) -> Result<()> {
        self.db
            .write_one(|request| request.delete_range(&self.named, &range))
    }

    /// Removes every key, as [`delete_range`](Keyspace::delete_range) does.
    pub fn clear(&self) -> Result<()> {
        self.delete_range(..)
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.db.get_in(self.tree_prefix(), key.as_ref())
    }

    /// Every entry.
    pub fn iter(&self) -> Iter {
        self.range(..)
    }

    /// The entries in a range of keys.
    pub fn range(&self, range: impl KeyRange) -> Iter {
        self.db
            .scan(self.tree_prefix(), self.tree_prefix().range(&range))
    }

    /// The entries whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter {
        self.db.scan(
            self.tree_prefix(),
            self.tree_prefix().starting_with(prefix.as_ref()),
        )
    }

    pub(super) fn new(db: &Db, named: Arc<Named>) -> Keyspace {
        let db = db.clone();
        Keyspace { db, named }
    }

    pub(super) fn tree_prefix(&self) -> Prefix {
        self.named.prefix
    }

    #[inline]
    pub(super) fn check_belongs_to(&self, db: &Db) -> Result<()> {
        if !self.db.is_same(db) {
            return Err(Error::invalid(format!(
                "the keyspace {:?} comes from another open database; ask this one for it",
                self.name()
            )));
        }
        Ok(())
    }
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyspace")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
