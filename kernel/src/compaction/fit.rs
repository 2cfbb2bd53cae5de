//! Turns a compaction that would not fit on the disk into a smaller step towards the same end. It
//! is a pure function of the levels.
//!
//! Invariant: with room for the largest segment there is always a step that fits, and enough of
//! them finish the work.

use super::picker::{Job, Picker};
use crate::levels::{BOTTOM, Placed};
use crate::segment::Compression;

/// Each new file wastes part of a block, and the margin for that is a share of the budget.
const BUDGET_BYTES_FOR_A_PIECE: u64 = 64 << 10;

impl Job {
    /// About how many files it cuts besides those that are full.
    pub(crate) fn pieces(&self) -> u64 {
        match self {
            Job::Merge { lower, .. } => lower.len() as u64 + 1,
            Job::Split { fences, .. } => fences.len() as u64 + 2,
            Job::Move { .. } | Job::Discard(_) => 0,
        }
    }

    /// Whether its output is cold, and about the most that it writes.
    pub(crate) fn output(&self) -> (bool, u64) {
        match self {
            Job::Merge {
                cold, upper, lower, ..
            } => (
                *cold,
                output_bytes(upper, *cold) + output_bytes(lower, *cold),
            ),
            Job::Split { cold, segments, .. } => (*cold, output_bytes(segments, *cold)),
            Job::Move { .. } | Job::Discard(_) => (false, 0),
        }
    }
}

fn is_compressed(placed: &Placed) -> bool {
    placed.meta().compression != Compression::None
}

fn output_bytes(segments: &[Placed], cold: bool) -> u64 {
    let bytes = |placed: &Placed| match placed.meta() {
        // The index and the filter come on top of the data.
        meta if is_compressed(placed) && !cold => meta.raw_bytes + meta.file_bytes / 4,
        meta => meta.file_bytes,
    };
    segments.iter().map(bytes).sum()
}

/// How many of `segments`, from the first on, fit into `budget_bytes`.
fn count_within<'a>(segments: impl Iterator<Item = &'a Placed>, budget_bytes: u64) -> usize {
    let totals = segments.scan(0, |total, placed| {
        *total += placed.meta().file_bytes;
        Some(*total)
    });
    totals.take_while(|&total| total <= budget_bytes).count()
}

impl Picker<'_> {
    /// `job`, or a step towards it that writes at most `budget_bytes`. If there is none, it is the
    /// smallest step, which may still turn out to fit.
    pub(crate) fn fit(&self, job: Job, budget_bytes: u64) -> Job {
        let Job::Merge {
            level,
            cold,
            upper,
            lower,
        } = job
        else {
            return job;
        };
        // What is compressed stays so, since the room that it would grow into never comes back.
        let cold = cold || upper.iter().chain(&lower).any(is_compressed);
        let merge = |upper: &[Placed], lower: &[Placed]| Job::Merge {
            level,
            cold,
            upper: upper.to_vec(),
            lower: lower.to_vec(),
        };
        let whole = merge(&upper, &lower);
        if whole.output().1 <= budget_bytes || (upper.len() == 1 && lower.is_empty()) {
            return whole;
        }
        if level == 0 {
            return match count_within(upper.iter(), budget_bytes) {
                count @ 2.. => merge(&upper[..count], &[]),
                _ => self.drain_level0(budget_bytes),
            };
        }
        if upper[0].level == 0 {
            // If no step is sure to fit, only the one that applies the deletes has a chance.
            let step = self.drain_level0(budget_bytes);
            let has_deletes = upper.iter().any(|placed| placed.meta().deletes > 0);
            let is_better = has_deletes && lower.is_empty() && step.output().1 > budget_bytes;
            return if is_better { whole } else { step };
        }

        let lower = self.overlap(level, &upper);
        let smallest = merge(&upper, lower);
        let meta = upper[0].meta();
        // At the bottom, deletes are not written again, and neither is what they delete.
        let is_shrinking = level == BOTTOM && 2 * meta.deletes > meta.entries;
        match lower {
            _ if smallest.output().1 <= budget_bytes => smallest,
            [_, _, ..] => split(&upper, upper[0].level, lower, budget_bytes),
            [only] if !is_shrinking => halve(&upper[0], only, budget_bytes).unwrap_or(smallest),
            _ => smallest,
        }
    }

    /// Takes the oldest segments out of level 0, into a level that is empty.
    fn drain_level0(&self, budget_bytes: u64) -> Job {
        let first_used = (1..=BOTTOM).find(|&level| !self.levels.level(level).is_empty());
        // Each level that is started here has to be merged again, so there are two at most.
        let is_one_too_many = |&level: &usize| {
            level == 1 || (self.target_bytes(level) == 0 && self.level_under(level) < BOTTOM)
        };
        if let Some(level) = first_used.filter(is_one_too_many) {
            let job = self.push_down(&self.levels.level(level)[..1]);
            return self.fit(job.expect("the level has a segment"), budget_bytes);
        }
        let level0 = self.levels.level(0);
        let count = count_within(level0.iter().rev(), budget_bytes).max(1);
        let oldest = &level0[level0.len() - count..];
        match first_used {
            Some(under) => split(oldest, under - 1, self.overlap(under, oldest), budget_bytes),
            None => split(oldest, BOTTOM, &[], budget_bytes),
        }
    }
}

/// Cuts `segments` into pieces that each lie over only a part of `under`.
fn split(segments: &[Placed], level: usize, mut under: &[Placed], budget_bytes: u64) -> Job {
    let mut fences = Vec::new();
    let most = under.len().div_ceil(2);
    let least = (under.len()).div_ceil((budget_bytes / BUDGET_BYTES_FOR_A_PIECE).max(2) as usize);
    loop {
        let count = count_within(under.iter(), budget_bytes / 2).min(most);
        under = under.get(count.max(least).max(1)..).unwrap_or_default();
        match under.first() {
            Some(next) => fences.push(next.meta().first_key.clone()),
            None => break,
        }
    }
    Job::Split {
        level,
        cold: segments.iter().any(is_compressed),
        segments: segments.to_vec(),
        fences,
        piece_bytes: u64::MAX,
    }
}

/// Cuts the larger of two segments that do not fit together, if that can be done.
fn halve(upper: &Placed, lower: &Placed, budget_bytes: u64) -> Option<Job> {
    let can_be_cut = |placed: &&Placed| {
        let meta = placed.meta();
        meta.first_key < meta.last_key
            && (budget_bytes / 2..=budget_bytes).contains(&meta.file_bytes)
    };
    let both = [upper, lower].into_iter().filter(can_be_cut);
    let larger = both.max_by_key(|placed| placed.meta().file_bytes)?;
    Some(Job::Split {
        level: larger.level,
        cold: is_compressed(larger),
        segments: vec![larger.clone()],
        // So that there are two pieces even if the last key holds most of the bytes.
        fences: vec![larger.meta().last_key.clone()],
        piece_bytes: larger.meta().raw_bytes / 2,
    })
}
