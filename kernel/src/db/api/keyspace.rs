//! The handle of one keyspace.

use std::fmt;
use std::sync::Arc;

use super::{Db, Iter};
use crate::bytes::Bytes;
use crate::db::commit::KeyspaceInfo;
use crate::db::feed::KeyspaceId;
use crate::db::key_range::KeyRange;
use crate::db::keys::Prefix;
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
    db: Db,
    info: Arc<KeyspaceInfo>,
}

/// The answer of a [`compare_and_swap`](Keyspace::compare_and_swap) that changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key does not have the expected value")]
#[non_exhaustive]
pub struct Mismatch {
    /// What the key held instead.
    pub current: Option<Bytes>,
}

impl Keyspace {
    /// Its name.
    pub fn name(&self) -> &str {
        self.info.name()
    }

    /// What the change feed calls it.
    pub fn id(&self) -> KeyspaceId {
        KeyspaceId::of(self.info.prefix())
    }

    /// The database that it belongs to.
    pub fn db(&self) -> &Db {
        &self.db
    }

    /// Sets the value of `key`, durably.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.db
            .write_one(|request| request.put(&self.info, key.as_ref(), value.as_ref()))
    }

    /// Removes `key`, durably. It need not exist.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.db
            .write_one(|request| request.delete(&self.info, key.as_ref()))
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
            .write_one(|request| request.delete_range(&self.info, &range))
    }

    /// Removes every key, as [`delete_range`](Keyspace::delete_range) does.
    pub fn clear(&self) -> Result<()> {
        self.delete_range(..)
    }

    /// Changes `key` to `new`, durably, if its value is `expected`. `None` stands for absent.
    ///
    /// ```
    /// # let leases = stormkeel::Db::in_memory()?.keyspace("leases")?;
    /// assert!(leases.compare_and_swap("job", None, Some(b"node-1"))?.is_ok());
    /// let refused = leases.compare_and_swap("job", None, Some(b"node-2"))?.unwrap_err();
    /// assert_eq!(refused.current.unwrap(), "node-1");
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Mismatch>> {
        self.db.transact(|transaction| {
            let current = transaction.get(self, &key)?;
            if current.as_deref() != expected {
                return Ok(Err(Mismatch { current }));
            }
            match new {
                Some(value) => transaction.put(self, &key, value),
                None => transaction.delete(self, &key),
            }
            Ok(Ok(()))
        })
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.db.parts().reader.get(self.tree_prefix(), key.as_ref())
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

    pub(super) fn new(db: &Db, info: Arc<KeyspaceInfo>) -> Keyspace {
        let db = db.clone();
        Keyspace { db, info }
    }

    #[inline]
    pub(super) fn info(&self) -> &Arc<KeyspaceInfo> {
        &self.info
    }

    pub(super) fn tree_prefix(&self) -> Prefix {
        self.info.prefix()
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
