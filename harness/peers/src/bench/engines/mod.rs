//! One interface over the engines. Each is set up as its own documentation advises.

mod fjall;
mod lmdb;
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
mod stormkeel;

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

/// A key, and its value or `None` to delete it.
pub type Write<'a> = (&'a [u8], Option<&'a [u8]>);

pub trait Engine: Sync {
    /// One atomic commit. It is synced if the engine was opened as durable, and otherwise handed
    /// to the operating system.
    fn write(&self, writes: &[Write<'_>]) -> Result<()>;

    fn sync(&self) -> Result<()>;

    /// A read of its own, outside any shared transaction.
    fn get(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()>;

    fn scan(&self, from: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()>;

    /// Returns whether the engine can compact in place.
    fn compact(&mut self) -> Result<bool> {
        Ok(false)
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
pub enum Name {
    Stormkeel,
    Fjall,
    #[cfg(feature = "rocksdb")]
    Rocksdb,
    /// RocksDB with recycled logs, which can make its syncs faster
    #[cfg(feature = "rocksdb")]
    RocksdbRecycling,
    Redb,
    Lmdb,
}

impl Name {
    pub fn is_log_structured(self) -> bool {
        !matches!(self, Name::Redb | Name::Lmdb)
    }

    /// Whether it differs from another entry only in how it syncs.
    pub fn is_for_durable_rows(self) -> bool {
        #[cfg(feature = "rocksdb")]
        return self == Name::RocksdbRecycling;
        #[cfg(not(feature = "rocksdb"))]
        return false;
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Name::Stormkeel => "stormkeel",
            Name::Fjall => "fjall",
            #[cfg(feature = "rocksdb")]
            Name::Rocksdb => "RocksDB",
            #[cfg(feature = "rocksdb")]
            Name::RocksdbRecycling => "RocksDB, recycling",
            Name::Redb => "redb",
            Name::Lmdb => "LMDB",
        })
    }
}

/// Departures from stormkeel's defaults, each of which trades one cost for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Tuning {
    /// Compress every level under level 0
    Compress,
    /// Compress no level, however large the data
    NoCompression,
    /// Let 16 segments gather in level 0
    Gather,
    /// Do not merge level 0 when idle
    NoTidying,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub tunings: Vec<Tuning>,
    pub name: Name,
    pub dir: PathBuf,
    pub cache_bytes: u64,
    pub durable: bool,
}

pub fn open(setup: &Setup) -> Result<Box<dyn Engine>> {
    Ok(match setup.name {
        Name::Stormkeel => Box::new(stormkeel::Stormkeel::open(setup)?),
        Name::Fjall => Box::new(fjall::Fjall::open(setup)?),
        #[cfg(feature = "rocksdb")]
        Name::Rocksdb | Name::RocksdbRecycling => Box::new(rocksdb::Rocksdb::open(setup)?),
        Name::Redb => Box::new(redb::Redb::open(setup)?),
        Name::Lmdb => Box::new(lmdb::Lmdb::open(setup)?),
    })
}
