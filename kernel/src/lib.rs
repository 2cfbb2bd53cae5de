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

mod memtable;
mod merge;
mod range_deletes;
mod segment;

#[cfg(test)]
mod testing;

pub use bytes::Bytes;
pub use entry::{MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use error::{Error, IoAction, Result};
pub use ids::{LogOffset, Seq};
pub use segment::ReadMode;
