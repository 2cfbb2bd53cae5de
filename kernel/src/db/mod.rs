//! The public face, and the machinery that ties the other modules together.
//!
//! A commit goes through `queue` to `leader`. A read goes through `tree`, and a scan through
//! `scan`. `open` recovers, `upkeep` runs `flush` and `compact`, and both end in `publish`.

mod backup;
mod batch;
mod builder;
mod catalog;
mod change;
mod claim;
mod close;
mod compact;
mod conflict;
mod core;
mod cursors;
mod directory;
mod feed;
mod flush;
mod follower;
mod handle;
mod iter;
mod key_range;
mod keys;
mod keyspace;
mod leader;
mod metrics;
mod open;
mod options;
mod policy;
mod publish;
mod queue;
mod repair;
mod replay;
mod report;
mod request;
mod reservation;
mod retention;
mod scan;
mod snapshot;
mod stats;
mod ticket;
mod transaction;
mod transaction_iter;
mod tree;
mod upkeep;
mod verify;

pub use backup::BackupReport;
pub use batch::{Batch, Durability, Receipt};
pub use builder::{Builder, Compression};
pub use catalog::MAX_NAME_BYTES;
pub use change::{Change, FeedCommit, KeyspaceId};
pub use feed::Feed;
pub use handle::Db;
pub use iter::Iter;
pub use key_range::KeyRange;
pub use keyspace::Keyspace;
pub use repair::{LostCommits, LostKeys, RepairReport};
pub use report::{RecoveryReport, TornTail};
pub use reservation::Reservation;
pub use snapshot::Snapshot;
pub use stats::{CacheStats, KeyspaceStats, LevelStats, Stats, Times, Totals};
pub use ticket::Ticket;
pub use transaction::{Mismatch, Transaction};
pub use transaction_iter::TransactionIter;
pub use verify::{Damage, VerifyReport};
