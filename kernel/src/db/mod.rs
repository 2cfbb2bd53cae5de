//! An open database, in parts that each own some of its state. A part uses only those below it.
//!
//! | part | owns | uses |
//! |---|---|---|
//! | `api` | The handles, and the one place where the parts are put together. | all below |
//! | `admin` | Backup, verify, repair and statistics. | all below |
//! | `recovery` | Opening, replay, and how far a read-only handle has read. | feed, read, version |
//! | `background` | The scheduler of flushes and compactions, and every task. | feed, commit, space, version |
//! | `feed` | Reading the log back, and who still needs it. | read, version |
//! | `commit` | The queue, the log's writer and the active memtable's. | read, space, version |
//! | `space` | The reserves on disk, and who may use what room. | version |
//! | `read` | Gets and scans. It has no state. | version |
//! | `version` | The live memtables, segments and logs, and the snapshots. | |
//!
//! Every part may use `context`, and the plain modules beside it. A part that must wake one above
//! it raises a [`signal`] that it was handed. A commit that must wait for one calls a trait.
//!
//! Locks nest in this order, and those in one line never nest:
//!
//! 1. `close`, `catalog`, `refresh`, a turn for a pause of the commits
//! 2. the commit leader, which is taken from `commit queue` and is no lock itself
//! 3. a slot of the scheduler, likewise
//! 4. `publisher`
//! 5. `space`, `removal`
//! 6. `scheduler`, `retention`, `obsolete files`, `snapshots`, `quota`
//! 7. `health`, `signals`
//! 8. `version`, `signal`, `callbacks`, `untold changes`
//!
//! No code of a user's runs under any of them, but for the parts of the `Env` and the subscriber of
//! `tracing`. Whatever the kernel has to call goes through [`callbacks`].

mod admin;
mod api;
mod background;
mod commit;
mod feed;
mod read;
mod recovery;
mod space;
mod version;

mod callbacks;
mod context;
mod health;
mod key_range;
mod keys;
mod latency;
mod metrics;
mod options;
mod panics;
mod signal;
#[cfg(test)]
mod testing;
mod unwinding;

#[cfg(feature = "metrics")]
pub use admin::MetricsPublisher;
pub use admin::{
    BackupCheck, BackupDamage, BackupInfo, BackupListing, BackupOptions, BackupReport, Backups,
    CacheStats, Damage, KeyspaceStats, Latencies, LevelStats, LostCommits, LostKeys, PruneReport,
    RepairReport, SnapshotStats, Stats, Times, Totals, VerifyReport,
};
pub use api::{
    Batch, Builder, Compression, Db, Feed, Iter, Keyspace, Mismatch, Reservation, Snapshot,
    Transaction, TransactionIter,
};
pub use commit::{Durability, Receipt, Ticket};
pub use feed::{Change, FeedCommit, KeyspaceId};
pub use health::ErrorCounts;
pub use key_range::KeyRange;
pub use keys::MAX_NAME_BYTES;
pub use latency::{Bucket, Histogram};
pub use recovery::{RecoveryReport, TornTail};
