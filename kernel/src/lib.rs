//! An embedded, log-structured storage kernel that never loses an acknowledged write and never
//! hides damage.

pub mod env;

mod bytes;
mod codec;
mod entry;
mod error;
mod file;
mod ids;
mod key_prefix;

mod checkpoint;
mod compaction;
mod db;
mod layout;
mod levels;
mod memtable;
mod merge;
mod range_deletes;
mod segment;
mod wal;

#[cfg(test)]
mod testing;

pub use bytes::Bytes;
pub use db::{
    Batch, Builder, Damage, Db, Durability, Iter, KeyRange, Keyspace, Receipt, RecoveryReport,
    Snapshot, TornTail, VerifyReport,
};
pub use entry::{MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use error::{Error, IoAction, Result};
pub use ids::{LogOffset, Seq};
pub use segment::ReadMode;
