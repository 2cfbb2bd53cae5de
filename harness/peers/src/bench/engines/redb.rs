use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Engine, Setup, Write};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("data");

pub struct Redb {
    db: Database,
    durable: bool,
}

impl Redb {
    pub fn open(setup: &Setup) -> Result<Redb> {
        let mut builder = Database::builder();
        builder.set_cache_size(setup.cache_bytes as usize);
        let db = builder.create(setup.dir.join("data.redb"))?;
        Ok(Redb {
            db,
            durable: setup.durable,
        })
    }
}

impl Engine for Redb {
    /// It has no commit that survives a kill without a sync, so its buffered ones promise less.
    fn write(&self, writes: &[Write<'_>]) -> Result<()> {
        let mut transaction = self.db.begin_write()?;
        transaction.set_durability(if self.durable {
            Durability::Immediate
        } else {
            Durability::None
        })?;
        let mut table = transaction.open_table(TABLE)?;
        for &(key, value) in writes {
            match value {
                Some(value) => drop(table.insert(key, value)?),
                None => drop(table.remove(key)?),
            }
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }

    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let transaction = self.db.begin_read()?;
        if let Some(value) = transaction.open_table(TABLE)?.get(key)? {
            visit(value.value());
        }
        Ok(())
    }

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let transaction = self.db.begin_read()?;
        for entry in transaction.open_table(TABLE)?.range(from..)?.take(limit) {
            let (key, value) = entry?;
            visit(key.value(), value.value());
        }
        Ok(())
    }
}
