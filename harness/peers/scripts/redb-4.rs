//! `tests/redb/release.rs` for redb 4.x.

use redb::{CompactionError, Database};

pub use std::io::Error as BackendError;

pub fn compact(database: &mut Database) -> Result<bool, CompactionError> {
    database.compact()
}
