//! A commit before it is logged: its writes, and what must hold for it to go through.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::{self, Named, tag};
use super::conflict::Reads;
use super::core::Core;
use super::keys::{self, Prefix};
use super::{Durability, KeyRange};
use crate::entry::{Kind, MAX_BATCH_BYTES, MAX_VALUE_BYTES};
use crate::error::{Error, Result, check_size};
use crate::ids::LogOffset;
use crate::wal::Writes;

/// The most that the encoding adds to a write's key and value.
const WRITE_OVERHEAD_BYTES: usize = 16;

#[derive(Default)]
pub(super) struct Request {
    pub writes: Writes,
    pub durability: Durability,
    /// The keyspaces that it writes to, but for the default one, which cannot be dropped.
    keyspaces: Vec<Arc<Named>>,
    /// What must be unchanged, for a transaction.
    pub reads: Option<Box<Reads>>,
    /// Each cursor's new offset, or `None` where it is removed.
    pub cursor_moves: Vec<(String, Option<LogOffset>)>,
    pub drops: Option<Arc<Named>>,
}

impl Request {
    #[inline]
    pub(super) fn put(&mut self, keyspace: &Arc<Named>, key: &[u8], value: &[u8]) -> Result<()> {
        keys::check_key(key)?;
        check_size("value", value.len(), MAX_VALUE_BYTES)?;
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

    pub(super) fn delete_range(
        &mut self,
        keyspace: &Arc<Named>,
        range: &impl KeyRange,
    ) -> Result<()> {
        for bound in <[_; 2]>::from(range.bounds()) {
            if let Bound::Included(key) | Bound::Excluded(key) = bound {
                keys::check_key(key)?;
            }
        }
        let span = keyspace.prefix.range(range);
        self.make_way(keyspace, span.start.len() + span.end.len())?;
        if !span.is_empty() {
            self.writes
                .push(Kind::DeleteRange, &[], &span.start, &span.end);
        }
        Ok(())
    }

    pub(super) fn move_cursor(&mut self, name: &str, offset: Option<LogOffset>) -> Result<()> {
        let key = catalog::system_key(tag::CURSOR, name)?;
        self.check_room(key.len() + size_of::<u64>())?;
        let value = offset.map(|offset| offset.0.to_le_bytes());
        self.set_system(&key, value.as_ref().map(|value| &value[..]));
        self.cursor_moves.push((name.to_owned(), offset));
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
    fn check_room(&self, bytes: usize) -> Result<()> {
        let total = self.writes.payload().len() + bytes + WRITE_OVERHEAD_BYTES;
        check_size("batch", total, MAX_BATCH_BYTES)
    }

    #[inline]
    fn make_way(&mut self, keyspace: &Arc<Named>, bytes: usize) -> Result<()> {
        self.check_room(bytes)?;
        if keyspace.prefix != Prefix::DEFAULT
            && let Err(index) = self
                .keyspaces
                .binary_search_by_key(&keyspace.prefix, |known| known.prefix)
        {
            self.keyspaces.insert(index, keyspace.clone());
        }
        Ok(())
    }

    /// Says whether it may commit next, after the `earlier` ones of its group, which the tree does
    /// not show yet. Only the leader asks, and on `Ok` it must log the request or halt.
    #[inline]
    pub(super) fn admit<'a>(
        &self,
        core: &Core,
        earlier: impl Iterator<Item = &'a Request>,
        log_end: LogOffset,
    ) -> Result<()> {
        if let Some(gone) = self
            .keyspaces
            .iter()
            .find(|named| named.dropped.load(Relaxed))
        {
            core.env.mark("commit.keyspace_was_dropped");
            return Err(Error::NoKeyspace {
                name: gone.name.clone(),
            });
        }
        if let Some(reads) = &self.reads {
            if earlier
                .flat_map(|request| request.writes.entries())
                .any(|write| reads.touched_by(&write))
            {
                core.env.mark("transaction.conflict_in_group");
                return Err(Error::Conflict);
            }
            if reads.changed_in(&core.tree())? {
                core.env.mark("transaction.conflict");
                return Err(Error::Conflict);
            }
        }
        if !self.cursor_moves.is_empty() {
            core.hold_for_moves(&self.cursor_moves, log_end)?;
        }
        if let Some(keyspace) = &self.drops {
            keyspace.dropped.store(true, Relaxed);
        }
        Ok(())
    }
}
