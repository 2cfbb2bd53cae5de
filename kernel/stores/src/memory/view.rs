//! The store's keyspaces, and one committed state of them.

use std::sync::Arc;

use stormkeel::{Bytes, Db, Keyspace, Snapshot};

use super::format::{HEAD_KEY, Head, Record, Vector, whole};
use super::{Entry, Error, Id, Result};

const HEAD: &str = "memory.head";

pub(super) struct Keyspaces {
    pub entries: Keyspace,
    pub vectors: Keyspace,
    pub times: Keyspace,
    pub outgoing: Keyspace,
    pub incoming: Keyspace,
    pub index: Keyspace,
    pub head: Keyspace,
}

impl Keyspaces {
    /// None until a first write has created them.
    pub fn find(db: &Db) -> Result<Option<Keyspaces>> {
        let existing = |name: &str| {
            let missing = || Error::damaged(format!("the keyspace {name} is missing"));
            db.find_keyspace(name)?.ok_or_else(missing)
        };
        let Some(head) = db.find_keyspace(HEAD)? else {
            return Ok(None);
        };
        // A newer format may have other keyspaces.
        if let Some(bytes) = head.get(HEAD_KEY)?
            && let Err(newer @ Error::NewerFormat { .. }) = Head::decode(&bytes)
        {
            return Err(newer);
        }
        Keyspaces::with(existing).map(Some)
    }

    pub fn create(db: &Db) -> Result<Keyspaces> {
        if db.is_read_only() {
            return Err(stormkeel::Error::ReadOnly.into());
        }
        Keyspaces::with(|name| Ok(db.keyspace(name)?))
    }

    /// The head's keyspace is created last, so if it exists then all do.
    fn with(keyspace: impl Fn(&str) -> Result<Keyspace>) -> Result<Keyspaces> {
        Ok(Keyspaces {
            entries: keyspace("memory.entries")?,
            vectors: keyspace("memory.vectors")?,
            times: keyspace("memory.times")?,
            outgoing: keyspace("memory.outgoing")?,
            incoming: keyspace("memory.incoming")?,
            index: keyspace("memory.index")?,
            head: keyspace(HEAD)?,
        })
    }
}

/// A store that has been written to, at one moment.
#[derive(Clone)]
pub(super) struct View {
    pub keyspaces: Arc<Keyspaces>,
    pub snapshot: Snapshot,
    pub head: Head,
}

impl View {
    pub fn record(&self, id: Id) -> Result<Option<Record>> {
        let bytes = self.snapshot.get(&self.keyspaces.entries, id.to_key())?;
        bytes.map(|bytes| Record::decode(&bytes)).transpose()
    }

    /// The record of an entry that something else in the store names.
    pub fn existing_record(&self, id: Id, by: &str) -> Result<Record> {
        let missing = || Error::damaged(format!("{by} names entry {id}, which is missing"));
        self.record(id)?.ok_or_else(missing)
    }

    pub fn entry(&self, id: Id) -> Result<Option<Entry>> {
        let record = self.record(id)?;
        record.map(|record| self.complete(id, record)).transpose()
    }

    pub fn complete(&self, id: Id, record: Record) -> Result<Entry> {
        let embedding = record.serial.map(|serial| self.embedding(id, serial));
        Ok(Entry {
            id,
            embedding: embedding.transpose()?,
            metadata: record.metadata()?,
            content: record.content,
            timestamp_ns: record.timestamp_ns,
            context_hash: record.context_hash,
            confidence: record.confidence,
            status: record.status,
        })
    }

    fn embedding(&self, id: Id, serial: u64) -> Result<Vec<f32>> {
        let missing = || Error::damaged(format!("the vector of entry {id} is missing"));
        let bytes = self.vector(serial)?.ok_or_else(missing)?;
        let vector = Vector::decode(&bytes, &self.head)?;
        match vector.id == id {
            true => Ok(vector.to_vec()),
            false => Err(missing()),
        }
    }

    pub fn vector(&self, serial: u64) -> Result<Option<Bytes>> {
        let key = serial.to_be_bytes();
        Ok(self.snapshot.get(&self.keyspaces.vectors, key)?)
    }

    /// Shows `visit` each vector with a serial above `after`, in order.
    pub fn vectors_after(
        &self,
        after: u64,
        mut visit: impl FnMut(u64, Vector<'_>) -> Result<()>,
    ) -> Result<()> {
        let first = (after + 1).to_be_bytes();
        let mut all = self.snapshot.range(&self.keyspaces.vectors, first..);
        while let Some(pair) = all.next_borrowed() {
            let (key, value) = pair?;
            let serial = u64::from_be_bytes(whole(key)?);
            if serial > self.head.serial {
                return Err(Error::damaged("a vector is newer than the head"));
            }
            visit(serial, Vector::decode(value, &self.head)?)?;
        }
        Ok(())
    }
}
