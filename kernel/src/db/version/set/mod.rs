//! The current version, and each way in which another takes its place.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::obsolete::ObsoleteFiles;
use super::snapshots::Snapshots;
use super::{Frozen, Version};
use crate::db::context::Context;
use crate::db::signal::Signal;
use crate::env::{Mutex, RwLock};
use crate::ids::{LogOffset, Seq};
use crate::memtable::Memtable;
use crate::wal::Log;

mod publish;

pub(crate) use publish::{Edit, Flushed};

pub(crate) struct VersionSet {
    context: Arc<Context>,
    current: RwLock<Arc<Version>>,
    /// Held from drafting a checkpoint until it has taken effect. It guards the new files of
    /// checkpoints that failed, which may be named on disk until another is durable.
    publisher: Mutex<Vec<PathBuf>>,
    snapshots: Snapshots,
    obsolete: ObsoleteFiles,
    /// The segments in level 0, for each commit to read without a lock.
    level0_segments: AtomicU64,
    /// Each commit before this offset is both durable and visible.
    durable: AtomicU64,
    durable_moved: Arc<Signal>,
    changed: Arc<Signal>,
}

impl VersionSet {
    /// `changed` is raised whenever a new version may give the background tasks work.
    pub(crate) fn new(
        context: &Arc<Context>,
        version: Version,
        changed: &Arc<Signal>,
    ) -> Arc<VersionSet> {
        let env = &context.env;
        Arc::new(VersionSet {
            context: context.clone(),
            publisher: Mutex::new(env, "publisher", Vec::new()),
            snapshots: Snapshots::new(env),
            obsolete: ObsoleteFiles::new(context, changed),
            level0_segments: AtomicU64::new(version.levels.level(0).len() as u64),
            durable: AtomicU64::new(version.published_offset.0),
            durable_moved: context.health.signal("feed"),
            changed: changed.clone(),
            current: RwLock::new(env, "version", Arc::new(version)),
        })
    }

    /// Whoever keeps it keeps its memtables in memory, and its segments on disk.
    #[inline]
    pub(crate) fn current(&self) -> Arc<Version> {
        self.current.read().clone()
    }

    pub(crate) fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    pub(crate) fn obsolete_files(&self) -> &ObsoleteFiles {
        &self.obsolete
    }

    #[inline]
    pub(crate) fn level0_segments(&self) -> u64 {
        self.level0_segments.load(SeqCst)
    }

    /// Read this before the version, whose logs then reach at least this far.
    #[inline]
    pub(crate) fn durable(&self) -> LogOffset {
        LogOffset(self.durable.load(SeqCst))
    }

    /// Raised when the durable offset moves, and when it never will again.
    pub(crate) fn durable_moved(&self) -> &Signal {
        &self.durable_moved
    }

    pub(crate) fn advance_durable(&self, offset: LogOffset) {
        let before = self.durable.swap(offset.0, SeqCst);
        assert!(before <= offset.0, "the durable end of the log moves back");
        self.durable_moved.raise();
    }

    /// Whether the durable checkpoint vouches for all of the log that is durable.
    pub(crate) fn is_published(&self) -> bool {
        self.durable() <= self.current().published_offset
    }

    /// Freezes the active memtable, whose last commit is `last_seq`. Later commits go to `fresh`
    /// and to `log`, which the spare has become.
    pub(crate) fn freeze(&self, last_seq: Seq, fresh: Arc<Memtable>, log: Log) {
        assert_eq!(
            self.durable(),
            log.start,
            "a log starts before the last is synced"
        );
        self.install(|version| {
            assert!(version.frozen.is_none(), "two memtables are frozen");
            assert_eq!(version.visible(), last_seq);
            let spare = version.spare.take().map(|spare| spare.id);
            assert_eq!(spare, Some(log.id), "no checkpoint lists the new log");
            version.logs.push(log);
            version.frozen = Some(Frozen {
                memtable: std::mem::replace(&mut version.active, fresh),
                last_seq,
                log_end: log.start,
            });
        });
    }

    /// Installs what a read-only handle has read from the disk.
    pub(crate) fn replace(&self, version: Version) {
        let vouched = version.published_offset;
        self.install(|current| *current = version);
        self.durable.store(vouched.0, SeqCst);
    }

    fn install(&self, change: impl FnOnce(&mut Version)) {
        let mut current = self.current.write();
        let mut next = Version::clone(&current);
        change(&mut next);
        let level0_segments = next.levels.level(0).len() as u64;
        self.level0_segments.store(level0_segments, SeqCst);
        let old = std::mem::replace(&mut *current, Arc::new(next));
        // Freeing a memtable takes a while, and readers need not wait for it.
        drop(current);
        drop(old);
        self.changed.raise();
    }
}
