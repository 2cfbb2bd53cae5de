use std::ops::Bound;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions};

use super::{Engine, Setup, Write};

pub struct Lmdb {
    env: &'static Env,
    table: Database<'static, Bytes, Bytes>,
}

impl Lmdb {
    pub fn open(setup: &Setup) -> Result<Lmdb> {
        let mut options = EnvOpenOptions::new();
        options.map_size(256 << 30);
        // SAFETY: this process alone uses the directory, and a power cut ends the benchmark anyway.
        let env = unsafe {
            if !setup.durable {
                options.flags(EnvFlags::NO_SYNC);
            }
            options.open(&setup.dir)?
        };
        // The table borrows it, and the process ends with the engine.
        let env: &Env = Box::leak(Box::new(env));
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
            opener
                .create_database(transaction, None)
                .map(CommitOrAbort::<_, ()>::Commit)
        });
        let table = created?.unwrap_commit();
        Ok(Lmdb { env, table })
    }
}

impl Engine for Lmdb {
    fn write(&self, writes: &[Write<'_>]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in writes {
            match value {
                Some(value) => self.table.put(&mut transaction, key, value)?,
                None => drop(self.table.delete(&mut transaction, key)?),
            }
        }
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }

    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let transaction = self.env.read_txn()?;
        if let Some(value) = self.table.get(&transaction, key)? {
            visit(value);
        }
        Ok(())
    }

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let transaction = self.env.read_txn()?;
        let start = if from.is_empty() {
            Bound::Unbounded
        } else {
            Bound::Included(from)
        };
        for entry in self
            .table
            .range(&transaction, &(start, Bound::Unbounded))?
            .take(limit)
        {
            let (key, value) = entry?;
            visit(key, value);
        }
        Ok(())
    }
}
