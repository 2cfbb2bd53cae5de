//! The live segments, arranged in levels, and the range deletes that may still cover them.
//!
//! Invariant: of two versions of a key, the newer is in the same run or in an earlier one. Each
//! segment of level 0 is a run, the newest first; each deeper level is one run.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use crate::checkpoint::{LEVELS, LiveSegment};
use crate::ids::{SegmentId, Seq};
use crate::key_prefix::precedes;
use crate::range_deletes::{RangeDelete, RangeDeletes};
use crate::segment::{Meta, Segment};

pub(crate) const BOTTOM: usize = LEVELS - 1;

/// Segments in key order, no two of which share a key.
pub(crate) type Run = Arc<[Arc<Segment>]>;

/// A segment with its place in the tree. The fields are those of [`LiveSegment`].
#[derive(Clone)]
pub(crate) struct Placed {
    pub level: usize,
    pub in_cold_dir: bool,
    pub swept: Seq,
    pub segment: Arc<Segment>,
}

impl Placed {
    pub(crate) fn meta(&self) -> &Meta {
        self.segment.meta()
    }

    pub(crate) fn to_live(&self) -> LiveSegment {
        LiveSegment {
            level: self.level,
            in_cold_dir: self.in_cold_dir,
            swept: self.swept,
            meta: self.meta().clone(),
        }
    }
}

/// What a flush or a compaction changes.
#[derive(Default)]
pub(crate) struct Change {
    pub removed: Vec<SegmentId>,
    pub added: Vec<Placed>,
    /// More range deletes, and a file that holds them along with the earlier ones.
    pub range_deletes: Option<(RangeDeletes, Arc<Segment>)>,
}

#[derive(Clone, Default)]
pub(crate) struct Levels {
    levels: [Vec<Placed>; LEVELS],
    runs: Vec<Run>,
    run_max_seqs: Vec<Seq>,
    pub range_deletes: Arc<RangeDeletes>,
    /// Holds `range_deletes`, and perhaps some that have been retired since.
    pub range_deletes_file: Option<Arc<Segment>>,
}

impl Levels {
    pub(crate) fn level(&self, level: usize) -> &[Placed] {
        &self.levels[level]
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = &Placed> {
        self.levels.iter().flatten()
    }

    /// Every file, that of the range deletes too.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.segments()
            .map(|placed| &placed.segment)
            .chain(&self.range_deletes_file)
    }

    /// Newest first.
    pub(crate) fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// The highest sequence number in each run.
    pub(crate) fn run_max_seqs(&self) -> &[Seq] {
        &self.run_max_seqs
    }

    /// The segments of a sorted level that reach into `first..=last`.
    pub(crate) fn overlap(&self, level: usize, first: &[u8], last: &[u8]) -> Range<usize> {
        assert!(level > 0);
        let segments = &self.levels[level];
        let start = segments.partition_point(|placed| placed.meta().last_key.as_slice() < first);
        let end = segments.partition_point(|placed| placed.meta().first_key.as_slice() <= last);
        start..end.max(start)
    }

    /// The segments that may hold something that `delete` covers.
    pub(crate) fn under<'a>(&'a self, delete: &'a RangeDelete) -> impl Iterator<Item = &'a Placed> {
        let sorted = (1..LEVELS)
            .flat_map(|level| &self.levels[level][self.overlap(level, &delete.start, &delete.end)]);
        self.levels[0].iter().chain(sorted).filter(|placed| {
            let meta = placed.meta();
            let overlaps =
                meta.first_key[..] < delete.end[..] && delete.start[..] <= meta.last_key[..];
            overlaps && meta.min_seq < delete.seq && placed.swept < delete.seq
        })
    }

    /// The levels after `change`, less the range deletes that cover nothing and that no snapshot
    /// from `oldest_snapshot` on can tell from having always been there.
    pub(crate) fn apply(&self, mut change: Change, oldest_snapshot: Seq) -> Levels {
        let mut next = self.clone();
        change.removed.sort();
        for level in &mut next.levels {
            level.retain(|placed| change.removed.binary_search(&placed.meta().id).is_err());
        }
        for placed in change.added {
            next.levels[placed.level].push(placed);
        }
        next.arrange();

        if let Some((more, file)) = change.range_deletes {
            let all = Arc::make_mut(&mut next.range_deletes);
            more.iter().for_each(|delete| all.insert(delete.clone()));
            next.range_deletes_file = Some(file);
        }
        let needed = |delete: &&RangeDelete| !next.is_spent(delete, oldest_snapshot);
        if !next.range_deletes.iter().all(|delete| needed(&delete)) {
            let kept = next.range_deletes.iter().filter(needed).cloned().collect();
            next.range_deletes = Arc::new(kept);
        }
        if next.range_deletes.is_empty() {
            next.range_deletes_file = None;
        }
        if let Some(file) = &next.range_deletes_file {
            file.set_loaded_bytes(next.range_deletes.budget_bytes());
        }
        next
    }

    pub(crate) fn is_spent(&self, delete: &RangeDelete, oldest_snapshot: Seq) -> bool {
        delete.seq <= oldest_snapshot && self.under(delete).next().is_none()
    }

    fn arrange(&mut self) {
        let (level0, sorted) = self.levels.split_at_mut(1);
        level0[0].sort_by_key(|placed| Reverse(placed.meta().max_seq));
        for level in sorted.iter_mut() {
            level.sort_by(|left, right| left.meta().first_key.cmp(&right.meta().first_key));
            let disjoint = level.is_sorted_by(|a, b| a.meta().last_key < b.meta().first_key);
            assert!(disjoint, "segments of one level overlap");
        }
        let sorted = sorted
            .iter()
            .map(Vec::as_slice)
            .filter(|level| !level.is_empty());
        self.runs = level0[0].chunks(1).chain(sorted).map(run_of).collect();
        let max_seq = |run: &Run| run.iter().map(|segment| segment.meta().max_seq).max();
        self.run_max_seqs = self.runs.iter().filter_map(max_seq).collect();
    }
}

pub(crate) fn run_of(segments: &[Placed]) -> Run {
    segments
        .iter()
        .map(|placed| placed.segment.clone())
        .collect()
}

/// The one segment of `run` whose bounds take in `key`.
#[inline]
pub(crate) fn segment_for<'a>(run: &'a [Arc<Segment>], key: &[u8]) -> Option<&'a Arc<Segment>> {
    let index = run.partition_point(|segment| precedes(&segment.meta().last_key, key));
    run.get(index)
        .filter(|segment| !precedes(key, &segment.meta().first_key))
}
