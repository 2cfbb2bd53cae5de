//! The kernel's settings for one seed: so small that a few hundred operations reach rotation,
//! every level and a full cache.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stormkeel::env::Env;
use stormkeel::{Builder, Compression, Db, Error, ReadMode};
use stormkeel_crashtest::Random;

/// Settings for [`Builder`], as a trace states them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Tuning {
    pub(super) memtable_bytes: u64,
    segment_bytes: u64,
    block_bytes: u64,
    pub(super) cache_bytes: u64,
    level_ratio: u32,
    pub(super) level0_segments: u32,
    pub(super) hot_bytes: u64,
    pub(super) mapped: bool,
    pub(super) max_open_files: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) max_mappings: Option<u32>,
    /// The machine has no mapping for a handle that holds this many.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mappings_run_out_at: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) wait_for_lock_ms: Option<u32>,
    pub(super) write_ahead_bytes: u64,
    pub(super) idle_after_ms: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    sector_padding: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) checkpoint_every_commits: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    checkpoint_every_log_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) checkpoint_every_ms: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) sync_every_commits: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) sync_every_ms: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) feed_cap_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) feed_keep_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) compaction_bytes_per_second: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    timing: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) zstd: bool,
    /// Whether to name the cold directory, which the database remembers from then on.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) names_cold_directory: bool,
}

/// Roomy enough that nothing happens in the background unasked.
impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            memtable_bytes: 1 << 20,
            segment_bytes: 1 << 20,
            block_bytes: 4096,
            cache_bytes: 1 << 20,
            level_ratio: 10,
            level0_segments: 4,
            hot_bytes: 1 << 30,
            mapped: true,
            max_open_files: 64,
            max_mappings: None,
            mappings_run_out_at: None,
            wait_for_lock_ms: None,
            write_ahead_bytes: 0,
            idle_after_ms: 1000,
            sector_padding: None,
            checkpoint_every_commits: None,
            checkpoint_every_log_bytes: None,
            checkpoint_every_ms: None,
            sync_every_commits: None,
            sync_every_ms: None,
            feed_cap_bytes: None,
            feed_keep_bytes: None,
            compaction_bytes_per_second: None,
            timing: false,
            zstd: false,
            names_cold_directory: false,
        }
    }
}

impl Tuning {
    /// `hostile_sector_bytes` is the sector of a device that needs padding.
    pub(super) fn draw(random: &mut Random, hostile_sector_bytes: Option<u32>) -> Tuning {
        let padding = random.one_in(6).then(|| random.pick(&[512, 1024, 4096]));
        Tuning {
            memtable_bytes: random.scaled(256..=16_383),
            segment_bytes: random.scaled(64..=4095),
            block_bytes: random.scaled(16..=1023),
            cache_bytes: random.pick(&[0, 1, 1, 1]) * random.scaled(128..=65_535),
            level_ratio: random.scaled(2..=6) as u32,
            level0_segments: random.scaled(2..=5) as u32,
            hot_bytes: random.pick(&[0, 1, 1]) * random.scaled(256..=65_535),
            mapped: random.one_in(2),
            max_open_files: random.pick(&[16, 16, 24, 64]),
            write_ahead_bytes: random.pick(&[0, 1, 1]) * random.scaled(512..=16_383),
            idle_after_ms: random.scaled(4..=1023) as u32,
            sector_padding: hostile_sector_bytes.or(padding),
            checkpoint_every_commits: random.one_in(8).then(|| random.scaled(2..=63)),
            checkpoint_every_log_bytes: random.one_in(8).then(|| random.scaled(512..=16_383)),
            checkpoint_every_ms: random.one_in(8).then(|| random.scaled(16..=2047) as u32),
            sync_every_commits: random.one_in(6).then(|| random.scaled(1..=15)),
            sync_every_ms: random.one_in(6).then(|| random.scaled(1..=511) as u32),
            feed_cap_bytes: random.one_in(3).then(|| random.scaled(64..=32_767)),
            feed_keep_bytes: random.one_in(5).then(|| random.scaled(64..=16_383)),
            compaction_bytes_per_second: random.one_in(8).then(|| random.scaled(1 << 14..=1 << 22)),
            timing: random.one_in(8),
            zstd: false,
            names_cold_directory: !random.one_in(3),
            max_mappings: random.one_in(3).then(|| random.pick(&[0, 1, 2, 3, 8])),
            mappings_run_out_at: random.one_in(5).then(|| random.pick(&[0, 1, 2, 5])),
            wait_for_lock_ms: random.one_in(5).then(|| random.scaled(1..=255) as u32),
        }
        .bound_by_log()
    }

    /// With a roomy memtable, if the bound on the log is small: that bound is then the one to bind.
    fn bound_by_log(self) -> Tuning {
        match self.checkpoint_every_log_bytes {
            Some(..2048) => Tuning {
                memtable_bytes: self.memtable_bytes + (64 << 10),
                ..self
            },
            _ => self,
        }
    }

    /// With the smallest steps from level to level, if the memtable is small enough that some tens
    /// of kilobytes then fill every level.
    pub(super) fn deepened(self) -> Tuning {
        match self.memtable_bytes < 768 {
            true => Tuning {
                level_ratio: 2,
                level0_segments: 2,
                ..self
            },
            false => self,
        }
    }

    /// How much log starts a checkpoint.
    pub(super) fn checkpoint_log_bytes(&self) -> u64 {
        let default = self.memtable_bytes.saturating_mul(2).max(16 << 10);
        self.checkpoint_every_log_bytes.unwrap_or(default)
    }

    /// With the sizes of memory and files multiplied by `scale`.
    pub(super) fn scaled(self, scale: u64) -> Tuning {
        let times = |bytes: u64| bytes * scale;
        Tuning {
            memtable_bytes: times(self.memtable_bytes),
            segment_bytes: times(self.segment_bytes),
            block_bytes: times(self.block_bytes),
            cache_bytes: times(self.cache_bytes),
            hot_bytes: times(self.hot_bytes),
            checkpoint_every_log_bytes: self.checkpoint_every_log_bytes.map(times),
            compaction_bytes_per_second: self.compaction_bytes_per_second.map(times),
            ..self
        }
    }

    pub(super) fn validate(&self, hostile_sector_bytes: Option<u32>) -> Result<(), String> {
        if self.sector_padding < hostile_sector_bytes {
            return Err("a hostile device needs a sector_padding of at least its sector".into());
        }
        if self.zstd && !cfg!(feature = "zstd") {
            return Err("zstd needs a build with the cargo feature `zstd`".into());
        }
        // The kernel knows its own limits, and checks them before it looks for a database.
        let builder = Db::builder("/none").env(Env::memory()).read_only(true);
        match self.apply(builder).open() {
            Err(error @ Error::Invalid { .. }) => Err(error.to_string()),
            _ => Ok(()),
        }
    }

    /// The default, and settings that each have one more field at its default.
    pub(super) fn simpler(&self) -> Vec<Tuning> {
        let plain = Tuning::default();
        macro_rules! each_reset {
            ($($field:ident)*) => {
                vec![plain.clone(), $(Tuning { $field: plain.$field, ..self.clone() }),*]
            };
        }
        let mut all = each_reset! {
            memtable_bytes segment_bytes block_bytes cache_bytes level_ratio level0_segments
            hot_bytes mapped max_open_files write_ahead_bytes idle_after_ms sector_padding
            checkpoint_every_commits checkpoint_every_log_bytes checkpoint_every_ms
            sync_every_commits sync_every_ms feed_cap_bytes feed_keep_bytes
            compaction_bytes_per_second timing zstd names_cold_directory
            max_mappings mappings_run_out_at wait_for_lock_ms
        };
        all.retain(|other| other != self);
        all
    }

    pub(super) fn idle_after(&self) -> Duration {
        Duration::from_millis(self.idle_after_ms.into())
    }

    pub(super) fn lock_wait(&self) -> Duration {
        Duration::from_millis(self.wait_for_lock_ms.unwrap_or(0).into())
    }

    pub(super) fn apply(&self, builder: Builder) -> Builder {
        let read_mode = match self.mapped {
            true => ReadMode::Mapped,
            false => ReadMode::Positional,
        };
        let mut builder = builder
            .memtable_bytes(self.memtable_bytes)
            .segment_bytes(self.segment_bytes)
            .block_bytes(self.block_bytes)
            .cache_bytes(self.cache_bytes)
            .level_ratio(self.level_ratio)
            .level0_segments(self.level0_segments)
            .hot_bytes(self.hot_bytes)
            .read_mode(read_mode)
            .max_open_files(self.max_open_files)
            .write_ahead_bytes(self.write_ahead_bytes)
            .idle_after(self.idle_after())
            .sector_padding(self.sector_padding)
            .timing(self.timing);
        if let Some(count) = self.max_mappings {
            builder = builder.max_mappings(count);
        }
        if self.wait_for_lock_ms.is_some() {
            builder = builder.wait_for_lock(self.lock_wait());
        }
        if self.zstd {
            builder = builder.compression(Compression::Zstd);
        }
        if let Some(commits) = self.checkpoint_every_commits {
            builder = builder.checkpoint_every_commits(commits);
        }
        if let Some(bytes) = self.checkpoint_every_log_bytes {
            builder = builder.checkpoint_every_log_bytes(bytes);
        }
        if let Some(ms) = self.checkpoint_every_ms {
            builder = builder.checkpoint_every_interval(Duration::from_millis(ms.into()));
        }
        if let Some(commits) = self.sync_every_commits {
            builder = builder.sync_every_commits(commits);
        }
        if let Some(ms) = self.sync_every_ms {
            builder = builder.sync_every_interval(Duration::from_millis(ms.into()));
        }
        if let Some(bytes) = self.feed_cap_bytes {
            builder = builder.feed_cap_bytes(bytes);
        }
        if let Some(bytes) = self.feed_keep_bytes {
            builder = builder.feed_keep_bytes(bytes);
        }
        if let Some(rate) = self.compaction_bytes_per_second {
            builder = builder.compaction_bytes_per_second(rate);
        }
        builder
    }
}
