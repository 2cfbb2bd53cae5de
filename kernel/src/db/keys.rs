//! How a keyspace and a user's key make a key of the one tree.
//!
//! A tree key is the keyspace's prefix and then the user's key. Prefixes sort as the ids do, and
//! none starts another, so each keyspace is one range of the tree.

use std::ops::{Bound, Deref};

use super::key_range::KeyRange;
use crate::entry::MAX_KEY_BYTES;
use crate::error::{Result, check_size};

pub(crate) const DEFAULT_NAME: &str = "default";
/// The longest name of a keyspace or a cursor, in bytes.
pub const MAX_NAME_BYTES: usize = 1024;

/// The first byte of each key in the system keyspace.
pub(crate) mod tag {
    /// Then a name; the value is a keyspace's id.
    pub const KEYSPACE: u8 = b'k';
    /// Then a name; the value is a cursor's offset.
    pub const CURSOR: u8 = b'c';
    /// Alone; the value is the last id that was given out.
    pub const LAST_ID: u8 = b'n';
}

/// An id below this is its own prefix. Any other is this byte and then the id, big-endian.
const LONG: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix {
    id: u32,
    bytes: [u8; 5],
}

impl Prefix {
    /// The kernel's own records: keyspace names and cursors.
    pub(crate) const SYSTEM: Prefix = Prefix::new(0);
    pub(crate) const DEFAULT: Prefix = Prefix::new(1);
    /// One more would have no prefix to end at.
    pub(crate) const MAX_ID: u32 = u32::MAX - 1;

    pub(crate) const fn new(id: u32) -> Prefix {
        let [a, b, c, d] = id.to_be_bytes();
        let bytes = if id < LONG as u32 {
            [d, 0, 0, 0, 0]
        } else {
            [LONG, a, b, c, d]
        };
        Prefix { id, bytes }
    }

    /// The prefix of a tree key, and the user's key after it.
    pub(crate) fn split(tree_key: &[u8]) -> Option<(Prefix, &[u8])> {
        match tree_key.split_first()? {
            (&LONG, rest) => {
                let (id, key) = rest.split_first_chunk()?;
                let id = u32::from_be_bytes(*id);
                // A small id in the long form would sort far from its keyspace.
                (id >= u32::from(LONG)).then(|| (Prefix::new(id), key))
            }
            (&id, key) => Some((Prefix::new(id.into()), key)),
        }
    }

    pub(crate) fn id(self) -> u32 {
        self.id
    }

    /// Calls `use_key` with the tree key, which is on the stack unless it is long.
    #[inline]
    pub(crate) fn with_key<T>(self, key: &[u8], use_key: impl FnOnce(&[u8]) -> T) -> T {
        let mut short = [0; 96];
        match short.get_mut(..self.len() + key.len()) {
            Some(joined) => {
                joined[..self.len()].copy_from_slice(&self);
                joined[self.len()..].copy_from_slice(key);
                use_key(joined)
            }
            None => use_key(&[&self, key].concat()),
        }
    }

    pub(crate) fn range(self, range: &impl KeyRange) -> Span {
        let (start, end) = range.bounds();
        // With room for a scan to move the bound along.
        let at = |key: &[u8]| {
            let mut joined = Vec::with_capacity(key.len() + 24);
            joined.extend_from_slice(&self);
            joined.extend_from_slice(key);
            joined
        };
        let after = |key: &[u8]| {
            let mut joined = at(key);
            joined.push(0);
            joined
        };
        Span {
            start: match start {
                Bound::Included(key) => at(key),
                Bound::Excluded(key) => after(key),
                Bound::Unbounded => at(&[]),
            },
            end: match end {
                Bound::Included(key) => after(key),
                Bound::Excluded(key) => at(key),
                Bound::Unbounded => Prefix::new(self.id + 1).to_vec(),
            },
        }
    }

    /// The keys that start with `prefix`.
    pub(crate) fn starting_with(self, prefix: &[u8]) -> Span {
        match prefix.iter().rposition(|&byte| byte < 0xFF) {
            Some(last) => {
                let mut end = prefix[..=last].to_vec();
                end[last] += 1;
                self.range(&(prefix..end.as_slice()))
            }
            None => self.range(&(prefix..)),
        }
    }
}

impl Deref for Prefix {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..if self.bytes[0] == LONG { 5 } else { 1 }]
    }
}

/// The tree keys from `start` up to, and not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl Span {
    pub(crate) fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start.as_slice() <= key && key < self.end.as_slice()
    }

    /// The one key in it, if it has room for just one.
    pub(crate) fn single_key(&self) -> Option<&[u8]> {
        self.end.strip_suffix(&[0]).filter(|key| *key == self.start)
    }
}

pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    check_size("key", key.len(), MAX_KEY_BYTES)
}

/// The system key for `name` under `tag`.
pub(crate) fn system_key(tag: u8, name: &str) -> Result<Vec<u8>> {
    check_size("name", name.len(), MAX_NAME_BYTES)?;
    Ok([&[tag], name.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_keyspace_is_a_range_of_its_own() {
        let ids = [0, 1, 253, 254, 255, 256, 70_000, Prefix::MAX_ID];
        for (owner, other) in ids.iter().flat_map(|&a| ids.map(|b| (a, b))) {
            let span = Prefix::new(owner).range(&..);
            for key in [&[][..], &[0], &[0xFF; 9]] {
                let inside = Prefix::new(other)
                    .with_key(key, |key| (&span.start[..]..&span.end[..]).contains(&key));
                assert_eq!(inside, owner == other, "{owner} {other} {key:?}");
            }
        }
    }
}
