use anyhow::Result;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options, WriteBatch, WriteOptions};

use super::{Engine, Name, Setup, Write};

pub struct Rocksdb {
    db: DB,
    write_options: WriteOptions,
}

impl Rocksdb {
    pub fn open(setup: &Setup) -> Result<Rocksdb> {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&Cache::new_hyper_clock_cache(setup.cache_bytes as usize, 0));
        table.set_bloom_filter(10.0, false);
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.set_compression_type(DBCompressionType::Lz4);
        options.increase_parallelism(std::thread::available_parallelism()?.get() as i32);
        options.set_bytes_per_sync(1 << 20);
        let recycles = setup.name == Name::RocksdbRecycling;
        if recycles {
            options.set_recycle_log_file_num(4);
        }
        let db = DB::open(&options, &setup.dir)?;
        if recycles {
            // Recycling helps only once there are used logs to write over.
            for _ in 0..4 {
                for _ in 0..24 {
                    db.put([], vec![0; 1 << 20])?;
                }
                db.delete([])?;
                db.flush_wal(true)?;
                db.flush()?;
            }
        }

        let mut write_options = WriteOptions::default();
        write_options.set_sync(setup.durable);
        Ok(Rocksdb { db, write_options })
    }
}

impl Engine for Rocksdb {
    fn write(&self, writes: &[Write<'_>]) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        Ok(self.db.write_opt(batch, &self.write_options)?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.flush_wal(true)?)
    }

    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.db.get_pinned(key)? {
            visit(&value);
        }
        Ok(())
    }

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let mut cursor = self.db.raw_iterator();
        cursor.seek(from);
        for left in (0..limit).rev() {
            let Some((key, value)) = cursor.item() else {
                break;
            };
            visit(key, value);
            if left > 0 {
                cursor.next();
            }
        }
        Ok(cursor.status()?)
    }

    fn compact(&mut self) -> Result<bool> {
        self.db.flush()?;
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(true)
    }
}
