//! Turns a directory into a version: creation and recovery for a writer, and reading for a
//! read-only handle. It returns what it found, and starts no task.
//!
//! Invariant: it changes no file that it finds but for the reserves, so it can be cut short at any point.

pub(crate) mod claim;
pub(crate) mod directory;
mod follower;
mod open;
mod replay;
mod report;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use follower::{Follower, open as open_read_only};
pub(crate) use open::{Writable, open as open_writable};
pub use report::{RecoveryReport, TornTail};

use super::context::Context;
use super::version::Version;

/// What an open of either kind has found.
pub(crate) struct Opened {
    pub context: Arc<Context>,
    pub version: Version,
    pub report: RecoveryReport,
}
