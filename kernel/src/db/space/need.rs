//! How much room a database must keep in hand to open, delete and reclaim. No I/O happens here.

use std::path::Path;

use crate::db::context::Context;
use crate::db::version::Version;
use crate::levels::Placed;
use crate::memtable::Memtable;

/// Enough for the small files of an open and for some hundred deletes.
const LEAST_ALLOWANCE_BYTES: u64 = 64 << 10;
/// A filesystem gives out room in blocks, and a small file takes a whole one.
pub(crate) const BLOCK_BYTES: u64 = 4 << 10;

/// The sizes that the leader may reach before it asks for room again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Claim {
    /// What a flush of the active memtable would write.
    pub memtable_bytes: u64,
    /// Of the log's unsynced end, which a recovery or a resume writes once more.
    pub unsynced_bytes: u64,
}

/// What one directory's reserve is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Need {
    /// To write out what is in memory, and a checkpoint.
    pub memory_bytes: u64,
    /// To run the smallest compaction that is sure to exist.
    pub compaction_bytes: u64,
    /// To take deletes while nothing else fits.
    pub allowance_bytes: u64,
}

impl Need {
    pub(super) fn of(dir: &Path, context: &Context, version: &Version, claim: Claim) -> Need {
        let (layout, levels) = (context.layout(), version.levels());
        let is_here = |placed: &&Placed| match placed.in_cold_dir {
            true => layout.cold_dir == dir,
            false => layout.dir == dir,
        };
        let sizes = || (levels.segments().filter(is_here)).map(|placed| placed.meta().file_bytes);
        let total_bytes = sizes().sum::<u64>();
        // With room for one segment only, a large database would need a great many jobs.
        let mut compaction_bytes = sizes().max().unwrap_or(0).max(total_bytes / 128);
        // Segments may be cut into more and smaller files, and each wastes part of a block.
        let waste_bytes = (4 * BLOCK_BYTES * sizes().count() as u64).min(total_bytes / 64);

        let frozen = version.frozen().map(|frozen| flush_bytes(&frozen.memtable));
        let memtable_bytes = claim.memtable_bytes.max(frozen.unwrap_or(0));
        let mut memory_bytes = 0;
        // The margins must hold after a flush too, when the memtable may be the largest segment.
        let mut unit_bytes = compaction_bytes;
        if layout.dir == dir {
            unit_bytes = unit_bytes.max(memtable_bytes);
            let range_deletes = levels.range_deletes_file.as_ref();
            memory_bytes += memtable_bytes + checkpoint_bytes(version);
            memory_bytes += range_deletes.map_or(0, |file| file.meta().file_bytes);
            // A flush then frees no log here, so its segment needs room of its own to be rewritten.
            if layout.log_dir != dir || context.options.feed_keep_bytes > 0 {
                compaction_bytes = compaction_bytes.max(memtable_bytes);
            }
        }
        if layout.log_dir == dir {
            memory_bytes += claim.unsynced_bytes;
        }
        Need {
            memory_bytes,
            compaction_bytes: compaction_bytes + unit_bytes / 16 + waste_bytes,
            allowance_bytes: (unit_bytes / 4 + waste_bytes).max(LEAST_ALLOWANCE_BYTES),
        }
    }

    /// What must be free besides, for room to count as no longer short.
    pub(super) fn spare_bytes(self) -> u64 {
        (self.allowance_bytes / 4).max(LEAST_ALLOWANCE_BYTES / 2)
    }

    pub(super) fn total_bytes(self) -> u64 {
        self.memory_bytes + self.compaction_bytes + self.allowance_bytes
    }
}

/// About the most that a flush of `memtable` adds to the disk.
#[inline]
pub(crate) fn flush_bytes(memtable: &Memtable) -> u64 {
    memtable.heap_bytes() + long_key_bytes(memtable.longest_key_bytes())
}

/// What a key may take beyond itself. If it bounds a segment, it is in that segment's indexes and
/// description and in both copies of the checkpoint. The allowance covers that for a short one.
#[inline]
pub(crate) fn long_key_bytes(key_bytes: u64) -> u64 {
    9 * key_bytes.saturating_sub(256)
}

/// About the size of the checkpoint's file, which holds two copies.
pub(super) fn checkpoint_bytes(version: &Version) -> u64 {
    let metas = version.levels().files().map(|segment| segment.meta());
    let segments = metas.map(|meta| meta.first_key.len() + meta.last_key.len() + 64);
    2 * (segments.sum::<usize>() + 32 * version.logs().len()) as u64 + BLOCK_BYTES
}
