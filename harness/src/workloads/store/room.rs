//! The room that a database has, measured from outside: when it was short of it, and whether it
//! keeps to `max_disk_bytes`.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stormkeel_crashtest::internal::{ASIDE, Run};
use stormkeel_crashtest::{FaultClass, FaultSet, Invariant, Random, Violation};
use stormkeel_sim::{Disk, FreeSpace};

use crate::workloads::lock;

/// The least that a reserve holds for deletes.
pub(super) const ALLOWANCE_BYTES: u64 = 64 << 10;
/// The least `max_disk_bytes` that the kernel takes.
pub(super) const LEAST_LIMIT_BYTES: u64 = 128 << 10;
/// Whole blocks, and the steps in which a reserve grows and shrinks.
const ROUNDING_BYTES: u64 = 32 << 10;

/// The disk's size and the database's limit, as a trace states them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RoomSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_disk_bytes: Option<u64>,
    pub free_space: FreeSpace,
    /// Whether the reserves are removed, cut or written over before some opens.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub spoils_reserve: bool,
}

impl RoomSettings {
    /// Sizes that some seeds fill early, some late and some never. `floor_bytes` is about what an
    /// empty database needs.
    pub fn draw(seed: u64, faults: &FaultSet, floor_bytes: u64, scale: u64) -> RoomSettings {
        let mut random = Random::new(seed, "room");
        let size_bytes = floor_bytes + random.scaled(8 << 10..=(256 << 10) * scale);
        let fills = faults.contains(FaultClass::NoSpace);
        let (is_small, is_limited) = (random.one_in(2), random.one_in(2));
        let overstated = FreeSpace::Overstated {
            bytes: random.scaled(1 << 10..=1 << 30),
        };
        let answers = [
            (FreeSpace::Exact, 4),
            (overstated, 1),
            (FreeSpace::Unknown, 1),
        ];
        RoomSettings {
            capacity_bytes: (fills && is_small).then_some(size_bytes),
            max_disk_bytes: (fills && !is_small && is_limited)
                .then_some(size_bytes.max(LEAST_LIMIT_BYTES)),
            free_space: random.weighted(&answers),
            spoils_reserve: faults.contains(FaultClass::Rot) && random.one_in(2),
        }
    }

    pub fn is_plain(&self) -> bool {
        *self == RoomSettings::default()
    }

    /// Settings that each have one more field at its default.
    pub fn simpler(&self) -> Vec<RoomSettings> {
        let edits: [fn(&mut RoomSettings); 4] = [
            |room| room.capacity_bytes = None,
            |room| room.max_disk_bytes = None,
            |room| room.free_space = FreeSpace::Exact,
            |room| room.spoils_reserve = false,
        ];
        let edited = edits.into_iter().map(|edit| {
            let mut room = *self;
            edit(&mut room);
            room
        });
        edited.filter(|room| room != self).collect()
    }
}

pub(super) fn is_reserve(path: impl AsRef<Path>) -> bool {
    path.as_ref().ends_with("RESERVE")
}

/// The lengths of a database's files.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub total_bytes: u64,
    pub reserve_bytes: u64,
    pub largest_segment_bytes: u64,
    pub segment_bytes: u64,
    log_bytes: u64,
    checkpoint_bytes: u64,
}

impl Usage {
    pub fn of(files: &[(PathBuf, u64)]) -> Usage {
        let mut usage = Usage::default();
        for (path, length) in files.iter().filter(|(path, _)| !path.starts_with(ASIDE)) {
            usage.total_bytes += length;
            match path.extension().and_then(|ending| ending.to_str()) {
                Some("seg") => {
                    usage.segment_bytes += length;
                    usage.largest_segment_bytes = usage.largest_segment_bytes.max(*length);
                }
                Some("wal") => usage.log_bytes += length,
                _ if is_reserve(path) => usage.reserve_bytes += length,
                _ => usage.checkpoint_bytes += length,
            }
        }
        usage
    }
}

/// What `docs/guarantees.md` lets a database keep back, by its settings and its files.
#[derive(Clone, Copy, Debug)]
pub(super) struct Margin {
    pub directories: u64,
    pub memtable_bytes: u64,
    /// The most that one group of commits has.
    pub group_bytes: u64,
    /// Of the longest key.
    pub key_bytes: u64,
}

impl Margin {
    pub fn bytes(&self, usage: &Usage) -> u64 {
        // What is in a memtable is in a log too, without the memtable's index.
        let memtable = (self.memtable_bytes + self.group_bytes).min(4 * usage.log_bytes);
        let segment = (usage.largest_segment_bytes).max(usage.segment_bytes / 128);
        let each = ALLOWANCE_BYTES + ROUNDING_BYTES + 2 * segment;
        let in_memory = 3 * (memtable + self.group_bytes) + 9 * self.key_bytes.saturating_sub(256);
        self.directories * each + in_memory + 2 * usage.checkpoint_bytes
    }

    /// Whether what is free and in reserve, on `disk` or under the limit, is less than this.
    pub fn is_short(&self, disk: &Disk, usage: &Usage, max_disk_bytes: Option<u64>) -> bool {
        let on_disk = (disk.capacity_bytes()).map(|capacity| (capacity, disk.used_bytes()));
        let by_limit = max_disk_bytes.map(|limit| (limit, usage.total_bytes));
        (on_disk.into_iter().chain(by_limit))
            .any(|(most, used)| most + usage.reserve_bytes < used + self.bytes(usage))
    }
}

/// Follows the room of one process.
pub(super) struct Room {
    run: Run,
    pub margin: Margin,
    pub max_disk_bytes: Option<u64>,
    /// A power cut can bring back removed files, and so take a database past its limit.
    began_past_limit: bool,
    last_short_at: Mutex<Option<Duration>>,
}

impl Room {
    pub fn new(run: &Run, margin: Margin, max_disk_bytes: Option<u64>) -> Room {
        let total_bytes = || Usage::of(&run.machine().disk().files()).total_bytes;
        Room {
            run: run.clone(),
            margin,
            max_disk_bytes,
            began_past_limit: max_disk_bytes.is_some_and(|limit| total_bytes() > limit),
            last_short_at: Mutex::default(),
        }
    }

    /// Call whenever the files may have grown or be about to shrink, and likewise the disk.
    pub fn measure(&self) {
        let disk = self.run.machine().disk();
        if disk.capacity_bytes().is_none() && self.max_disk_bytes.is_none() {
            return;
        }
        let usage = Usage::of(&disk.files());
        if self.margin.is_short(disk, &usage, self.max_disk_bytes) {
            *lock(&self.last_short_at) = Some(self.run.machine().env().now());
        }
        let passed = (self.max_disk_bytes).filter(|limit| usage.total_bytes > *limit);
        if let Some(limit) = passed.filter(|_| !self.began_past_limit) {
            let expected = format!("at most {limit} bytes of files, by max_disk_bytes");
            let found = usage.total_bytes.to_string();
            (self.run).fail(Violation::new(Invariant::Bounded, expected, found));
        }
    }

    /// Whether room has been short at `start` or at some time since.
    pub fn was_short_since(&self, start: Duration) -> bool {
        self.measure();
        *lock(&self.last_short_at) >= Some(start)
    }
}

#[cfg(test)]
mod tests {
    use stormkeel::env::{Fs, OpenMode};

    use super::*;

    #[test]
    fn room_is_short_only_within_the_margin_and_the_reserve_counts_as_room() {
        let disk = Disk::default();
        for (path, size) in [("/1.seg", 1000), ("/RESERVE", 70_000)] {
            let file = disk.driver_mount().open(path.as_ref(), OpenMode::CreateNew);
            file.unwrap().set_size(size).unwrap();
        }
        let margin = Margin {
            key_bytes: 0,
            directories: 1,
            memtable_bytes: 1 << 20,
            group_bytes: 100,
        };
        let usage = Usage::of(&disk.files());
        let enough = 1000 + (96 << 10) + 2 * 1000 + 3 * 100;
        assert!(!margin.is_short(&disk, &usage, None));
        assert!(!margin.is_short(&disk, &usage, Some(enough)));
        assert!(margin.is_short(&disk, &usage, Some(enough - 1)));
        for (capacity, is_short) in [(enough, false), (enough - 1, true)] {
            disk.set_capacity_bytes(Some(capacity));
            assert_eq!(margin.is_short(&disk, &usage, None), is_short);
        }
    }
}
