//! Chooses the next compaction. It is a pure function of the levels.
//!
//! The tree grows from the bottom: each level aims at a fraction of the one under it, and level 0
//! merges into the highest level that is worth having. So a small database is one run.

use std::collections::BTreeMap;

use crate::ids::{SegmentId, Seq};
use crate::levels::{BOTTOM, Levels, Placed};
use crate::range_deletes::RangeDelete;
use crate::segment::Compression;

/// Garbage is worth a rewrite once it is one part in this many.
const GARBAGE_SHARE: u64 = 4;
/// When room is short, puts are merged down once they may overwrite one part in this many.
const RECLAIM_SHARE: u64 = 64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub memtable_bytes: u64,
    pub segment_bytes: u64,
    pub level_ratio: u64,
    pub level0_segments: usize,
    pub hot_bytes: u64,
}

impl Shape {
    /// The data that lies in levels which are too full, and has yet to be merged into deeper ones.
    pub(crate) fn debt_bytes(self, levels: &Levels) -> u64 {
        let excess = |level: usize| match levels.level(level) {
            all if level > 0 => raw_bytes(all).saturating_sub(self.target_bytes(levels, level)),
            all if all.len() >= self.level0_segments => raw_bytes(all),
            _ => 0,
        };
        (0..BOTTOM).map(excess).sum()
    }

    /// What `level` should hold, or zero if it would be too small to be worth a run.
    fn target_bytes(self, levels: &Levels, level: usize) -> u64 {
        let bottom = raw_bytes(levels.level(BOTTOM));
        let target = bottom / self.level_ratio.pow((BOTTOM - level) as u32);
        let level0_bytes = self.memtable_bytes * self.level0_segments as u64;
        if target >= level0_bytes / 2 {
            target
        } else {
            0
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Keep up with the writers, and give space back.
    KeepUp,
    /// The writers are idle, so also do what only speeds up reads.
    Tidy,
    /// Room on the disk is short, so give back whatever can be had.
    Reclaim,
    /// Bring every commit up to `seq` into the bottom level, cold and with no garbage. Segments
    /// from `first_new` on were made since this was asked.
    Full { seq: Seq, first_new: SegmentId },
}

#[derive(Clone)]
pub(crate) enum Job {
    /// Merges `upper` with `lower`, which are neighbours in `level`, into that level.
    Merge {
        level: usize,
        cold: bool,
        upper: Vec<Placed>,
        lower: Vec<Placed>,
    },
    /// Rewrites `segments` into `level`, where they overlap nothing else, as pieces that end at
    /// each of the ascending `fences` and after `piece_bytes`.
    Split {
        level: usize,
        cold: bool,
        segments: Vec<Placed>,
        fences: Vec<Vec<u8>>,
        piece_bytes: u64,
    },
    /// Gives a segment a deeper level, where it overlaps nothing.
    Move { segment: Placed, level: usize },
    /// Drops segments that a range delete covers whole, and the range deletes that are spent.
    Discard(Vec<Placed>),
}

pub(crate) struct Picker<'a> {
    pub levels: &'a Levels,
    pub shape: Shape,
    pub goal: Goal,
    pub oldest_snapshot: Seq,
    /// Estimates how many bytes of a segment's file a range delete covers.
    pub covered_bytes: &'a dyn Fn(&Placed, &RangeDelete) -> u64,
}

pub(super) fn is_small(placed: &Placed, segment_bytes: u64) -> bool {
    placed.meta().raw_bytes < segment_bytes / 4
}

fn raw_bytes(segments: &[Placed]) -> u64 {
    segments.iter().map(|placed| placed.meta().raw_bytes).sum()
}

/// The least and the greatest key of some segments.
fn hull(segments: &[Placed]) -> (&[u8], &[u8]) {
    let first = segments
        .iter()
        .map(|placed| &placed.meta().first_key[..])
        .min();
    let last = segments
        .iter()
        .map(|placed| &placed.meta().last_key[..])
        .max();
    (first.unwrap_or_default(), last.unwrap_or_default())
}

impl Picker<'_> {
    pub(crate) fn pick(&self) -> Option<Job> {
        let urgent = || self.discard().or_else(|| self.relieve_fullest_level());
        let garbage = || self.sweep_range_deletes().or_else(|| self.purge_deletes());
        match self.goal {
            Goal::KeepUp => urgent().or_else(garbage),
            Goal::Tidy => urgent().or_else(garbage).or_else(|| self.tidy()),
            Goal::Reclaim => (self.discard().or_else(garbage))
                .or_else(|| self.relieve_fullest_level())
                .or_else(|| self.reclaim()),
            Goal::Full { seq, first_new } => self.discard().or_else(|| self.sink(seq, first_new)),
        }
    }

    pub(super) fn target_bytes(&self, level: usize) -> u64 {
        self.shape.target_bytes(self.levels, level)
    }

    /// Where the segments of `level` go next.
    pub(super) fn level_under(&self, level: usize) -> usize {
        let in_use =
            |&under: &usize| !self.levels.level(under).is_empty() || self.target_bytes(under) > 0;
        (level + 1..BOTTOM).find(in_use).unwrap_or(BOTTOM)
    }

    fn is_cold(&self, level: usize) -> bool {
        let through: u64 = (0..=level)
            .map(|above| raw_bytes(self.levels.level(above)))
            .sum();
        let asked = level == BOTTOM && matches!(self.goal, Goal::Full { .. });
        level > 0 && (asked || through > self.shape.hot_bytes)
    }

    pub(super) fn overlap(&self, level: usize, upper: &[Placed]) -> &[Placed] {
        let (first, last) = hull(upper);
        &self.levels.level(level)[self.levels.overlap(level, first, last)]
    }

    /// Sends all of level 0, or one segment of a deeper level, one level down.
    pub(super) fn push_down(&self, upper: &[Placed]) -> Option<Job> {
        let oldest = upper.last()?;
        let level = self.level_under(oldest.level);
        let cold = self.is_cold(level);
        let worth_keeping =
            oldest.meta().raw_bytes >= self.shape.segment_bytes.min(self.shape.memtable_bytes) / 4;
        let fits_tier = !cold || oldest.meta().compression != Compression::None;
        if worth_keeping
            && fits_tier
            && self.overlap(level, std::slice::from_ref(oldest)).is_empty()
        {
            return Some(Job::Move {
                segment: oldest.clone(),
                level,
            });
        }

        // Small neighbours go along, or appends would leave a trail of tiny files.
        let (first, last) = hull(upper);
        let segments = self.levels.level(level);
        let mut range = self.levels.overlap(level, first, last);
        let small = |index: usize| {
            segments
                .get(index)
                .is_some_and(|placed| is_small(placed, self.shape.segment_bytes))
        };
        range.start -= usize::from(range.start > 0 && small(range.start - 1));
        range.end += usize::from(small(range.end));
        Some(Job::Merge {
            level,
            cold,
            upper: upper.to_vec(),
            lower: segments[range].to_vec(),
        })
    }

    fn rewrite_in_place(&self, placed: &Placed) -> Job {
        Job::Merge {
            level: placed.level,
            cold: self.is_cold(placed.level) || placed.meta().compression != Compression::None,
            upper: vec![placed.clone()],
            lower: Vec::new(),
        }
    }

    fn relieve_fullest_level(&self) -> Option<Job> {
        let fullness = |level: usize| match self.levels.level(level) {
            [] => 0.0,
            all if level == 0 => all.len() as f64 / self.shape.level0_segments as f64,
            all => match self.target_bytes(level) {
                // A level that has lost its place drains, behind anything more pressing.
                0 => 1.0,
                target => raw_bytes(all) as f64 / target as f64,
            },
        };
        let (level, most) = (0..BOTTOM)
            .map(|level| (level, fullness(level)))
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        if most < 1.0 {
            return None;
        }
        let segments = self.levels.level(level);
        if level == 0 {
            return if self.level0_pays_its_way() {
                self.push_down(segments)
            } else {
                Some(self.gather_level0())
            };
        }
        // The segment that drags the fewest bytes along for each of its own.
        let under = self.level_under(level);
        let cost = |one: &[Placed]| {
            raw_bytes(self.overlap(under, one)) as f64 / raw_bytes(one).max(1) as f64
        };
        self.push_down(
            segments
                .chunks(1)
                .min_by(|a, b| cost(a).total_cmp(&cost(b)))?,
        )
    }

    /// Whether level 0 is large enough to justify rewriting what it overlaps.
    fn level0_pays_its_way(&self) -> bool {
        let level0 = self.levels.level(0);
        let overlap = raw_bytes(self.overlap(self.level_under(0), level0));
        let bytes = raw_bytes(level0);
        bytes >= 2 * self.shape.memtable_bytes || bytes * 2 * self.shape.level_ratio >= overlap
    }

    /// Merges the newest segments of level 0 with each other, up to the first much larger one.
    fn gather_level0(&self) -> Job {
        let level0 = self.levels.level(0);
        let much_larger =
            |&count: &usize| level0[count].meta().raw_bytes > 2 * raw_bytes(&level0[..count]);
        let count = (2..level0.len()).find(much_larger).unwrap_or(level0.len());
        Job::Merge {
            level: 0,
            cold: false,
            upper: level0[..count].to_vec(),
            lower: Vec::new(),
        }
    }

    fn tidy(&self) -> Option<Job> {
        self.push_down(self.levels.level(0))
            .filter(|_| self.level0_pays_its_way())
    }

    /// The range deletes that every snapshot sees.
    fn settled_range_deletes(&self) -> impl Iterator<Item = &RangeDelete> {
        self.levels
            .range_deletes
            .iter()
            .filter(|delete| delete.seq <= self.oldest_snapshot)
    }

    fn discard(&self) -> Option<Job> {
        let mut covered = BTreeMap::new();
        let mut any_spent = false;
        for delete in self.settled_range_deletes() {
            any_spent |= self.levels.is_spent(delete, self.oldest_snapshot);
            for placed in self.levels.under(delete) {
                let meta = placed.meta();
                let inside =
                    delete.start[..] <= meta.first_key[..] && meta.last_key[..] < delete.end[..];
                if inside && meta.max_seq < delete.seq {
                    covered.insert(meta.id, placed.clone());
                }
            }
        }
        (any_spent || !covered.is_empty()).then(|| Job::Discard(covered.into_values().collect()))
    }

    /// Rewrites a segment that range deletes have left partly empty. When they take up too much
    /// memory, any segment that keeps one alive will do.
    fn sweep_range_deletes(&self) -> Option<Job> {
        let too_many = self.levels.range_deletes.heap_bytes() > self.shape.memtable_bytes / 8;
        let mut covered: BTreeMap<SegmentId, u64> = BTreeMap::new();
        for delete in self.settled_range_deletes() {
            for placed in self.levels.under(delete) {
                let bytes = covered.entry(placed.meta().id).or_default();
                *bytes += (self.covered_bytes)(placed, delete);
                if too_many || *bytes * GARBAGE_SHARE >= placed.meta().file_bytes {
                    return Some(self.rewrite_in_place(placed));
                }
            }
        }
        None
    }

    /// Carries deletes down to what they delete, and drops what only snapshots had kept.
    fn purge_deletes(&self) -> Option<Job> {
        let settled = |placed: &Placed| placed.meta().max_seq <= self.oldest_snapshot;
        let sorted = (1..BOTTOM).flat_map(|level| self.levels.level(level).chunks(1));
        for upper in std::iter::once(self.levels.level(0)).chain(sorted) {
            let deletes: u64 = upper.iter().map(|placed| placed.meta().deletes).sum();
            if deletes == 0 || !upper.iter().all(settled) {
                continue;
            }
            let under = (upper[0].level + 1..=BOTTOM).flat_map(|level| self.overlap(level, upper));
            let entries: u64 = upper
                .iter()
                .chain(under)
                .map(|placed| placed.meta().entries)
                .sum();
            // Each delete is garbage itself, and is taken to delete one more entry.
            if 2 * deletes * GARBAGE_SHARE >= entries {
                return self.push_down(upper);
            }
        }
        let wasteful = |placed: &&Placed| {
            let meta = placed.meta();
            let garbage = meta.shadowed
                + if placed.level == BOTTOM {
                    meta.deletes
                } else {
                    0
                };
            garbage * GARBAGE_SHARE >= meta.entries && settled(placed)
        };
        self.levels
            .segments()
            .find(wasteful)
            .map(|placed| self.rewrite_in_place(placed))
    }

    /// Removes garbage that is too little to be worth it while there is room.
    fn reclaim(&self) -> Option<Job> {
        let mut deletes = self.settled_range_deletes();
        if let Some(placed) = deletes.find_map(|delete| self.levels.under(delete).next()) {
            return Some(self.rewrite_in_place(placed));
        }
        let settled = |placed: &Placed| placed.meta().max_seq <= self.oldest_snapshot;
        let sorted = (1..BOTTOM).flat_map(|level| self.levels.level(level).chunks(1));
        for upper in std::iter::once(self.levels.level(0)).chain(sorted) {
            let Some(first) = upper.first().filter(|_| upper.iter().all(settled)) else {
                continue;
            };
            let under = (first.level + 1..=BOTTOM).map(|level| self.overlap(level, upper));
            let has_deletes = upper.iter().any(|placed| placed.meta().deletes > 0);
            if has_deletes || raw_bytes(upper) * RECLAIM_SHARE >= under.map(raw_bytes).sum() {
                return self.push_down(upper);
            }
        }
        let has_garbage = |placed: &&Placed| {
            let meta = placed.meta();
            (meta.shadowed > 0 || (placed.level == BOTTOM && meta.deletes > 0)) && settled(placed)
        };
        let found = self.levels.segments().find(has_garbage);
        found.map(|placed| self.rewrite_in_place(placed))
    }

    fn sink(&self, seq: Seq, first_new: SegmentId) -> Option<Job> {
        let above = self
            .levels
            .segments()
            .find(|placed| placed.level < BOTTOM && placed.meta().min_seq <= seq);
        match above {
            Some(placed) if placed.level == 0 => return self.push_down(self.levels.level(0)),
            Some(placed) => return self.push_down(std::slice::from_ref(placed)),
            None => {}
        }
        let is_old = |placed: &&Placed| placed.meta().id < first_new;
        let is_untidy = |placed: &&Placed| {
            let meta = placed.meta();
            meta.compression == Compression::None || meta.deletes + meta.shadowed > 0
        };
        let covered = self
            .levels
            .range_deletes
            .iter()
            .flat_map(|delete| self.levels.under(delete));
        let mut untidy = self
            .levels
            .level(BOTTOM)
            .iter()
            .filter(is_untidy)
            .chain(covered);
        untidy
            .find(is_old)
            .map(|placed| self.rewrite_in_place(placed))
    }
}
