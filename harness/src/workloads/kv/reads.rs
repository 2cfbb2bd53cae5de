//! Gets, scans and snapshots.

use std::rc::Rc;

use stormkeel::{Result, Snapshot};

use super::catalog::Handle;
use super::cursor::Cursor;
use super::data::{Key, Keys, Space};
use super::operation::End;
use super::session::Work;
use super::typed::{self, Entries};
use crate::workloads::oracle::Reader;
use crate::workloads::store::View;

/// A snapshot, with the handles of its day.
pub(super) struct OpenSnapshot {
    snapshot: Snapshot,
    view: Rc<View>,
    handles: [Option<Handle>; Space::ALL.len()],
}

impl Work<'_> {
    pub fn snapshot(&self, slot: u8, read: bool, follow: bool) -> Result<()> {
        let oldest = follow.then(|| self.client.db().feed_offsets().start);
        let (snapshot, view) = self.client.view(|| {
            let snapshot = self.client.db().snapshot();
            let seq = snapshot.seq().get();
            Ok((snapshot, Reader::Snapshot { seq }))
        })?;
        let start = oldest.map(|oldest| (snapshot.seq(), snapshot.offset(), oldest));
        let frozen = OpenSnapshot {
            snapshot,
            view: Rc::new(view),
            handles: Space::ALL.map(|space| self.held(space)),
        };
        self.session.snapshots.put(slot, Rc::new(frozen));
        for space in Space::ALL.into_iter().filter(|_| read) {
            if let Some(cursor) = self.cursor(space, &Keys::All, Some(slot))? {
                self.advance(cursor, End::Front, None, None)?;
            }
        }
        match start {
            Some((seq, offset, oldest)) => self.follow_snapshot(slot / 2, seq, offset, oldest),
            None => Ok(()),
        }
    }

    pub fn get(&self, space: Space, key: &Key, slot: Option<u8>) -> Result<()> {
        let frozen = slot.and_then(|slot| self.session.snapshots.get(slot));
        let Some(handle) = self.handle_for(space, frozen.as_deref())? else {
            return Ok(());
        };
        let claim = |value: Option<Vec<u8>>| handle.point(&self.stored(key), value.as_deref());
        let Some(frozen) = frozen else {
            let get = || Ok(((), claim(self.get_live(&handle.keyspace, key)?)));
            return self.client.read(get);
        };
        let claim = claim(self.get_in(&frozen.snapshot, &handle.keyspace, key)?);
        self.client.claim(&frozen.view, vec![claim]);
        Ok(())
    }

    pub fn cursor(
        &self,
        space: Space,
        keys: &Keys,
        slot: Option<u8>,
    ) -> Result<Option<(Cursor, Rc<View>)>> {
        let frozen = slot.and_then(|slot| self.session.snapshots.get(slot));
        let Some(handle) = self.handle_for(space, frozen.as_deref())? else {
            return Ok(None);
        };
        let keyspace = &handle.keyspace;
        let (iter, view) = if let Some(OpenSnapshot { snapshot, view, .. }) = frozen.as_deref() {
            let iter = match keys {
                _ if self.typed => typed::scan_in(snapshot, keyspace, keys)?,
                Keys::All => Entries::Plain(snapshot.iter(keyspace)),
                Keys::Prefix(prefix) => Entries::Plain(snapshot.prefix(keyspace, &prefix.0)),
                Keys::Range(..) => Entries::Plain(snapshot.range(keyspace, keys.bounds())),
            };
            (iter, view.clone())
        } else {
            let (iter, view) = self.client.view(|| {
                let iter = match keys {
                    _ if self.typed => typed::scan(keyspace, keys)?,
                    Keys::All => Entries::Plain(keyspace.iter()),
                    Keys::Prefix(prefix) => Entries::Plain(keyspace.prefix(&prefix.0)),
                    Keys::Range(..) => Entries::Plain(keyspace.range(keys.bounds())),
                };
                Ok((iter, Reader::Live))
            })?;
            (iter, Rc::new(view))
        };
        Ok(Some((Cursor::new(iter, &handle, self.bounds(keys)), view)))
    }

    pub fn advance(
        &self,
        (mut cursor, view): (Cursor, Rc<View>),
        from: End,
        steps: Option<u32>,
        keep: Option<u8>,
    ) -> Result<()> {
        let (claims, ending) = cursor.advance(from, steps);
        self.client.claim(&view, claims);
        if let (Some(slot), Ok(())) = (keep, &ending) {
            self.session.cursors.put(slot, (cursor, view));
        }
        ending
    }

    fn handle_for(&self, space: Space, frozen: Option<&OpenSnapshot>) -> Result<Option<Handle>> {
        match frozen.and_then(|frozen| frozen.handles[space as usize].clone()) {
            Some(handle) => Ok(Some(handle)),
            None => self.to_read(space),
        }
    }
}
