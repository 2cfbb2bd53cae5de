//! The change feed: the log, read back as far as it is durable, and kept for those who read it.
//!
//! Invariant: a log is let go of only if recovery does not need it, and no feed or cursor within
//! the cap does. An offset that has once been refused is refused from then on.

mod change;
pub(crate) mod cursors;
mod retention;
mod subscription;
#[cfg(test)]
mod tests;

pub use change::{Change, FeedCommit, KeyspaceId};
pub(crate) use retention::{Hold, Retention};
pub(crate) use subscription::Subscription;
