//! The way of a commit: into the queue, and then with its group through the one leader, which
//! checks it, logs it and applies it to the active memtable.
//!
//! Invariant: a commit becomes visible whole, in order, and not before it is as durable as it
//! asked to be. After a failed write or sync, nothing more is written to that log.

mod catalog;
mod conflict;
mod leader;
mod policy;
mod queue;
mod receipt;
mod request;
#[cfg(test)]
mod tests;
mod ticket;
mod turns;

pub(crate) use catalog::Catalog;
pub(crate) use conflict::Reads;
pub(crate) use leader::Leader;
pub(crate) use queue::{CommitQueue, Pause};
pub use receipt::{Durability, Receipt};
pub(crate) use request::{KeyspaceInfo, Request};
pub use ticket::Ticket;

use std::time::Duration;

use crate::error::Result;
use crate::ids::LogOffset;

/// Makes room for commits, by flushes and compactions. A wait fails if that work does.
pub(crate) trait Upkeep: Send + Sync {
    /// Returns once no memtable is frozen.
    fn wait_for_flush(&self) -> Result<()>;

    /// Returns once level 0 has fewer than `limit` segments.
    fn wait_for_level0(&self, limit: u64) -> Result<()>;

    /// Sees one job through that may free room, or waits until `deadline` for the one under way.
    /// Returns false if none ended.
    fn reclaim(&self, deadline: Option<Duration>) -> Result<bool>;

    /// Says whether commits have stopped for a while.
    fn set_idle(&self, idle: bool);
}

/// A cursor's name, and its new offset or `None` where it is removed.
pub(crate) type CursorMove = (String, Option<LogOffset>);

/// Keeps the log that named cursors need.
pub(crate) trait CursorHolds: Send + Sync {
    /// Takes the moves of a commit that is about to be logged at `log_end`, or refuses them all.
    fn admit(&self, moves: &[CursorMove], log_end: LogOffset) -> Result<()>;

    /// Says that the commits of the moves which it has taken are logged.
    fn confirm(&self);

    /// Says that the commits of the moves which are not confirmed are gone for good.
    fn revert(&self);

    /// Says that every confirmed move is durable.
    fn settle(&self);
}
