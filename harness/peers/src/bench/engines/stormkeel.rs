use std::time::Duration;

use anyhow::Result;
use stormkeel::{Db, Durability, Keyspace};

use super::{Engine, Setup, Tuning, Write};

pub struct Stormkeel {
    db: Db,
    keyspace: Keyspace,
    durability: Durability,
}

impl Stormkeel {
    pub fn open(setup: &Setup) -> Result<Stormkeel> {
        let mut builder = Db::builder(&setup.dir).cache_bytes(setup.cache_bytes);
        for tuning in &setup.tunings {
            builder = match tuning {
                Tuning::Compress => builder.hot_bytes(0),
                Tuning::NoCompression => builder.hot_bytes(u64::MAX),
                Tuning::Gather => builder.level0_segments(16),
                Tuning::NoTidying => builder.idle_after(Duration::MAX),
            };
        }
        let db = builder.open()?;
        Ok(Stormkeel {
            keyspace: db.default_keyspace(),
            db,
            durability: if setup.durable {
                Durability::Sync
            } else {
                Durability::Buffered
            },
        })
    }
}

impl Engine for Stormkeel {
    fn write(&self, writes: &[Write<'_>]) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in writes {
            match value {
                Some(value) => batch.put(&self.keyspace, key, value),
                None => batch.delete(&self.keyspace, key),
            }
        }
        batch.set_durability(self.durability);
        batch.commit()?;
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.sync()?)
    }

    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.keyspace.get(key)? {
            visit(&value);
        }
        Ok(())
    }

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let mut entries = self.keyspace.range(from..);
        for _ in 0..limit {
            let Some((key, value)) = entries.next_borrowed().transpose()? else {
                break;
            };
            visit(key, value);
        }
        Ok(())
    }

    fn compact(&mut self) -> Result<bool> {
        self.db.compact()?;
        Ok(true)
    }
}
