use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Engine, Setup, Write};

pub struct Fjall {
    db: Database,
    keyspace: Keyspace,
    durable: bool,
}

impl Fjall {
    pub fn open(setup: &Setup) -> Result<Fjall> {
        let db = Database::builder(&setup.dir)
            .cache_size(setup.cache_bytes)
            .open()?;
        Ok(Fjall {
            keyspace: db.keyspace("data", KeyspaceCreateOptions::default)?,
            db,
            durable: setup.durable,
        })
    }
}

impl Engine for Fjall {
    fn write(&self, writes: &[Write<'_>]) -> Result<()> {
        if let ([(key, Some(value))], false) = (writes, self.durable) {
            return Ok(self.keyspace.insert(*key, *value)?);
        }
        let mode = if self.durable {
            PersistMode::SyncData
        } else {
            PersistMode::Buffer
        };
        let mut batch = self.db.batch().durability(Some(mode));
        for &(key, value) in writes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        Ok(batch.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }

    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.keyspace.get(key)? {
            visit(&value);
        }
        Ok(())
    }

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        for guard in self.keyspace.range(from..).take(limit) {
            let (key, value) = guard.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn compact(&mut self) -> Result<bool> {
        self.keyspace.rotate_memtable_and_wait()?;
        self.keyspace.major_compact()?;
        Ok(true)
    }
}
