//! The names of keyspaces. They are entries of the system keyspace, so they are logged, flushed
//! and recovered like any others. An id is never used twice.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::core::Core;
use super::keys::Prefix;
use super::request::Request;
use super::scan::Scan;
use super::tree::Tree;
use crate::bytes::Bytes;
use crate::env::{Env, Mutex};
use crate::error::{Error, Result, check_size};

pub(super) const DEFAULT_NAME: &str = "default";
/// The longest name of a keyspace or a cursor, in bytes.
pub const MAX_NAME_BYTES: usize = 1024;

/// The first byte of each key in the system keyspace.
pub(super) mod tag {
    /// Then a name; the value is a keyspace's id.
    pub const KEYSPACE: u8 = b'k';
    /// Then a name; the value is a cursor's offset.
    pub const CURSOR: u8 = b'c';
    /// Alone; the value is the last id that was given out.
    pub const LAST_ID: u8 = b'n';
}

/// What the handles of one keyspace share.
pub(super) struct Named {
    pub name: String,
    pub prefix: Prefix,
    /// Only the leader reads or sets this, so it changes in commit order.
    pub dropped: AtomicBool,
}

impl Named {
    fn new(name: &str, prefix: Prefix) -> Arc<Named> {
        Arc::new(Named {
            name: name.to_owned(),
            prefix,
            dropped: AtomicBool::new(false),
        })
    }
}

pub(super) struct Catalog {
    pub default: Arc<Named>,
    /// The keyspaces that a writer has handed out. Held while one is created or dropped.
    known: Mutex<BTreeMap<String, Arc<Named>>>,
}

impl Catalog {
    pub(super) fn new(env: &Env) -> Catalog {
        Catalog {
            default: Named::new(DEFAULT_NAME, Prefix::DEFAULT),
            known: Mutex::new(env, "catalog", BTreeMap::new()),
        }
    }
}

/// The system key for `name` under `tag`.
pub(super) fn system_key(tag: u8, name: &str) -> Result<Vec<u8>> {
    check_size("name", name.len(), MAX_NAME_BYTES)?;
    Ok([&[tag], name.as_bytes()].concat())
}

/// The error for a system entry of the database in `dir` that cannot be decoded.
pub(super) fn bad_entry(dir: &Path) -> Error {
    Error::corruption(dir, 0, "one of the kernel's own entries makes no sense")
}

/// The names under `tag`, with their values.
pub(super) fn entries_under(tree: Arc<Tree>, tag: u8) -> Result<Vec<(String, Bytes)>> {
    let (at, span) = (tree.visible(), Prefix::SYSTEM.starting_with(&[tag]));
    let mut scan = Scan::new(tree, at, Prefix::SYSTEM, span);
    let mut entries = Vec::new();
    while let Some((key, value)) = scan.next()? {
        let name = String::from_utf8_lossy(&key[1..]).into_owned();
        entries.push((name, value.into()));
    }
    Ok(entries)
}

impl Core {
    /// The keyspace of this name. If there is none and `create` is set, it is made, durably.
    pub(super) fn keyspace(&self, name: &str, create: bool) -> Result<Option<Arc<Named>>> {
        self.check_open()?;
        if name == DEFAULT_NAME {
            return Ok(Some(self.catalog.default.clone()));
        }
        let key = system_key(tag::KEYSPACE, name)?;
        let mut known = self.catalog.known.lock();
        if let Some(named) = known.get(name) {
            return Ok(Some(named.clone()));
        }
        let id = match self.stored_id(&key)? {
            Some(id) => id,
            None if create => self.create_keyspace(&key)?,
            None => return Ok(None),
        };
        let named = Named::new(name, Prefix::new(id));
        if !self.options.read_only {
            known.insert(name.to_owned(), named.clone());
        }
        Ok(Some(named))
    }

    fn create_keyspace(&self, key: &[u8]) -> Result<u32> {
        let last_id = self
            .stored_id(&[tag::LAST_ID])?
            .unwrap_or(Prefix::DEFAULT.id());
        if last_id == Prefix::MAX_ID {
            return Err(Error::invalid("this database has used up its keyspace ids"));
        }
        let id = last_id + 1;
        let mut request = Request::default();
        request.set_system(key, Some(&id.to_le_bytes()));
        request.set_system(&[tag::LAST_ID], Some(&id.to_le_bytes()));
        self.commit(request)?;
        Ok(id)
    }

    /// Returns whether there was one of this name.
    pub(super) fn drop_keyspace(&self, name: &str) -> Result<bool> {
        self.check_writable()?;
        if name == DEFAULT_NAME {
            return Err(Error::invalid(
                "the default keyspace cannot be dropped; clear it instead",
            ));
        }
        let key = system_key(tag::KEYSPACE, name)?;
        let mut known = self.catalog.known.lock();
        let Some(id) = self.stored_id(&key)? else {
            return Ok(false);
        };
        let named = known
            .get(name)
            .cloned()
            .unwrap_or_else(|| Named::new(name, Prefix::new(id)));
        let mut request = Request::default();
        request.delete_range(&named, &..)?;
        request.set_system(&key, None);
        request.drops = Some(named);
        self.commit(request)?;
        known.remove(name);
        Ok(true)
    }

    /// Sorted by name.
    pub(super) fn keyspaces(&self) -> Result<Vec<(String, Prefix)>> {
        let mut all = vec![(DEFAULT_NAME.to_owned(), Prefix::DEFAULT)];
        for (name, value) in self.system_entries(tag::KEYSPACE)? {
            all.push((name, Prefix::new(self.decode_id(&value)?)));
        }
        all.sort();
        Ok(all)
    }

    /// [`entries_under`] the present tree.
    pub(super) fn system_entries(&self, tag: u8) -> Result<Vec<(String, Bytes)>> {
        self.check_open()?;
        entries_under(self.tree(), tag).map_err(|error| self.explain(error))
    }

    fn stored_id(&self, key: &[u8]) -> Result<Option<u32>> {
        let value = self.get(&self.tree(), None, Prefix::SYSTEM, key)?;
        value.map(|value| self.decode_id(&value)).transpose()
    }

    pub(super) fn decode_id(&self, value: &[u8]) -> Result<u32> {
        let id = value.try_into().ok().map(u32::from_le_bytes);
        id.filter(|id| (2..=Prefix::MAX_ID).contains(id))
            .ok_or_else(|| self.bad_system_entry())
    }

    pub(super) fn bad_system_entry(&self) -> Error {
        bad_entry(&self.layout().dir)
    }
}
