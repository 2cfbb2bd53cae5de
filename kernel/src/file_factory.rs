//! What it takes to make new files for one database. No two of them get the same number.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::checkpoint::NewFiles;
use crate::env::Env;
use crate::error::Result;
use crate::file::NamedFile;
use crate::ids::{LogId, Salt};
use crate::layout::Layout;
use crate::quota::Quota;
use crate::segment::{Cache, Compression};
use crate::wal::Spare;

pub(crate) struct FileFactory {
    pub env: Env,
    /// If there is one, `env` is held to it.
    pub quota: Option<Arc<Quota>>,
    pub layout: Layout,
    pub cache: Arc<Cache>,
    pub next_file: AtomicU64,
    pub segment_bytes: u64,
    pub block_bytes: usize,
    pub cold_compression: Compression,
}

impl FileFactory {
    /// Lets the database's files take at most `limit_bytes`.
    pub(crate) fn limit_to(&mut self, limit_bytes: u64) -> Result<()> {
        let quota = Quota::new(&self.env, &self.layout, limit_bytes)?;
        self.env = quota.limited_env();
        self.quota = Some(quota);
        Ok(())
    }

    pub(crate) fn take_file_number(&self) -> u64 {
        self.next_file.fetch_add(1, Ordering::Relaxed)
    }

    /// Makes an empty log file. Only its name has to be synced before a checkpoint lists it.
    pub(crate) fn create_log(&self, new_files: &mut NewFiles) -> Result<(Spare, NamedFile)> {
        let spare = Spare {
            id: LogId(self.take_file_number()),
            salt: Salt(self.env.random_u64()),
        };
        let path = self.layout.log(spare.id);
        new_files.add(path.clone());
        Ok((spare, NamedFile::create(&self.env, &path)?))
    }
}
