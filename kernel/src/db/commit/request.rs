//! A commit before it is logged: its writes, and what must hold for it to go through.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{CursorMove, Durability, Reads};
use crate::db::key_range::KeyRange;
use crate::db::keys::{self, Prefix, tag};
use crate::entry::{Kind, MAX_BATCH_BYTES, MAX_VALUE_BYTES};
use crate::error::{Result, check_size};
use crate::ids::{LogOffset, Seq};
use crate::wal::Writes;

/// The most that the encoding adds to a write's key and value.
const WRITE_OVERHEAD_BYTES: usize = 16;
/// The most bytes of puts in a commit that counts as [`Effect::MostlyDeletes`].
const SMALL_PUTS_BYTES: usize = 1024;

/// What the handles of one keyspace share.
pub(crate) struct KeyspaceInfo {
    name: String,
    prefix: Prefix,
    /// Only the leader reads or sets this, so it changes in commit order.
    is_dropped: AtomicBool,
}

impl KeyspaceInfo {
    pub(super) fn new(name: &str, prefix: Prefix) -> Arc<KeyspaceInfo> {
        Arc::new(KeyspaceInfo {
            name: name.to_owned(),
            prefix,
            is_dropped: AtomicBool::new(false),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn set_dropped(&self, is_dropped: bool) {
        self.is_dropped.store(is_dropped, Relaxed);
    }

    #[inline]
    pub(crate) fn prefix(&self) -> Prefix {
        self.prefix
    }
}

/// What a commit does to the room on the disk, which decides how much of a reserve it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Adds,
    /// Deletes, with puts small enough to be a count or a mark of what was deleted.
    MostlyDeletes,
    DeletesKeys,
    /// Deletes ranges, moves cursors or writes nothing, all of which take next to no room.
    Slight,
}

#[derive(Default)]
pub(crate) struct Request {
    writes: Writes,
    durability: Durability,
    /// The keyspaces that it writes to, but for the default one, which cannot be dropped.
    keyspaces: Vec<Arc<KeyspaceInfo>>,
    /// What must be unchanged, for a transaction.
    reads: Option<Box<Reads>>,
    cursor_moves: Vec<CursorMove>,
    drops: Option<Arc<KeyspaceInfo>>,
    put_bytes: usize,
    deletes_keys: bool,
    deletes_ranges: bool,
}

impl Request {
    /// Drops a keyspace, whose name is stored under the system key `key`.
    pub(super) fn to_drop(keyspace: Arc<KeyspaceInfo>, key: &[u8]) -> Result<Request> {
        let mut request = Request::default();
        request.delete_range(&keyspace, &..)?;
        request.set_system(key, None);
        request.drops = Some(keyspace);
        Ok(request)
    }

    #[inline]
    pub(crate) fn put(
        &mut self,
        keyspace: &Arc<KeyspaceInfo>,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        keys::check_key(key)?;
        check_size("value", value.len(), MAX_VALUE_BYTES)?;
        self.prepare_write(keyspace, key.len() + value.len())?;
        self.put_bytes += key.len() + value.len() + WRITE_OVERHEAD_BYTES;
        self.writes.push(Kind::Put, &keyspace.prefix, key, value);
        Ok(())
    }

    pub(crate) fn delete(&mut self, keyspace: &Arc<KeyspaceInfo>, key: &[u8]) -> Result<()> {
        keys::check_key(key)?;
        self.prepare_write(keyspace, key.len())?;
        self.deletes_keys = true;
        self.writes.push(Kind::Delete, &keyspace.prefix, key, &[]);
        Ok(())
    }

    pub(crate) fn delete_range(
        &mut self,
        keyspace: &Arc<KeyspaceInfo>,
        range: &impl KeyRange,
    ) -> Result<()> {
        for bound in <[_; 2]>::from(range.bounds()) {
            if let Bound::Included(key) | Bound::Excluded(key) = bound {
                keys::check_key(key)?;
            }
        }
        let span = keyspace.prefix.range(range);
        self.prepare_write(keyspace, span.start.len() + span.end.len())?;
        if !span.is_empty() {
            self.deletes_ranges = true;
            self.writes
                .push(Kind::DeleteRange, &[], &span.start, &span.end);
        }
        Ok(())
    }

    pub(crate) fn move_cursor(&mut self, name: &str, offset: Option<LogOffset>) -> Result<()> {
        let key = keys::system_key(tag::CURSOR, name)?;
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
    fn prepare_write(&mut self, keyspace: &Arc<KeyspaceInfo>, bytes: usize) -> Result<()> {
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

    pub(crate) fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Lets it commit only if `reads` are unchanged.
    pub(crate) fn require(&mut self, reads: Reads) {
        self.reads = Some(Box::new(reads));
    }

    #[inline]
    pub(crate) fn writes(&self) -> &Writes {
        &self.writes
    }

    #[inline]
    pub(crate) fn size_bytes(&self) -> usize {
        self.writes.payload().len()
    }

    #[inline]
    pub(super) fn durability(&self) -> Durability {
        self.durability
    }

    #[inline]
    pub(super) fn reads(&self) -> Option<&Reads> {
        self.reads.as_deref()
    }

    #[inline]
    pub(super) fn set_first_seq(&mut self, first: Seq) {
        self.writes.set_first_seq(first);
    }

    #[inline]
    pub(super) fn cursor_moves(&self) -> &[CursorMove] {
        &self.cursor_moves
    }

    pub(super) fn removes_cursor(&self) -> bool {
        self.cursor_moves.iter().any(|(_, offset)| offset.is_none())
    }

    pub(super) fn effect(&self) -> Effect {
        match (self.put_bytes, self.deletes_keys, self.deletes_ranges) {
            (0, true, _) => Effect::DeletesKeys,
            (0, false, _) => Effect::Slight,
            (_, false, false) => Effect::Adds,
            (..=SMALL_PUTS_BYTES, ..) => Effect::MostlyDeletes,
            _ => Effect::Adds,
        }
    }

    /// The name of a keyspace that it writes to, and that an earlier commit has dropped.
    #[inline]
    pub(super) fn dropped_keyspace(&self) -> Option<&str> {
        let mut keyspaces = self.keyspaces.iter();
        let dropped = keyspaces.find(|info| info.is_dropped.load(Relaxed));
        dropped.map(|info| info.name())
    }

    /// The keyspace that it drops, if any.
    #[inline]
    pub(super) fn drops(&self) -> Option<&Arc<KeyspaceInfo>> {
        self.drops.as_ref()
    }
}
