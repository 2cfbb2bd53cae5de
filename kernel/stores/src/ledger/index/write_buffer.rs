//! The index as it will be once the indexer's next batch is committed.
//!
//! Nobody else writes the index, so unlike a transaction this has no reads to check. A key that
//! changes many times in a batch is written once.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use stormkeel::{Batch, Keyspace};

use crate::ledger::Result;
use crate::ledger::layout::Stored;

pub(super) struct WriteBuffer {
    index: Keyspace,
    /// `None` is a delete.
    writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl WriteBuffer {
    pub fn new(index: &Keyspace) -> WriteBuffer {
        WriteBuffer {
            index: index.clone(),
            writes: BTreeMap::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn mark(&self, name: &'static str) {
        self.index.db().env().mark(name);
    }

    pub fn get<T: Stored>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.writes.get(key) {
            Some(own) => T::found(own.as_ref()),
            None => T::found(self.index.get(key)?),
        }
    }

    pub fn set<T: Stored>(&mut self, key: Vec<u8>, value: Option<T>) {
        self.set_bytes(key, value.map(|value| value.encode()));
    }

    pub fn set_bytes(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.writes.insert(key, value);
    }

    /// Makes or removes an entry that has no value.
    pub fn set_present(&mut self, key: Vec<u8>, is_present: bool) {
        self.set_bytes(key, is_present.then(Vec::new));
    }

    /// The greatest `count` keys that are above `after` and at most `last`, ascending.
    pub fn last_keys(&self, after: &[u8], last: &[u8], count: usize) -> Result<Vec<Vec<u8>>> {
        let bounds = (Excluded(after), Included(last));
        let own = self.writes.range::<[u8], _>(bounds).rev();
        let own = own.filter(|(_, value)| value.is_some()).take(count);
        let mut keys = Vec::from_iter(own.map(|(key, _)| key.clone()));

        let stored = self.index.range(bounds).rev().filter(|entry| match entry {
            Ok((key, _)) => !self.writes.contains_key(&**key),
            Err(_) => true,
        });
        for entry in stored.take(count) {
            keys.push(entry?.0.to_vec());
        }
        keys.sort_unstable();
        Ok(keys.split_off(keys.len().saturating_sub(count)))
    }

    /// Moves the writes into `batch`.
    pub fn drain_into(&mut self, batch: &mut Batch) {
        for (key, value) in std::mem::take(&mut self.writes) {
            match value {
                Some(value) => batch.put(&self.index, key, value),
                None => batch.delete(&self.index, key),
            }
        }
    }
}
