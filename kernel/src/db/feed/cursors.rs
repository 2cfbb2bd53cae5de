//! Reads the named cursors. They are entries of the system keyspace.

use std::path::Path;
use std::sync::Arc;

use crate::db::keys::tag;
use crate::db::read::system;
use crate::db::version::Version;
use crate::error::Result;
use crate::ids::LogOffset;

/// The cursors of the database in `dir`, by name.
pub(crate) fn stored_in(version: Arc<Version>, dir: &Path) -> Result<Vec<(String, LogOffset)>> {
    let entries = system::entries_under(version, tag::CURSOR)?.into_iter();
    entries
        .map(|(name, value)| Ok((name, decode_offset(&value, dir)?)))
        .collect()
}

pub(crate) fn decode_offset(value: &[u8], dir: &Path) -> Result<LogOffset> {
    let bytes = value.try_into().map_err(|_| system::bad_entry(dir))?;
    Ok(LogOffset(u64::from_le_bytes(bytes)))
}
