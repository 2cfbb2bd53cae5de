//! A commit before it is logged: its writes, and what must hold for it to go through.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Durability;
use super::catalog::Named;
use super::keys::{self, Prefix};
use crate::entry::{Kind, MAX_BATCH_BYTES, MAX_VALUE_BYTES};
use crate::error::{Error, Result};
use crate::wal::Writes;

/// The most that the encoding adds to a write's key and value.
const WRITE_OVERHEAD_BYTES: usize = 16;

#[derive(Default)]
pub(super) struct Request {
    pub writes: Writes,
    pub durability: Durability,
    /// The keyspaces that it writes to, but for the default one, which cannot be dropped.
    keyspaces: Vec<Arc<Named>>,
}

impl Request {
    #[inline]
    pub(super) fn put(&mut self, keyspace: &Arc<Named>, key: &[u8], value: &[u8]) -> Result<()> {
        keys::check_key(key)?;
        keys::check_size("value", value.len(), MAX_VALUE_BYTES)?;
        self.make_way(keyspace, key.len() + value.len())?;
        self.writes.push(Kind::Put, &keyspace.prefix, key, value);
        Ok(())
    }

    pub(super) fn delete(&mut self, keyspace: &Arc<Named>, key: &[u8]) -> Result<()> {
        keys::check_key(key)?;
        self.make_way(keyspace, key.len())?;
        self.writes.push(Kind::Delete, &keyspace.prefix, key, &[]);
        Ok(())
    }

    /// Sets or removes an entry of the system keyspace.
    pub(super) fn set_system(&mut self, key: &[u8], value: Option<&[u8]>) {
        let kind = if value.is_some() {
            Kind::Put
        } else {
            Kind::Delete
        };
        self.writes
            .push(kind, &Prefix::SYSTEM, key, value.unwrap_or_default());
    }

    #[inline]
    fn make_way(&mut self, keyspace: &Arc<Named>, bytes: usize) -> Result<()> {
        let total = self.writes.payload().len() + bytes + WRITE_OVERHEAD_BYTES;
        keys::check_size("batch", total, MAX_BATCH_BYTES)?;
        if keyspace.prefix != Prefix::DEFAULT
            && let Err(index) = self
                .keyspaces
                .binary_search_by_key(&keyspace.prefix, |known| known.prefix)
        {
            self.keyspaces.insert(index, keyspace.clone());
        }
        Ok(())
    }

    /// Says whether it may commit next. Only the leader asks, and on `Ok` it must log the request
    /// or halt.
    pub(super) fn admit(&self) -> Result<()> {
        if let Some(gone) = self
            .keyspaces
            .iter()
            .find(|named| named.dropped.load(Relaxed))
        {
            return Err(Error::NoKeyspace {
                name: gone.name.clone(),
            });
        }
        Ok(())
    }
}
