//! The database at one moment.

use std::fmt;
use std::sync::Arc;

use super::{Db, Iter, Keyspace};
use crate::bytes::Bytes;
use crate::db::key_range::KeyRange;
use crate::db::keys::Span;
use crate::db::version::Version;
use crate::error::{Error, Result};
use crate::ids::{LogOffset, Seq};

/// The whole database at one moment, from [`Db::snapshot`]. It gives the same answers for as long
/// as it lives, and meanwhile keeps overwritten values on disk and the database open.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let stock = db.keyspace("stock")?;
/// stock.put("pears", "3")?;
/// let before = db.snapshot();
/// stock.put("pears", "0")?;
/// assert_eq!(before.get(&stock, "pears")?.unwrap(), "3");
/// assert_eq!(before.iter(&stock).count(), 1);
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[derive(Clone)]
pub struct Snapshot(Arc<Registered>);

struct Registered {
    db: Db,
    seq: Seq,
    offset: LogOffset,
    /// On a read-only handle. Its writer knows of no snapshot, so this keeps the files of its day.
    version: Option<Arc<Version>>,
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.db.parts().versions.snapshots().release(self.seq);
    }
}

impl Snapshot {
    pub(super) fn new(db: &Db) -> Snapshot {
        let versions = &db.parts().versions;
        let version = versions.current();
        let (seq, offset) = versions.snapshots().register(&version);
        Snapshot(Arc::new(Registered {
            db: db.clone(),
            seq,
            offset,
            version: db.is_read_only().then_some(version),
        }))
    }

    /// The last commit that it shows.
    pub fn seq(&self) -> Seq {
        self.0.seq
    }

    /// Where the change feed goes on from: [`Db::feed`] gives from here every commit that the
    /// snapshot lacks, and none that it shows.
    ///
    /// A snapshot holds no log, so start the feed or set a cursor before a long read. The offset
    /// outlasts a crash only once the snapshot [is durable](Snapshot::is_durable).
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// db.put("a", "in the snapshot")?;
    /// let snapshot = db.snapshot();
    /// let mut feed = db.feed(snapshot.offset())?;
    /// db.put("b", "in the feed")?;
    /// assert_eq!(feed.try_next()?.unwrap().seq().get(), snapshot.seq().get() + 1);
    /// assert!(feed.try_next()?.is_none());
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn offset(&self) -> LogOffset {
        self.0.offset
    }

    /// Whether all that it shows is known to be synced, so that no crash can take a commit from
    /// it and give its [`offset`](Snapshot::offset) to another. [`Db::sync`] makes it so.
    ///
    /// A read-only handle learns more at each [`Db::refresh`]. There the answer is
    /// [`Error::Stale`] if the snapshot was not known to be durable when it was taken, and the
    /// writer has been through a recovery since. Take another snapshot then.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let mut batch = db.batch();
    /// batch.put(&db.default_keyspace(), "key", "value");
    /// batch.set_durability(stormkeel::Durability::Buffered);
    /// batch.commit()?;
    /// let snapshot = db.snapshot();
    /// db.sync()?;
    /// assert!(snapshot.is_durable()?);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn is_durable(&self) -> Result<bool> {
        let Registered { db, offset, .. } = &*self.0;
        let versions = &db.parts().versions;
        let Some(then) = &self.0.version else {
            return Ok(*offset <= versions.durable());
        };
        let now = versions.current();
        if then.vouches_for(*offset) {
            Ok(true)
        } else if now.has_same_writer(then) {
            Ok(now.vouches_for(*offset))
        } else {
            let log = then.logs().last();
            let path = log.map(|log| db.parts().context.layout().log(log.id));
            Err(Error::Stale {
                path: path.unwrap_or_default(),
            })
        }
    }

    /// The value that `key` had.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let Registered { db, seq, .. } = &*self.0;
        keyspace.check_belongs_to(db)?;
        db.parts().reader.get_in(
            &self.version(),
            Some(*seq),
            keyspace.tree_prefix(),
            key.as_ref(),
        )
    }

    /// All that the keyspace held.
    pub fn iter(&self, keyspace: &Keyspace) -> Iter {
        self.range(keyspace, ..)
    }

    /// What the keyspace held in a range of keys.
    pub fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Iter {
        self.scan(keyspace, keyspace.tree_prefix().range(&range))
    }

    /// What the keyspace held under keys that start with `prefix`.
    pub fn prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(
            keyspace,
            keyspace.tree_prefix().starting_with(prefix.as_ref()),
        )
    }

    pub(super) fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        let Registered { db, seq, .. } = &*self.0;
        let iter = Iter::new(
            db.clone(),
            self.version(),
            *seq,
            keyspace.tree_prefix(),
            span,
        );
        iter.unless(keyspace.check_belongs_to(db))
    }

    fn version(&self) -> Arc<Version> {
        self.0
            .version
            .clone()
            .unwrap_or_else(|| self.0.db.parts().versions.current())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("seq", &self.0.seq)
            .finish_non_exhaustive()
    }
}
