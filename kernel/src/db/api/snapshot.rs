//! The database at one moment.

use std::fmt;
use std::sync::Arc;

use super::{Db, Iter, Keyspace};
use crate::bytes::Bytes;
use crate::db::key_range::KeyRange;
use crate::db::keys::Span;
use crate::db::version::Version;
use crate::error::Result;
use crate::ids::Seq;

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
        Snapshot(Arc::new(Registered {
            db: db.clone(),
            seq: versions.snapshots().register(&version),
            version: db.is_read_only().then_some(version),
        }))
    }

    /// The last commit that it shows.
    pub fn seq(&self) -> Seq {
        self.0.seq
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
