//! Makes each read and write as a plain call or as a typed one, and says what it is to the oracle.

use std::sync::Arc;

use stormkeel::typed::{Reader, Writer};
use stormkeel::{Keyspace, Result};

use super::data::{Key, Keys};
use super::operation::{Change as KeyEdit, Edit, Removal};
use super::session::Work;
use super::typed;
use crate::workloads::oracle::{Bounds, Change, Span, Write};

impl Work<'_> {
    /// The bytes under which a key is stored.
    pub fn stored(&self, key: &Key) -> Vec<u8> {
        match self.typed {
            true => typed::key_bytes(&typed::key(key)),
            false => key.0.clone(),
        }
    }

    pub fn bounds(&self, keys: &Keys) -> Bounds {
        match self.typed {
            true => typed::bounds(keys),
            false => keys.bounds(),
        }
    }

    /// What an edit does, as write number `index` of the operation. An empty range is no change.
    pub fn change(&self, edit: &Edit, index: usize) -> Option<Change> {
        let table = edit.keyspace().name();
        match edit {
            Edit::Key(one) => Some(Change::Write(Write {
                table,
                key: self.stored(&one.key),
                value: self.plain_value(one, index).map(|bytes| match self.typed {
                    true => typed::value_bytes(&typed::value(&bytes)).into(),
                    false => bytes,
                }),
            })),
            Edit::Range(removal) => {
                let span = Span::of(&self.bounds(&removal.keys));
                (!span.is_empty()).then_some(Change::Clear(table, span))
            }
        }
    }

    /// Commits an edit with the keyspace's own call for it.
    pub fn write_alone(&self, keyspace: &Keyspace, edit: &Edit) -> Result<()> {
        match (edit, self.typed.then(|| typed::of(keyspace))) {
            (Edit::Key(one), None) => match self.plain_value(one, 0) {
                Some(value) => keyspace.put(&one.key.0, value),
                None => keyspace.delete(&one.key.0),
            },
            (Edit::Key(one), Some(table)) => match self.plain_value(one, 0) {
                Some(value) => table.put(&typed::key(&one.key), &typed::value(&value)),
                None => table.delete(&typed::key(&one.key)),
            },
            (Edit::Range(Removal { keys, .. }), table) => {
                match table.and_then(|table| Some((table, typed::range(keys)?))) {
                    Some((table, (from, to))) => table.delete_range((from.as_ref(), to.as_ref())),
                    None if *keys == Keys::All => keyspace.clear(),
                    None => keyspace.delete_range(self.bounds(keys)),
                }
            }
        }
    }

    /// Adds an edit to a batch or a transaction, and returns its [change](Work::change).
    pub fn write_in(
        &self,
        writer: &mut impl Writer,
        keyspace: &Keyspace,
        edit: &Edit,
        index: usize,
    ) -> Result<Option<Change>> {
        let change = self.change(edit, index);
        match (edit, self.typed.then(|| typed::of(keyspace))) {
            (Edit::Key(one), None) => match value_of(&change) {
                Some(value) => writer.put(keyspace, &one.key.0, value),
                None => writer.delete(keyspace, &one.key.0),
            },
            (Edit::Key(one), Some(table)) => match self.plain_value(one, index) {
                Some(value) => {
                    table.put_in(writer, &typed::key(&one.key), &typed::value(&value))?
                }
                None => table.delete_in(writer, &typed::key(&one.key))?,
            },
            (Edit::Range(Removal { keys, .. }), table) => {
                match table.and_then(|table| Some((table, typed::range(keys)?))) {
                    Some((table, (from, to))) => {
                        table.delete_range_in(writer, (from.as_ref(), to.as_ref()))?;
                    }
                    None => writer.delete_range(keyspace, self.bounds(keys)),
                }
            }
        }
        Ok(change)
    }

    pub fn get_live(&self, keyspace: &Keyspace, key: &Key) -> Result<Option<Vec<u8>>> {
        if !self.typed {
            return Ok(keyspace.get(&key.0)?.map(|value| value.to_vec()));
        }
        let value = typed::of(keyspace).get(&typed::key(key))?;
        Ok(value.as_ref().map(typed::value_bytes))
    }

    /// A get through a snapshot or a transaction.
    pub fn get_in(
        &self,
        reader: &impl Reader,
        keyspace: &Keyspace,
        key: &Key,
    ) -> Result<Option<Vec<u8>>> {
        if !self.typed {
            return Ok(reader.get(keyspace, &key.0)?.map(|value| value.to_vec()));
        }
        let value = typed::of(keyspace).get_in(reader, &typed::key(key))?;
        Ok(value.as_ref().map(typed::value_bytes))
    }

    fn plain_value(&self, edit: &KeyEdit, index: usize) -> Option<Arc<[u8]>> {
        let operation = self.client.operation();
        edit.value.map(|value| value.bytes(operation, index))
    }
}

/// The value that a change puts, if it is a put.
pub(super) fn value_of(change: &Option<Change>) -> Option<&[u8]> {
    match change {
        Some(Change::Write(write)) => write.value.as_deref(),
        _ => None,
    }
}
