//! Picks a compaction, runs it and publishes it.

use std::cell::Cell;
use std::time::Duration;

use super::jobs::{self, Parts, Progress};
use crate::checkpoint::NewFiles;
use crate::compaction::{self, Base, Goal, Job, Picker, Shape};
use crate::db::context::Context;
use crate::db::version::Edit;
use crate::error::Result;
use crate::ids::Seq;
use crate::levels::Placed;
use crate::range_deletes::RangeDelete;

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
    let is_any_unread = Cell::new(false);
    let covered_bytes = |placed: &Placed, delete: &RangeDelete| {
        let estimate = placed.segment.bytes_between(&delete.start, &delete.end);
        estimate
            .inspect_err(|_| is_any_unread.set(true))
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
        return Ok(match snapshots.is_empty() && !is_any_unread.get() {
            true => Progress::Done,
            false => Progress::HeldBack,
        });
    };

    let base = Base {
        levels: &levels,
        flushed_seq,
        snapshots: &snapshots,
    };
    let Context {
        metrics, health, ..
    } = &*parts.context;
    let done = metrics.time(&metrics.compaction_ns, || run(parts, &job, &base, sleep));
    done.map_err(|error| health.failed(error))?;
    Ok(Progress::Worked)
}

fn run(parts: &Parts, job: &Job, base: &Base<'_>, sleep: &dyn Fn(Duration)) -> Result<()> {
    let Context {
        env,
        options,
        factory,
        metrics,
        health,
    } = &*parts.context;
    let _span = tracing::info_span!("compaction").entered();
    let mut new_files = NewFiles::new(env);
    let started = env.now();
    let mut read_bytes = 0;
    let mut pace = |bytes: u64| {
        read_bytes += bytes;
        if let Some(rate) = options.compaction_bytes_per_second {
            let allowed = Duration::from_secs_f64(read_bytes as f64 / rate as f64);
            sleep(allowed.saturating_sub(env.now() - started));
        }
        (health.check_open()).inspect_err(|_| env.mark("compaction.given_up"))?;
        health.check_not_halted()
    };
    let change = compaction::rewrite(factory, job, base, &mut new_files, &mut pace)?;

    metrics.compactions.add(1);
    if matches!(job, Job::Merge { .. }) {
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
