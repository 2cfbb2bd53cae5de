//! Writes the frozen memtable out as a segment of level 0.

use super::jobs::{self, Parts, Progress};
use crate::compaction::{GarbageFilter, Output};
use crate::db::context::Context;
use crate::db::health::Work;
use crate::db::space::{Loan, flush_bytes};
use crate::db::version::{Edit, Flushed, Frozen};
use crate::entry::Cursor;
use crate::error::Result;
use crate::ids::Seq;
use crate::levels::{Change, Levels};
use crate::memtable::MemtableCursor;
use crate::range_deletes::RangeDeletes;

/// Flushes, or else lets go of logs, or else removes files.
pub(super) fn step(parts: &Parts) -> Result<Progress> {
    let context = &parts.context;
    let version = parts.versions.current();
    // A version would keep the active memtable in memory for as long as the flush takes.
    let input = (version.frozen()).map(|frozen| (frozen.clone(), version.levels().clone()));
    drop(version);

    let metrics = &context.metrics;
    let (bytes, done) = match input {
        Some((frozen, levels)) => {
            if parts.space.is_short() {
                // A failure is in the health, and the flush may fit regardless.
                let _ = jobs::remove_unused_files(parts);
            }
            let range_deletes = levels.range_deletes_file.as_ref();
            let bytes = flush_bytes(&frozen.memtable)
                + range_deletes.map_or(0, |file| file.meta().file_bytes);
            let loan = parts.space.lend(&context.layout().dir, bytes);
            let flush = || flush(parts, frozen, &levels, loan);
            (bytes, metrics.time(&metrics.flush_ns, flush))
        }
        None if parts.retention.can_release() => {
            (0, jobs::publish(parts, Edit::new(&parts.versions)))
        }
        None => {
            context.health.note(Work::Flush, None);
            let removed = jobs::remove_unused_files(parts);
            parts.space.settle();
            return removed;
        }
    };
    jobs::conclude(parts, Work::Flush, bytes, done).inspect_err(|_| {
        // Removals need not wait for a flush that keeps failing, and may be what it needs.
        if context.health.check_not_halted().is_ok() {
            let _ = jobs::remove_unused_files(parts);
        }
    })
}

fn flush(parts: &Parts, frozen: Frozen, levels: &Levels, loan: Loan) -> Result<()> {
    let context = &parts.context;
    let _span = tracing::info_span!("flush", through = frozen.last_seq.0).entered();
    let edit = write(parts, frozen, levels, loan);
    jobs::publish(
        parts,
        edit.map_err(|error| context.health.job_failed(error))?,
    )?;
    context.env.mark("flush.done");
    Ok(())
}

fn write(parts: &Parts, frozen: Frozen, levels: &Levels, loan: Loan) -> Result<Edit> {
    let Context {
        env,
        factory,
        metrics,
        ..
    } = &*parts.context;
    let mut new_files = parts.versions.new_files();
    let snapshots = parts.versions.snapshots().list();
    let oldest_snapshot = snapshots.first().copied().unwrap_or(Seq::MAX);
    let swept = frozen.last_seq.min(oldest_snapshot);
    let range_deletes = frozen.memtable.with_range_deletes(RangeDeletes::clone);
    let range_deletes = range_deletes.unwrap_or_default();

    let mut filter = GarbageFilter::new(&snapshots, &range_deletes, levels.runs());
    let mut output = Output::new(factory, &mut new_files, 0, false, swept);
    let mut input = MemtableCursor::new(frozen.memtable.clone());
    input.seek(&[])?;
    while let Some(entry) = input.entry() {
        debug_assert!(
            entry.seq <= frozen.last_seq,
            "a frozen memtable has changed"
        );
        if filter.keeps(&entry) {
            output.add(entry)?;
        }
        input.next()?;
    }
    let mut change = Change {
        added: output.finish()?,
        ..Change::default()
    };

    if !range_deletes.is_empty() {
        env.mark("flush.range_deletes");
        let mut output = Output::new(factory, &mut new_files, 0, false, swept);
        write_range_deletes(&mut output, [&levels.range_deletes, &range_deletes])?;
        let file = output.finish()?.pop();
        change.range_deletes = file.map(|file| (range_deletes, file.segment));
    }

    let (spare, _) = factory.create_log(&mut new_files)?;
    drop(loan);
    let flushed = Some(Flushed {
        last_seq: frozen.last_seq,
        log_end: frozen.log_end,
        spare,
    });
    let sizes = change.added.iter().map(|placed| placed.meta().file_bytes);
    metrics.flushes.add(1);
    metrics.flushed_bytes.add(sizes.sum());
    Ok(Edit {
        change,
        flushed,
        new_files,
    })
}

/// All range deletes live in one file, which each flush that brings more writes anew.
fn write_range_deletes(output: &mut Output<'_>, sets: [&RangeDeletes; 2]) -> Result<()> {
    let mut all = Vec::from_iter(sets.into_iter().flat_map(RangeDeletes::iter));
    all.sort_by(|a, b| a.start.cmp(&b.start).then(b.seq.cmp(&a.seq)));
    (all.into_iter()).try_for_each(|delete| output.add(delete.entry()))
}
