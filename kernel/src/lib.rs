//! An embedded, log-structured storage kernel that never loses an acknowledged write and never
//! hides damage.
//!
//! Start at [`Db`]. To run the database, or code of your own, on a simulated machine, see [`mod@env`].
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! let db = stormkeel::Db::open(dir.path())?;
//! db.put("user:1", "Alice")?; // durable on return
//! assert_eq!(db.get("user:1")?.unwrap(), "Alice");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod env;
#[cfg(feature = "serde")]
pub mod typed;

mod bytes;
mod codec;
mod entry;
mod error;
mod file;
mod forgiving;
mod ids;
mod key_prefix;
mod prefetch;
mod quota;

mod checkpoint;
mod compaction;
mod db;
mod file_factory;
mod layout;
mod levels;
mod memtable;
mod merge;
mod range_deletes;
mod segment;
mod wal;

#[cfg(test)]
mod testing;

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[cfg_attr(feature = "serde", doc = include_str!("../docs/embedding.md"))]
#[cfg_attr(feature = "serde", doc = include_str!("../docs/recipes.md"))]
#[doc = include_str!("../docs/backup-and-repair.md")]
#[doc = include_str!("../docs/operating.md")]
struct Manual;

pub use bytes::Bytes;
#[cfg(feature = "metrics")]
pub use db::MetricsPublisher;
pub use db::{
    BackupCheck, BackupDamage, BackupInfo, BackupListing, BackupOptions, BackupReport, Backups,
    Batch, Bucket, Builder, CacheStats, Change, Compression, Damage, Db, Durability, ErrorCounts,
    Feed, FeedCommit, Histogram, Iter, KeyRange, Keyspace, KeyspaceId, KeyspaceStats, Latencies,
    LevelStats, LostCommits, LostKeys, MAX_NAME_BYTES, Mismatch, PruneReport, Receipt,
    RecoveryReport, RepairReport, Reservation, Snapshot, SnapshotStats, Stats, Ticket, Times,
    TornTail, Totals, Transaction, TransactionIter, VerifyReport,
};
pub use entry::{MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use env::meter::LockStats;
pub use error::{Error, IoAction, Result};
pub use ids::{LogOffset, Seq};
pub use segment::ReadMode;
