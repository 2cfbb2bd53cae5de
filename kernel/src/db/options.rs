//! The settings, their defaults and their limits. The builder documents each.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::health::Listener;
use crate::compaction::Shape;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file_factory::FileFactory;
use crate::layout::Layout;
use crate::segment::{Cache, Compression, ReadMode};
use crate::wal::{self, Tuning};

/// Descriptors for the locks, the log, a flush, a compaction, the checkpoint and a backup.
const RESERVED_FILES: u32 = 14;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub read_only: bool,
    pub create: bool,
    pub cache_bytes: u64,
    pub memtable_bytes: u64,
    pub segment_bytes: u64,
    pub block_bytes: u64,
    pub level_ratio: u32,
    pub level0_segments: u32,
    pub hot_bytes: u64,
    pub cold_compression: Compression,
    pub read_mode: ReadMode,
    pub max_open_files: u32,
    pub max_mappings: u32,
    /// Until when an open waits for a lock, by the clock of its `Env`.
    pub lock_deadline: Duration,
    pub sector_padding: Option<u32>,
    pub write_ahead_bytes: u64,
    pub idle_after: Duration,
    pub checkpoint_commits: u64,
    pub checkpoint_log_bytes: Option<u64>,
    pub checkpoint_interval: Duration,
    pub sync_commits: u64,
    pub sync_interval: Duration,
    pub feed_cap_bytes: u64,
    pub feed_keep_bytes: u64,
    pub compaction_bytes_per_second: Option<u64>,
    pub log_dir: Option<PathBuf>,
    pub cold_dir: Option<PathBuf>,
    pub timing: bool,
    pub max_disk_bytes: Option<u64>,
    pub on_health: Option<Listener>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            read_only: false,
            create: true,
            cache_bytes: 64 << 20,
            memtable_bytes: 64 << 20,
            segment_bytes: 32 << 20,
            block_bytes: 1024,
            level_ratio: 8,
            level0_segments: 4,
            hot_bytes: 1 << 30,
            cold_compression: Compression::Lz4,
            read_mode: ReadMode::Mapped,
            max_open_files: 128,
            max_mappings: 8192,
            lock_deadline: Duration::ZERO,
            sector_padding: None,
            write_ahead_bytes: 1 << 20,
            idle_after: Duration::from_secs(1),
            checkpoint_commits: u64::MAX,
            checkpoint_log_bytes: None,
            checkpoint_interval: Duration::from_secs(60),
            sync_commits: u64::MAX,
            sync_interval: Duration::MAX,
            feed_cap_bytes: 1 << 30,
            feed_keep_bytes: 0,
            compaction_bytes_per_second: None,
            log_dir: None,
            cold_dir: None,
            timing: false,
            max_disk_bytes: None,
            on_health: None,
        }
    }
}

impl Options {
    pub(crate) fn file_factory(&self, env: &Env, layout: Layout, next_file: u64) -> FileFactory {
        FileFactory {
            env: env.clone(),
            quota: None,
            layout,
            cache: Cache::new(env, self.cache_bytes, self.segment_files(), self.mappings()),
            next_file: AtomicU64::new(next_file),
            segment_bytes: self.segment_bytes,
            block_bytes: self.block_bytes as usize,
            cold_compression: self.cold_compression,
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        const ANY: u64 = u64::MAX;
        let limits = [
            ("memtable_bytes", self.memtable_bytes, 256, 1 << 40),
            ("segment_bytes", self.segment_bytes, 64, 1 << 40),
            ("block_bytes", self.block_bytes, 16, 1 << 20),
            ("level_ratio", self.level_ratio.into(), 2, 64),
            ("level0_segments", self.level0_segments.into(), 2, 64),
            ("max_open_files", self.max_open_files.into(), 16, ANY),
            ("write_ahead_bytes", self.write_ahead_bytes, 0, 64 << 20),
            ("checkpoint_every_commits", self.checkpoint_commits, 1, ANY),
            ("checkpoint_every_log_bytes", self.log_bytes(), 1, ANY),
            (
                "max_disk_bytes",
                self.max_disk_bytes.unwrap_or(ANY),
                128 << 10,
                ANY,
            ),
            ("sync_every_commits", self.sync_commits, 1, ANY),
            (
                "compaction_bytes_per_second",
                self.compaction_bytes_per_second.unwrap_or(1),
                1,
                ANY,
            ),
        ];
        for (name, value, least, most) in limits {
            if value < least {
                return Err(Error::invalid(format!(
                    "{name} is {value}, and must be at least {least}"
                )));
            }
            if value > most {
                return Err(Error::invalid(format!(
                    "{name} is {value}, and must be at most {most}"
                )));
            }
        }
        let is_sector = |bytes: u32| {
            bytes.is_power_of_two() && (512..=wal::BLOCK_BYTES).contains(&bytes.into())
        };
        match self.sector_padding {
            Some(bytes) if !is_sector(bytes) => Err(Error::invalid(format!(
                "sector_padding is {bytes}, and must be 512, 1024, 2048 or 4096"
            ))),
            _ => Ok(()),
        }
    }

    /// How much log may lie behind one memtable.
    pub(crate) fn log_bytes(&self) -> u64 {
        let default = self.memtable_bytes.saturating_mul(2).max(16 << 10);
        self.checkpoint_log_bytes.unwrap_or(default)
    }

    /// How long upkeep waits before it looks again at something that it could not finish.
    pub(crate) fn poll_interval(&self) -> Duration {
        self.idle_after
            .clamp(Duration::from_millis(100), Duration::from_secs(1))
    }

    pub(crate) fn segment_files(&self) -> usize {
        (self.max_open_files - RESERVED_FILES) as usize
    }

    fn mappings(&self) -> usize {
        match self.read_mode {
            ReadMode::Mapped => self.max_mappings as usize,
            ReadMode::Positional => 0,
        }
    }

    pub(crate) fn tuning(&self) -> Tuning {
        Tuning {
            pads: self.sector_padding.is_some(),
            write_ahead_bytes: self.write_ahead_bytes,
        }
    }

    pub(crate) fn shape(&self) -> Shape {
        Shape {
            memtable_bytes: self.memtable_bytes,
            segment_bytes: self.segment_bytes,
            level_ratio: self.level_ratio.into(),
            level0_segments: self.level0_segments as usize,
            hot_bytes: self.hot_bytes,
        }
    }
}
