//! One version of one key, and the cursor that every sorted source offers.
//!
//! Keys here are tree keys: a keyspace's prefix, then the user's key. Entries are ordered by key,
//! and within a key from the newest to the oldest. No two share a sequence number.

use crate::error::Result;
use crate::ids::Seq;

/// The longest key, in bytes.
pub const MAX_KEY_BYTES: usize = 65_535;
/// The longest value, in bytes.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The most bytes of keys and values in one batch, counting up to 16 more for each write.
pub const MAX_BATCH_BYTES: usize = 1 << 30;
/// A user's key with its keyspace's prefix, and the byte that a range's bound may add.
pub(crate) const MAX_TREE_KEY_BYTES: usize = MAX_KEY_BYTES + 6;

/// What an entry does. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    Put = 0,
    /// The value is empty.
    Delete = 1,
    /// Deletes older entries from the key up to, and not including, the key in the value.
    DeleteRange = 2,
}

impl Kind {
    #[inline]
    pub(crate) fn from_byte(byte: u8) -> Option<Kind> {
        match byte {
            0 => Some(Kind::Put),
            1 => Some(Kind::Delete),
            2 => Some(Kind::DeleteRange),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    pub seq: Seq,
    pub kind: Kind,
    pub value: &'a [u8],
}

/// The answer to a point lookup: the newest version at or below some sequence number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Found {
    pub seq: Seq,
    /// `None` if that version is a delete.
    pub value: Option<crate::Bytes>,
}

/// A position among sorted entries.
///
/// A seek sets the direction: `next` may follow only `seek`, and `prev` only `seek_before`, each
/// while there is an entry. After an error, only a seek may follow.
pub(crate) trait Cursor {
    /// Moves to the first entry whose key is at least `key`.
    fn seek(&mut self, key: &[u8]) -> Result<()>;

    /// Moves to the last entry whose key is less than `key`: that key's oldest version.
    fn seek_before(&mut self, key: &[u8]) -> Result<()>;

    fn next(&mut self) -> Result<()>;

    fn prev(&mut self) -> Result<()>;

    /// `None` before the first seek, and off either end.
    fn entry(&self) -> Option<Entry<'_>>;
}
