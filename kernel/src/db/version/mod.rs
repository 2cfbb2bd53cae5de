//! The live memtables, segments and logs. This is the only place that knows which they are.
//!
//! Invariant: a [`Version`] never changes. A new one is installed whole, and only after the
//! checkpoint that names its segments is durable. A file stays while any version has it.

mod obsolete;
mod position;
mod set;
mod snapshots;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use set::{Edit, Flushed, VersionSet};
pub(crate) use snapshots::SnapshotPin;

use self::position::CommitEnds;
use crate::checkpoint::Checkpoint;
use crate::ids::{LogOffset, Seq};
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::wal::{Log, Spare};

/// All that the database consists of, at one moment.
///
/// A reader takes the version first and its sequence number second. The version then holds every
/// entry that the reader needs.
#[derive(Clone)]
pub(crate) struct Version {
    active: Arc<Memtable>,
    frozen: Option<Frozen>,
    levels: Arc<Levels>,
    visible: VisibleSeq,
    /// The segments hold every commit up to this one.
    flushed_seq: Seq,
    /// Oldest first. The last is being written.
    logs: Vec<Log>,
    /// The next log. A writer has one whenever it has no frozen memtable.
    spare: Option<Spare>,
    /// Where the first commit that is in no segment starts.
    replay_from: LogOffset,
    /// How far the durable checkpoint says that the log is synced.
    published_offset: LogOffset,
    database_id: u64,
    opens: u64,
}

/// A full memtable on its way into a segment.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub memtable: Arc<Memtable>,
    pub last_seq: Seq,
    pub log_end: LogOffset,
}

/// The last commit that readers may see. The active memtable may hold part of a later one.
#[derive(Clone)]
pub(crate) struct VisibleSeq(Arc<(AtomicU64, CommitEnds)>);

impl VisibleSeq {
    #[inline]
    fn get(&self) -> Seq {
        Seq(self.0.0.load(Ordering::Acquire))
    }

    /// Shows every commit up to `seq`, in each version. They must be whole in the memtable,
    /// and the log must end at `end` with them.
    #[inline]
    pub(crate) fn advance(&self, seq: Seq, end: LogOffset) {
        assert!(seq >= self.get(), "a visible commit is hidden again");
        self.0.1.prepare(self.get(), seq, end);
        self.0.0.store(seq.0, Ordering::Release);
    }
}

impl Version {
    /// What `checkpoint` names, with the commits after it, up to `visible`, in `active`.
    pub(crate) fn new(
        checkpoint: &Checkpoint,
        levels: Arc<Levels>,
        active: Arc<Memtable>,
        visible: Seq,
    ) -> Version {
        assert!(visible >= checkpoint.flushed_seq);
        let ends = CommitEnds::new(visible, checkpoint.synced_to);
        Version {
            active,
            frozen: None,
            levels,
            visible: VisibleSeq(Arc::new((AtomicU64::new(visible.0), ends))),
            flushed_seq: checkpoint.flushed_seq,
            logs: checkpoint.logs.clone(),
            spare: checkpoint.spare,
            replay_from: checkpoint.replay_from,
            published_offset: checkpoint.synced_to,
            database_id: checkpoint.database_id,
            opens: checkpoint.opens,
        }
    }

    #[inline]
    pub(crate) fn visible(&self) -> Seq {
        self.visible.get()
    }

    /// The counter behind [`visible`](Self::visible), which this version's successors share.
    pub(crate) fn visible_counter(&self) -> VisibleSeq {
        self.visible.clone()
    }

    pub(crate) fn active(&self) -> &Arc<Memtable> {
        &self.active
    }

    pub(crate) fn frozen(&self) -> Option<&Frozen> {
        self.frozen.as_ref()
    }

    /// Newest first.
    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        let frozen = self.frozen.as_ref().map(|frozen| &frozen.memtable);
        std::iter::once(&self.active).chain(frozen)
    }

    #[inline]
    pub(crate) fn levels(&self) -> &Arc<Levels> {
        &self.levels
    }

    pub(crate) fn flushed_seq(&self) -> Seq {
        self.flushed_seq
    }

    pub(crate) fn logs(&self) -> &[Log] {
        &self.logs
    }

    /// Where the oldest log starts.
    pub(crate) fn log_start(&self) -> LogOffset {
        self.logs.first().map(|log| log.start).unwrap_or_default()
    }

    pub(crate) fn spare(&self) -> Option<Spare> {
        self.spare
    }

    pub(crate) fn replay_from(&self) -> LogOffset {
        self.replay_from
    }

    pub(crate) fn database_id(&self) -> u64 {
        self.database_id
    }
}
