//! Picks a compaction, runs it and publishes it.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use super::jobs::{self, Parts, Progress};
use crate::compaction::{self, Base, Goal, Job, Picker, Shape};
use crate::db::context::Context;
use crate::db::health::Work;
use crate::db::space::BLOCK_BYTES;
use crate::db::version::Edit;
use crate::error::Result;
use crate::ids::Seq;
use crate::levels::Placed;
use crate::range_deletes::RangeDelete;

/// How often, and for how long, a job that lacks room waits for a flush or a reader to give some back.
const WAITS_FOR_ROOM: u32 = 20;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(10);

/// Runs one job towards `goal`, if there is one. `sleep` ends early when the database closes.
pub(super) fn step(
    parts: &Parts,
    goal: Goal,
    shape: Shape,
    sleep: &dyn Fn(Duration),
) -> Result<Progress> {
    let version = parts.versions.current();
    // A version would keep its memtables in memory for as long as the job takes.
    let (levels, flushed_seq) = (version.levels().clone(), version.flushed_seq());
    drop(version);
    let snapshots = parts.versions.snapshots().list();

    // A segment that cannot be read gives no estimate. Whoever needs its bytes gets the error.
    let unread = Cell::new(None);
    let covered_bytes = |placed: &Placed, delete: &RangeDelete| {
        let estimate = placed.segment.bytes_between(&delete.start, &delete.end);
        estimate
            .map_err(|error| unread.set(Some(error)))
            .unwrap_or(0)
    };
    let picker = Picker {
        levels: &levels,
        shape,
        goal,
        oldest_snapshot: snapshots.first().copied().unwrap_or(Seq::MAX),
        covered_bytes: &covered_bytes,
    };
    let Some(job) = picker.pick() else {
        let unread = unread.take();
        (parts.context.health).note(Work::Compaction, unread.as_ref());
        parts.space.trust_reports();
        return Ok(match snapshots.is_empty() && unread.is_none() {
            true => Progress::Done,
            false => Progress::HeldBack,
        });
    };

    let (job, most_bytes) = fit_to_disk(parts, &picker, job, sleep);

    let base = Base {
        levels: &levels,
        flushed_seq,
        snapshots: &snapshots,
        segment_bytes: shape.segment_bytes,
    };
    let metrics = &parts.context.metrics;
    let run = || run(parts, &job, &base, most_bytes, sleep);
    let done = metrics.time(&metrics.compaction_ns, run);
    jobs::conclude(parts, Work::Compaction, job.output().1, done)
}

/// `job` or a smaller step towards it, and the most that this may write.
fn fit_to_disk(
    parts: &Parts,
    picker: &Picker<'_>,
    job: Job,
    sleep: &dyn Fn(Duration),
) -> (Job, u64) {
    let (dir, bytes) = output_of(parts, &job);
    if bytes == 0 {
        return (job, 0);
    }
    let mut budget = parts.space.budget(dir);
    if bytes <= budget.ample_bytes {
        return (job, budget.most_bytes);
    }
    // The last job's inputs are the room for this one. A get or a flush has them only briefly.
    for _ in 0..WAITS_FOR_ROOM {
        let is_any_kept = matches!(jobs::remove_unused_files(parts), Ok(Progress::HeldBack));
        budget = parts.space.budget(dir);
        let smaller = picker.fit(job.clone(), budget.tight_bytes);
        let is_flushing = parts.versions.current().frozen().is_some();
        if !(is_any_kept || is_flushing) || smaller.output().1 <= budget.tight_bytes {
            break;
        }
        sleep(WAIT_FOR_ROOM);
    }
    let job = picker.fit(job, budget.tight_bytes);
    let most_bytes = parts.space.budget(output_of(parts, &job).0).most_bytes;
    (job, most_bytes)
}

/// Where `job` writes, and about how much.
fn output_of<'a>(parts: &'a Parts, job: &Job) -> (&'a Path, u64) {
    let (layout, (cold, bytes)) = (parts.context.layout(), job.output());
    (if cold { &layout.cold_dir } else { &layout.dir }, bytes)
}

fn run(
    parts: &Parts,
    job: &Job,
    base: &Base<'_>,
    most_bytes: u64,
    sleep: &dyn Fn(Duration),
) -> Result<()> {
    let Context {
        env,
        options,
        factory,
        metrics,
        health,
    } = &*parts.context;
    let _span = tracing::info_span!("compaction").entered();
    let (dir, bytes) = output_of(parts, job);
    // The margins are for the ends of the new segments, and for the blocks that they end in.
    let blocks_bytes = job.pieces() * BLOCK_BYTES;
    let lent_bytes = most_bytes.min(bytes + bytes / 16) + blocks_bytes;
    let mut loan = (bytes > 0).then(|| parts.space.lend(dir, lent_bytes));
    let is_measured = parts.space.is_measured(dir);
    let mut new_files = parts.versions.new_files();
    let started = env.now();
    let mut read_bytes = 0;
    let mut pace = |bytes: u64, written_bytes: u64| {
        if written_bytes > most_bytes && (is_measured || parts.space.is_short()) {
            parts.space.run_short();
            return Err(parts.space.no_room(dir));
        }
        loan.iter_mut()
            .for_each(|loan| loan.set_written(written_bytes));
        read_bytes += bytes;
        if let Some(rate) = options.compaction_bytes_per_second {
            let allowed = Duration::from_secs_f64(read_bytes as f64 / rate as f64);
            sleep(allowed.saturating_sub(env.now() - started));
        }
        (health.check_open()).inspect_err(|_| env.mark("compaction.given_up"))?;
        health.check_not_halted()
    };
    let change = compaction::rewrite(factory, job, base, &mut new_files, &mut pace);
    let change = change.map_err(|error| health.job_failed(error))?;
    drop(loan);

    metrics.compactions.add(1);
    if matches!(job, Job::Merge { .. } | Job::Split { .. }) {
        let sizes = change.added.iter().map(|placed| placed.meta().file_bytes);
        metrics.compacted_bytes.add(sizes.sum());
    }
    let edit = Edit {
        change,
        flushed: None,
        new_files,
    };
    jobs::publish(parts, edit)
}
