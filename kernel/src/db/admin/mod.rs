//! Backup, verify, repair and statistics: work on the database as a whole.
//!
//! Invariant: none of it changes a file of an open database, or can halt one.

mod backup;
#[cfg(feature = "metrics")]
mod publisher;
mod repair;
mod stats;
#[cfg(test)]
mod tests;
mod verify;

use std::sync::Arc;

pub(crate) use backup::backup;
pub use backup::{
    BackupCheck, BackupDamage, BackupInfo, BackupListing, BackupOptions, BackupReport, Backups,
    PruneReport,
};
#[cfg(feature = "metrics")]
pub use publisher::MetricsPublisher;
pub(crate) use repair::repair;
pub use repair::{LostCommits, LostKeys, RepairReport};
pub(crate) use stats::stats;
pub use stats::{
    CacheStats, KeyspaceStats, Latencies, LevelStats, SnapshotStats, Stats, Times, Totals,
};
pub use verify::{Damage, VerifyReport};
pub(crate) use verify::{verify, verify_directory};

use super::commit::CommitQueue;
use super::context::Context;
use super::feed::{Hold, Retention};
use super::read::Reader;
use super::version::VersionSet;
use crate::checkpoint::Checkpoint;
use crate::error::Result;
use crate::levels::Levels;

/// The parts of an open database that this work looks at.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub context: &'a Context,
    pub versions: &'a VersionSet,
    pub reader: &'a Reader,
    pub retention: &'a Arc<Retention>,
    /// None on a read-only handle.
    pub queue: Option<&'a CommitQueue>,
}

/// The files of one committed state, none of which goes while this lives.
struct Pinned {
    /// Names the files. Its last log is durable up to `synced_to`, and may be growing.
    checkpoint: Checkpoint,
    _segments: Arc<Levels>,
    _logs: Hold,
}

impl Pinned {
    fn new(source: Source<'_>) -> Result<Pinned> {
        source.context.health.check_open()?;
        // A checkpoint on its way to the disk has chosen the logs to let go of already.
        let publisher = source.versions.publisher();
        let _logs = source.retention.pin();
        let (checkpoint, _segments) = publisher.describe();
        Ok(Pinned {
            checkpoint,
            _segments,
            _logs,
        })
    }
}
