//! Carries out a job: merges its inputs into new segments.

use super::{GarbageFilter, Job, Output};
use crate::checkpoint::NewFiles;
use crate::entry::Cursor;
use crate::error::{Error, Result};
use crate::file_factory::FileFactory;
use crate::ids::Seq;
use crate::levels::{self, Change, Levels, Placed, Run};
use crate::merge::Merge;
use crate::segment::RunCursor;

/// How often a merge reports its progress.
const PACE_BYTES: u64 = 256 << 10;

/// The levels that a merge starts from, and the snapshots that it has to respect.
pub(crate) struct Base<'a> {
    pub levels: &'a Levels,
    /// The segments of `levels` hold every commit up to this one.
    pub flushed_seq: Seq,
    /// Ascending, and read after `levels`.
    pub snapshots: &'a [Seq],
    /// How much data goes into one new segment.
    pub segment_bytes: u64,
}

/// `pace` is told of the bytes that were read since its last call, and of all that were written.
/// It may wait or give up.
pub(crate) fn rewrite(
    factory: &FileFactory,
    job: &Job,
    base: &Base<'_>,
    new_files: &mut NewFiles,
    pace: &mut dyn FnMut(u64, u64) -> Result<()>,
) -> Result<Change> {
    let (level, cold, upper, lower) = match job {
        Job::Merge {
            level,
            cold,
            upper,
            lower,
        } => (*level, *cold, upper, &lower[..]),
        Job::Split {
            level,
            cold,
            segments,
            ..
        } => (*level, *cold, segments, &[][..]),
        Job::Move { segment, level } => {
            factory.env.mark("compaction.moved");
            return Ok(Change {
                removed: vec![segment.meta().id],
                added: vec![Placed {
                    level: *level,
                    ..segment.clone()
                }],
                range_deletes: None,
            });
        }
        Job::Discard(segments) => {
            factory.env.mark("compaction.discarded");
            let removed = segments.iter().map(|placed| placed.meta().id).collect();
            return Ok(Change {
                removed,
                ..Change::default()
            });
        }
    };
    factory.env.mark(MARKS[level]);

    let mut runs: Vec<Run> = upper.chunks(1).map(levels::run_of).collect();
    let (touched, spared) = split_touched(&runs, lower, base.segment_bytes)?;
    runs.push(levels::run_of(&touched));
    let below = runs_below(base.levels, level, upper);
    let mut filter = GarbageFilter::new(base.snapshots, &base.levels.range_deletes, &below);

    let oldest_snapshot = base.snapshots.first().copied().unwrap_or(Seq::MAX);
    let swept = oldest_snapshot.min(base.flushed_seq);
    let mut output = Output::new(factory, new_files, level, cold, swept);
    output.set_segment_bytes(base.segment_bytes);
    if let Job::Split {
        fences,
        piece_bytes,
        ..
    } = job
    {
        factory.env.mark("compaction.split");
        output.set_fences(fences.clone());
        output.set_segment_bytes(base.segment_bytes.min(*piece_bytes));
    } else if !spared.is_empty() {
        factory.env.mark("compaction.spared_segment");
        output.set_fences(
            spared
                .iter()
                .map(|placed| placed.meta().first_key.clone())
                .collect(),
        );
    }

    let mut input = merged(&runs);
    let mut unpaced_bytes = 0;
    input.seek(&[])?;
    while let Some(entry) = input.entry() {
        if filter.keeps(&entry) {
            output.add(entry)?;
        }
        unpaced_bytes += (entry.key.len() + entry.value.len()) as u64;
        if unpaced_bytes >= PACE_BYTES.min(base.segment_bytes) {
            pace(std::mem::take(&mut unpaced_bytes), output.file_bytes())?;
        }
        input.next()?;
    }
    let inputs = || upper.iter().chain(&touched);
    let change = Change {
        removed: inputs().map(|placed| placed.meta().id).collect(),
        added: output.finish()?,
        range_deletes: None,
    };
    if level > 0 && !keeps_apart(base.levels.level(level), &change) {
        return Err(blame(inputs()));
    }
    Ok(change)
}

/// Whether no two segments of a sorted level share a key after `change`. They can only if an input
/// holds other keys than its description says.
fn keeps_apart(level: &[Placed], change: &Change) -> bool {
    let stays = |placed: &&Placed| !change.removed.contains(&placed.meta().id);
    let after = level.iter().filter(stays).chain(&change.added);
    let mut metas = Vec::from_iter(after.map(Placed::meta));
    metas.sort_by_key(|meta| &meta.first_key);
    metas.is_sorted_by(|left, right| left.last_key < right.first_key)
}

/// The first damage that a check of every byte finds in `inputs`.
fn blame<'a>(inputs: impl Iterator<Item = &'a Placed>) -> Error {
    for placed in inputs {
        let mut damage = Vec::new();
        let checked = placed.segment.verify(&mut |error| damage.push(error));
        if let Some(error) = damage.into_iter().next().or(checked.err()) {
            return error;
        }
    }
    Error::invalid("a compaction read keys that are out of place; run `stormkeel verify`")
}

const MARKS: [&str; levels::BOTTOM + 1] = [
    "compaction.into_level0",
    "compaction.into_level1",
    "compaction.into_level2",
    "compaction.into_level3",
    "compaction.into_level4",
    "compaction.into_level5",
    "compaction.into_level6",
];

fn merged(runs: &[Run]) -> Merge<RunCursor> {
    let runs = runs.iter().filter(|run| !run.is_empty());
    Merge::new(runs.map(|run| RunCursor::new(run.clone(), false)).collect())
}

/// Sets apart the sizeable segments of `lower` that no key of `upper` falls into. Writes to a few
/// far-apart places would otherwise rewrite all that lies between them.
fn split_touched(
    upper: &[Run],
    lower: &[Placed],
    segment_bytes: u64,
) -> Result<(Vec<Placed>, Vec<Placed>)> {
    let (mut touched, mut spared) = (Vec::new(), Vec::new());
    let mut keys = merged(upper);
    for placed in lower {
        let meta = placed.meta();
        let mut spare = false;
        if !super::picker::is_small(placed, segment_bytes) {
            keys.seek(&meta.first_key)?;
            spare = keys
                .entry()
                .is_none_or(|entry| entry.key > meta.last_key.as_slice());
        }
        if spare { &mut spared } else { &mut touched }.push(placed.clone());
    }
    Ok((touched, spared))
}

/// The runs that are older than a job's output.
fn runs_below(levels: &Levels, level: usize, upper: &[Placed]) -> Vec<Run> {
    let mut below = Vec::new();
    if level == 0 {
        let oldest = upper.iter().map(|placed| placed.meta().max_seq).min();
        let older = levels
            .level(0)
            .chunks(1)
            .filter(|run| Some(run[0].meta().max_seq) < oldest);
        below.extend(older.map(levels::run_of));
    }
    below.extend((level + 1..=levels::BOTTOM).map(|deeper| levels::run_of(levels.level(deeper))));
    below
}
