//! Carries out key-value operations on an open database, and tells the oracle of each.
//!
//! The clients of a process share its handles. The locks here are never held across a call into
//! the kernel, nor while one of its handles is dropped, since either may switch tasks.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use stormkeel::{Durability, Keyspace, Result, Snapshot};

use super::CATALOG;
use super::cursor::Cursor;
use super::data::{Key, Keys, Space, Value};
use super::operation::{End, Operation};
use crate::lock;
use crate::oracle::{Claim, CommitId, Reader, Write};
use crate::store::{Client, View};

/// The handles that the clients of the [`Kv`](super::Kv) workload share in one process.
#[derive(Default)]
pub struct KvSession {
    keyspaces: Mutex<[Known; Space::ALL.len()]>,
    snapshots: Mutex<BTreeMap<u8, (Snapshot, Arc<View>)>>,
    cursors: Mutex<BTreeMap<u8, (Cursor, Arc<View>)>>,
}

#[derive(Clone, Default)]
enum Known {
    #[default]
    Absent,
    /// Clients that race to create a keyspace share one commit.
    Creating(CommitId),
    Present(Keyspace),
}

impl KvSession {
    pub(super) fn new(db: &stormkeel::Db) -> Result<KvSession> {
        let session = KvSession::default();
        for space in Space::ALL {
            if let Some(keyspace) = db.find_keyspace(space.name())? {
                lock(&session.keyspaces)[space as usize] = Known::Present(keyspace);
            }
        }
        Ok(session)
    }

    pub(super) fn apply(&self, client: &Client<'_>, operation: &Operation) -> Result<()> {
        match *operation {
            Operation::Put {
                keyspace,
                ref key,
                value,
            } => self.write_one(client, keyspace, key, Some(value)),
            Operation::Delete { keyspace, ref key } => self.write_one(client, keyspace, key, None),
            Operation::Batch {
                buffered,
                ref writes,
            } => {
                let writes = writes.iter().map(|one| (one.keyspace, &one.key, one.value));
                self.batch(client, writes, buffered)
            }
            Operation::Get {
                keyspace,
                ref key,
                snapshot,
            } => self.get(client, keyspace, &key.0, snapshot),
            Operation::Scan {
                keyspace,
                ref keys,
                from,
                steps,
                snapshot,
                keep,
            } => match self.cursor(client, keyspace, keys, snapshot)? {
                Some(cursor) => self.advance(client, cursor, from, steps, keep),
                None => Ok(()),
            },
            Operation::Advance { slot, from, steps } => {
                let cursor = lock(&self.cursors).remove(&slot);
                cursor.map_or(Ok(()), |cursor| {
                    self.advance(client, cursor, from, steps, Some(slot))
                })
            }
            Operation::Snapshot { slot } => {
                let (snapshot, view) = client.view(|| {
                    let snapshot = client.db().snapshot();
                    let seq = snapshot.seq().get();
                    Ok((snapshot, Reader::Snapshot { seq }))
                })?;
                let _replaced = lock(&self.snapshots).insert(slot, (snapshot, Arc::new(view)));
                Ok(())
            }
            Operation::Release { slot } => {
                let _snapshot = lock(&self.snapshots).remove(&slot);
                let _cursor = lock(&self.cursors).remove(&slot);
                Ok(())
            }
            Operation::Keyspace { keyspace } => self.open_keyspace(client, keyspace).map(drop),
        }
    }

    fn held(&self, space: Space) -> Option<Keyspace> {
        match &lock(&self.keyspaces)[space as usize] {
            Known::Present(keyspace) => Some(keyspace.clone()),
            _ => None,
        }
    }

    fn open_keyspace(&self, client: &Client<'_>, space: Space) -> Result<Keyspace> {
        if let known @ Known::Absent = &mut lock(&self.keyspaces)[space as usize] {
            let write = Write {
                table: CATALOG,
                key: space.name().into(),
                value: Some(Arc::default()),
            };
            *known = Known::Creating(client.begin_commit(vec![write], true));
        }
        let keyspace = client.db().keyspace(space.name())?;
        let present = Known::Present(keyspace.clone());
        let before = std::mem::replace(&mut lock(&self.keyspaces)[space as usize], present);
        if let Known::Creating(commit) = before {
            client.acknowledge(commit, None);
        }
        Ok(keyspace)
    }

    fn to_write(&self, client: &Client<'_>, space: Space) -> Result<Keyspace> {
        let held = self.held(space);
        held.map_or_else(|| self.open_keyspace(client, space), Ok)
    }

    fn to_read(&self, client: &Client<'_>, space: Space) -> Result<Option<Keyspace>> {
        if let Some(keyspace) = self.held(space) {
            return Ok(Some(keyspace));
        }
        client.read(|| {
            let found = client.db().find_keyspace(space.name())?;
            let listed = found.as_ref().map(|_| &[][..]);
            Ok((
                found,
                Claim::point(CATALOG, space.name().as_bytes(), listed),
            ))
        })
    }

    fn write_one(
        &self,
        client: &Client<'_>,
        space: Space,
        key: &Key,
        value: Option<Value>,
    ) -> Result<()> {
        if !client.is_alone() {
            // Only a batch gives the receipt that orders it among the other clients' commits.
            return self.batch(client, [(space, key, value)].into_iter(), false);
        }
        let keyspace = self.to_write(client, space)?;
        let value = value.map(|value| value.bytes(client.operation(), 0));
        let write = Write {
            table: space.name(),
            key: key.0.clone(),
            value: value.clone(),
        };
        let commit = client.begin_commit(vec![write], true);
        match value {
            Some(value) => keyspace.put(&key.0, value)?,
            None => keyspace.delete(&key.0)?,
        }
        client.acknowledge(commit, None);
        Ok(())
    }

    fn batch<'a>(
        &self,
        client: &Client<'_>,
        changes: impl Iterator<Item = (Space, &'a Key, Option<Value>)>,
        buffered: bool,
    ) -> Result<()> {
        let mut batch = client.db().batch();
        let mut writes = Vec::new();
        for (space, Key(key), value) in changes {
            let keyspace = self.to_write(client, space)?;
            let value = value.map(|value| value.bytes(client.operation(), writes.len()));
            match &value {
                Some(value) => batch.put(&keyspace, key, value),
                None => batch.delete(&keyspace, key),
            };
            let (table, key) = (space.name(), key.clone());
            writes.push(Write { table, key, value });
        }
        if buffered {
            batch.set_durability(Durability::Buffered);
        }
        if writes.is_empty() {
            return batch.commit().map(drop);
        }
        let commit = client.begin_commit(writes, !buffered);
        client.acknowledge(commit, Some(batch.commit()?.seq()));
        Ok(())
    }

    fn snapshot(&self, slot: Option<u8>) -> Option<(Snapshot, Arc<View>)> {
        lock(&self.snapshots).get(&slot?).cloned()
    }

    fn get(&self, client: &Client<'_>, space: Space, key: &[u8], slot: Option<u8>) -> Result<()> {
        let Some(keyspace) = self.to_read(client, space)? else {
            return Ok(());
        };
        let claim = |value: Option<&[u8]>| Claim::point(space.name(), key, value);
        let Some((snapshot, view)) = self.snapshot(slot) else {
            return client.read(|| Ok(((), claim(keyspace.get(key)?.as_deref()))));
        };
        let value = snapshot.get(&keyspace, key)?;
        client.claim(&view, vec![claim(value.as_deref())]);
        Ok(())
    }

    fn cursor(
        &self,
        client: &Client<'_>,
        space: Space,
        keys: &Keys,
        slot: Option<u8>,
    ) -> Result<Option<(Cursor, Arc<View>)>> {
        let Some(keyspace) = self.to_read(client, space)? else {
            return Ok(None);
        };
        let (iter, view) = if let Some((snapshot, view)) = self.snapshot(slot) {
            let iter = match keys {
                Keys::All => snapshot.iter(&keyspace),
                Keys::Prefix(prefix) => snapshot.prefix(&keyspace, &prefix.0),
                Keys::Range(..) => snapshot.range(&keyspace, keys.bounds()),
            };
            (iter, view)
        } else {
            let (iter, view) = client.view(|| {
                let iter = match keys {
                    Keys::All => keyspace.iter(),
                    Keys::Prefix(prefix) => keyspace.prefix(&prefix.0),
                    Keys::Range(..) => keyspace.range(keys.bounds()),
                };
                Ok((iter, Reader::Live))
            })?;
            (iter, Arc::new(view))
        };
        Ok(Some((Cursor::new(iter, space.name(), keys.bounds()), view)))
    }

    fn advance(
        &self,
        client: &Client<'_>,
        (mut cursor, view): (Cursor, Arc<View>),
        from: End,
        steps: Option<u32>,
        keep: Option<u8>,
    ) -> Result<()> {
        let (claims, ending) = cursor.advance(from, steps);
        client.claim(&view, claims);
        if let (Some(slot), Ok(())) = (keep, &ending) {
            let _replaced = lock(&self.cursors).insert(slot, (cursor, view));
        }
        ending
    }
}
