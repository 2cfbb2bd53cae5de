//! The store's keyspace at one moment. Every read goes through one, so that it sees each event
//! exactly once, whatever is being sealed or merged meanwhile.

use stormkeel::{Bytes, Iter, KeyRange, Keyspace, Snapshot};

use super::bytes::Cursor;
use super::error::{Error, Result, shortened};
use super::layout::{self, Partition};
use super::{EventType, FORMAT_VERSION};

#[derive(Clone)]
pub(super) struct Source {
    pub snapshot: Snapshot,
    /// There is none until a type is defined.
    pub keyspace: Option<Keyspace>,
}

/// The entries of a range.
pub(super) struct Entries(Option<Iter>);

impl Entries {
    pub fn next_borrowed(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        Ok(self.0.as_mut().and_then(Iter::next_borrowed).transpose()?)
    }

    pub fn next_back_borrowed(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        let entry = self.0.as_mut().and_then(Iter::next_back_borrowed);
        Ok(entry.transpose()?)
    }
}

impl Source {
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match &self.keyspace {
            Some(keyspace) => Ok(self.snapshot.get(keyspace, key)?),
            None => Ok(None),
        }
    }

    pub fn range(&self, range: impl KeyRange) -> Entries {
        let keyspace = self.keyspace.as_ref();
        Entries(keyspace.map(|keyspace| self.snapshot.range(keyspace, range)))
    }

    pub fn prefix(&self, prefix: &[u8]) -> Entries {
        let keyspace = self.keyspace.as_ref();
        Entries(keyspace.map(|keyspace| self.snapshot.prefix(keyspace, prefix)))
    }

    /// The number under a key, or 0.
    pub fn number(&self, key: &[u8]) -> Result<u64> {
        match self.get(key)? {
            Some(record) => Ok(Cursor(&record).number()?),
            None => Ok(0),
        }
    }

    pub fn check_version(&self) -> Result<()> {
        match self.number(layout::VERSION)? {
            ..=FORMAT_VERSION => Ok(()),
            version => Err(Error::newer_format(version)),
        }
    }

    /// By name.
    pub fn event_types(&self) -> Result<Vec<EventType>> {
        let (mut entries, mut all) = (self.prefix(layout::TYPES), Vec::new());
        while let Some((key, record)) = entries.next_borrowed()? {
            all.push(EventType::decode(layout::name_in(key)?, record)?);
        }
        Ok(all)
    }

    pub fn event_type(&self, name: &str) -> Result<EventType> {
        if let Some(record) = self.get_named(layout::TYPES, name)? {
            return Ok(EventType::decode(name, &record)?);
        }
        let known = self.event_types()?;
        let known = known.iter().map(|known| known.schema.name().to_owned());
        Err(Error::UnknownType {
            name: shortened(name.to_owned()),
            known: known.collect(),
        })
    }

    /// A name past the limit names nothing, and may be too long for a key.
    pub fn get_named(&self, tag: &[u8], name: &str) -> Result<Option<Bytes>> {
        match name.len() {
            ..=super::MAX_NAME_BYTES => self.get(&layout::named(tag, name)),
            _ => Ok(None),
        }
    }

    /// The id of the last event in a zone of the partition, or 0.
    pub fn last_sealed(&self, partition: &Partition) -> Result<u64> {
        self.last_id_in(partition.zones_after(0), 0)
    }

    /// The id of the partition's last event, or 0.
    pub fn last_id(&self, partition: &Partition) -> Result<u64> {
        let sealed = self.last_sealed(partition)?;
        self.last_id_in(partition.recent_after(sealed), sealed)
    }

    fn last_id_in(&self, range: impl KeyRange, if_none: u64) -> Result<u64> {
        match self.range(range).next_back_borrowed()? {
            Some((key, _)) => Ok(layout::last_number(key)?),
            None => Ok(if_none),
        }
    }
}
