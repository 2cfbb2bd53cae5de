//! Where in the log the visible commits end.
//!
//! Invariant: every commit up to the visible one lies before that offset, and every later one
//! after it. The one writer never waits for a reader, and a reader tries again only if the writer
//! has moved on.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::Version;
use crate::checkpoint::Checkpoint;
use crate::ids::{LogOffset, Seq};

/// The ends of two commits: the visible one, and the one before or after it.
pub(super) struct CommitEnds {
    offsets: [AtomicU64; 2],
    /// The commit that the first offset belongs to.
    first_seq: AtomicU64,
}

impl CommitEnds {
    pub(super) fn new(visible: Seq, end: LogOffset) -> CommitEnds {
        CommitEnds {
            offsets: [end.0, end.0].map(AtomicU64::new),
            first_seq: AtomicU64::new(visible.0),
        }
    }

    /// Notes the end of `next` before it becomes visible, and leaves that of `visible` alone.
    #[inline]
    pub(super) fn prepare(&self, visible: Seq, next: Seq, end: LogOffset) {
        if next == visible {
            return;
        }
        if self.first_seq.load(Acquire) == visible.0 {
            self.offsets[1].store(end.0, Release);
        } else {
            self.offsets[0].store(end.0, Release);
            self.first_seq.store(next.0, Release);
        }
    }

    /// Right only if `visible` is still the visible commit afterwards.
    fn of(&self, visible: Seq) -> LogOffset {
        let index = usize::from(self.first_seq.load(Acquire) != visible.0);
        LogOffset(self.offsets[index].load(Acquire))
    }
}

impl Version {
    /// The last visible commit, and an offset between it and the next.
    pub(crate) fn position(&self) -> (Seq, LogOffset) {
        // Vouchers and padding may follow the commit, in a log that has since been let go of.
        let last_start = self.logs.last().map(|log| log.start).unwrap_or_default();
        loop {
            let seq = self.visible();
            let end = self.visible.0.1.of(seq);
            if self.visible() == seq {
                return (seq, end.max(last_start));
            }
        }
    }

    /// For a version that nobody shares yet, whose last commit may end past the synced offset.
    pub(crate) fn with_commits_up_to(self, end: LogOffset) -> Version {
        let first = &self.visible.0.1.offsets[0];
        first.fetch_max(end.0, Release);
        self
    }

    /// Whether the log was known to be synced up to `offset` when this version was read.
    pub(crate) fn vouches_for(&self, offset: LogOffset) -> bool {
        offset <= self.published_offset
    }

    /// Whether it vouches for more of the log than `checkpoint`, with no recovery between the two.
    pub(crate) fn reaches_past(&self, checkpoint: &Checkpoint) -> bool {
        self.opens == checkpoint.opens && self.published_offset > checkpoint.synced_to
    }

    /// Whether no recovery came between the two, so that an offset means the same in both.
    pub(crate) fn has_same_writer(&self, other: &Version) -> bool {
        self.opens == other.opens
    }
}
