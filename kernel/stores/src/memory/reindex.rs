//! Makes the store's records agree again, after a repair has given some of them up.
//!
//! Entries, their vectors and the outgoing edges are taken as they are found. All else is derived
//! from them, in one commit.

use std::collections::BTreeSet;

use stormkeel::Transaction;
use stormkeel::typed::encode_value;

use super::format::{HEAD_KEY, Head, Record, Tags, Vector, decode_edge, edge_key, time_key, whole};
use super::view::{Keyspaces, View};
use super::{Error, Id, MemoryStore, Result};

impl MemoryStore {
    pub(super) fn reindex(&self) -> Result<()> {
        let (shared, db) = (&*self.0, self.db());
        if let Err(error @ (Error::NewerFormat { .. } | Error::Kernel(_))) = Keyspaces::find(db) {
            return Err(error);
        }
        let keyspaces = shared.keep(Keyspaces::create(db)?);
        let mut transaction = db.transaction();
        let stored = transaction.get(&keyspaces.head, HEAD_KEY)?;
        let head = match stored.map(|bytes| shared.settings.adopt(&bytes)) {
            None | Some(Err(Error::Damaged { .. })) => shared.settings.new_head(),
            Some(other) => other?,
        };
        let mut view = View {
            keyspaces: keyspaces.clone(),
            snapshot: db.snapshot(),
            head,
        };
        view.find_dimension()?;

        for derived in [&keyspaces.times, &keyspaces.incoming, &keyspaces.index] {
            transaction.delete_range(derived, ..);
        }
        let (ids, serials) = view.keep_entries(&mut transaction)?;
        let head = Head {
            entries: ids.len() as u64,
            embeddings: serials.len() as u64,
            edges: view.keep_edges(&mut transaction, &ids)?,
            // One more, so that any other handle sees that it is behind.
            serial: serials.last().map_or(0, |&last| last).max(head.serial) + 1,
            writer: shared.writer,
            ..view.head
        };
        view.keep_vectors(&mut transaction, &serials)?;
        transaction.put(&keyspaces.head, HEAD_KEY, head.encode()?);
        transaction.commit()?;
        drop(view);
        self.save_index()
    }
}

impl View {
    fn find_dimension(&mut self) -> Result<()> {
        if self.head.dimension.is_none()
            && let Some((_, bytes)) = self
                .snapshot
                .iter(&self.keyspaces.vectors)
                .next()
                .transpose()?
        {
            self.head.dimension = Vector::dimension(&bytes);
        }
        Ok(())
    }

    /// Returns the ids and the serials that are in use.
    fn keep_entries(&self, transaction: &mut Transaction) -> Result<(BTreeSet<Id>, BTreeSet<u64>)> {
        let keyspaces = &*self.keyspaces;
        let (mut ids, mut serials) = (BTreeSet::new(), BTreeSet::new());
        for pair in self.snapshot.iter(&keyspaces.entries) {
            let (key, value) = pair?;
            let Ok((id, mut record, tags)) = read_entry(&key, &value) else {
                transaction.delete(&keyspaces.entries, key);
                continue;
            };
            match record.serial {
                Some(serial) if self.sound_vector(id, serial)? == Some(tags) => {
                    serials.insert(serial);
                }
                Some(_) => {
                    record.serial = None;
                    transaction.put(&keyspaces.entries, key, encode_value(&record)?);
                }
                None => {}
            }
            transaction.put(&keyspaces.times, time_key(record.timestamp_ns, id), []);
            ids.insert(id);
        }
        Ok((ids, serials))
    }

    fn keep_vectors(&self, transaction: &mut Transaction, serials: &BTreeSet<u64>) -> Result<()> {
        for pair in self.snapshot.iter(&self.keyspaces.vectors) {
            let (key, _) = pair?;
            if !whole(&key).is_ok_and(|serial| serials.contains(&u64::from_be_bytes(serial))) {
                transaction.delete(&self.keyspaces.vectors, key);
            }
        }
        Ok(())
    }

    /// Returns how many are left.
    fn keep_edges(&self, transaction: &mut Transaction, ids: &BTreeSet<Id>) -> Result<u64> {
        let (keyspaces, mut count) = (&*self.keyspaces, 0);
        for pair in self.snapshot.iter(&keyspaces.outgoing) {
            let (key, weight) = pair?;
            match decode_edge(&key, &weight) {
                Ok(edge) if ids.contains(&edge.from) && ids.contains(&edge.to) => {
                    let mirror = edge_key(edge.to, edge.from, &edge.relation);
                    transaction.put(&keyspaces.incoming, mirror, weight);
                    count += 1;
                }
                _ => transaction.delete(&keyspaces.outgoing, key),
            }
        }
        Ok(count)
    }
}

fn read_entry(key: &[u8], value: &[u8]) -> Result<(Id, Record, Tags)> {
    let record = Record::decode(value)?;
    let tags = record.tags()?;
    Ok((Id::from_key(whole(key)?), record, tags))
}
