//! Reads the system keyspace, which holds the names of keyspaces and the cursors.

use std::path::Path;
use std::sync::Arc;

use super::Scan;
use crate::bytes::Bytes;
use crate::db::keys::{DEFAULT_NAME, Prefix, tag};
use crate::db::version::Version;
use crate::error::{Error, Result};

/// The names under `tag`, with their values.
pub(crate) fn entries_under(version: Arc<Version>, tag: u8) -> Result<Vec<(String, Bytes)>> {
    let (at, span) = (version.visible(), Prefix::SYSTEM.starting_with(&[tag]));
    let mut scan = Scan::new(version, at, Prefix::SYSTEM, span);
    let mut entries = Vec::new();
    while let Some((key, value)) = scan.next()? {
        let name = String::from_utf8_lossy(&key[1..]).into_owned();
        entries.push((name, value.into()));
    }
    Ok(entries)
}

/// The keyspaces of the database in `dir`, sorted by name.
pub(crate) fn keyspaces(version: Arc<Version>, dir: &Path) -> Result<Vec<(String, Prefix)>> {
    let mut all = vec![(DEFAULT_NAME.to_owned(), Prefix::DEFAULT)];
    for (name, value) in entries_under(version, tag::KEYSPACE)? {
        all.push((name, Prefix::new(decode_id(&value, dir)?)));
    }
    all.sort();
    Ok(all)
}

pub(crate) fn decode_id(value: &[u8], dir: &Path) -> Result<u32> {
    let id = value.try_into().ok().map(u32::from_le_bytes);
    id.filter(|id| (2..=Prefix::MAX_ID).contains(id))
        .ok_or_else(|| bad_entry(dir))
}

/// The error for a system entry of the database in `dir` that cannot be decoded.
pub(crate) fn bad_entry(dir: &Path) -> Error {
    Error::corruption(dir, 0, "one of the kernel's own entries makes no sense")
}
