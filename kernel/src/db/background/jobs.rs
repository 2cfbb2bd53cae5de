//! What flushes and compactions have in common: the parts that they work on, and how they end.

use std::sync::Arc;

use crate::db::context::Context;
use crate::db::feed::Retention;
use crate::db::health::Work;
use crate::db::space::Space;
use crate::db::version::{Edit, VersionSet};
use crate::error::Result;

/// How one step of background work went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Worked,
    /// Nothing to do until something changes.
    Done,
    /// Nothing to do while readers hold what they do, and they do not say when they let go.
    HeldBack,
}

/// The parts that a job works on.
pub(super) struct Parts {
    pub context: Arc<Context>,
    pub versions: Arc<VersionSet>,
    pub retention: Arc<Retention>,
    pub space: Arc<Space>,
}

/// Writes a checkpoint with `edit` in it, and without the logs that nobody then needs.
pub(super) fn publish(parts: &Parts, edit: Edit) -> Result<()> {
    let publisher = parts.versions.publisher();
    parts.context.health.check_not_halted()?;
    let replay_from = match edit.flushed {
        Some(flushed) => flushed.log_end,
        None => parts.versions.current().replay_from(),
    };
    let _loan = parts.space.lend_for_checkpoint();
    let needless_logs = parts.retention.release(replay_from);
    publisher.publish(edit, needless_logs)
}

pub(super) fn remove_unused_files(parts: &Parts) -> Result<Progress> {
    let with_spares = !parts.retention.is_pinned();
    Ok(
        match parts.versions.obsolete_files().remove_unused(with_spares)? {
            true => Progress::HeldBack,
            false => Progress::Done,
        },
    )
}

/// Takes note of how a job went that meant to write `bytes`, and passes its failure on. If that
/// calls for a halt, the job has halted already, and a resume may even have ended the halt.
pub(super) fn conclude(
    parts: &Parts,
    work: Work,
    bytes: u64,
    done: Result<()>,
) -> Result<Progress> {
    let health = &parts.context.health;
    if let Some(error) = done
        .as_ref()
        .err()
        .filter(|error| error.is_write_without_room())
    {
        parts.context.env.mark("space.job_found_no_room");
        parts.space.note_failure(error, bytes);
    }
    health.note(work, done.as_ref().err());
    done.map(|()| Progress::Worked)
}
