//! What differs between major releases of redb. `scripts/redb-4.rs` takes this file's place for 4.x.

use redb::{CompactionError, CompactionMode, Database};

pub use redb::BackendError;

pub fn compact(database: &mut Database) -> Result<bool, CompactionError> {
    database.compact(CompactionMode::Balanced)
}
