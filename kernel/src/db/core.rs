//! What the handles and the background tasks of one open database share.
//!
//! Locks nest in this order: catalog, followed, publisher, state, tree. The others nest with none.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::catalog::Catalog;
use super::follower::Followed;
use super::metrics::Metrics;
use super::options::Options;
use super::queue::Queue;
use super::retention::Holds;
use super::snapshot::Snapshots;
use super::tree::Tree;
use super::upkeep::Turns;
use crate::checkpoint::Checkpoint;
use crate::env::{Condvar, Env, Mutex, RwLock};
use crate::error::{Error, IoAction, Result};
use crate::ids::{LogOffset, Seq};
use crate::layout::Layout;
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::segment::Segment;
use crate::wal::{Log, Spare};
use crate::workshop::Workshop;

pub(super) struct Core {
    pub env: Env,
    pub options: Options,
    pub workshop: Workshop,
    pub metrics: Metrics,
    pub catalog: Catalog,
    pub snapshots: Snapshots,
    pub queue: Queue,
    /// Held from drafting a checkpoint until it has taken effect.
    pub publisher: Mutex<()>,
    pub state: Mutex<State>,
    /// Notified when `state` changes, and on a halt.
    pub changed: Condvar,
    /// Notified, if any feed waits, when the durable offset moves and when it never will again.
    pub feeds_may_go_on: Condvar,
    pub waiting_feeds: AtomicU64,
    /// How far a read-only handle has read, unless its last refresh failed. Held during one.
    pub followed: Mutex<Option<Followed>>,
    /// The segments in level 0, for the leader to read without a lock.
    pub level0_segments: AtomicU64,
    tree: RwLock<Arc<Tree>>,
    /// Each commit before this offset is both durable and visible.
    durable: AtomicU64,
    halted: OnceLock<Arc<Error>>,
    closed: AtomicBool,
}

/// The files of the database as they stand, and who is working on them.
pub(super) struct State {
    pub database_id: u64,
    pub opens: u64,
    pub levels: Arc<Levels>,
    pub flushed_seq: Seq,
    pub replay_from: LogOffset,
    /// What the durable checkpoint gives as `synced_to`.
    pub published_offset: LogOffset,
    pub frozen: Option<Frozen>,
    /// The last is being written. There is a spare whenever there is no frozen memtable.
    pub logs: Vec<Log>,
    pub spare: Option<Spare>,
    pub holds: Holds,
    /// Segments that no checkpoint names, but which a reader may.
    pub retired: Vec<Arc<Segment>>,
    /// Files that nothing names.
    pub garbage: Vec<PathBuf>,
    pub turns: Turns,
}

/// A full memtable on its way into a segment.
#[derive(Clone)]
pub(super) struct Frozen {
    pub memtable: Arc<Memtable>,
    pub last_seq: Seq,
    pub log_end: LogOffset,
}

impl State {
    pub(super) fn new(checkpoint: &Checkpoint, levels: Arc<Levels>) -> State {
        State {
            database_id: checkpoint.database_id,
            opens: checkpoint.opens,
            levels,
            flushed_seq: checkpoint.flushed_seq,
            replay_from: checkpoint.replay_from,
            published_offset: checkpoint.synced_to,
            frozen: None,
            logs: checkpoint.logs.clone(),
            spare: checkpoint.spare,
            holds: Holds::new(
                checkpoint
                    .logs
                    .first()
                    .map(|log| log.start)
                    .unwrap_or_default(),
            ),
            retired: Vec::new(),
            garbage: Vec::new(),
            turns: Turns::default(),
        }
    }
}

impl Core {
    pub(super) fn new(
        options: Options,
        workshop: Workshop,
        checkpoint: &Checkpoint,
        tree: Tree,
    ) -> Core {
        let env = workshop.env.clone();
        Core {
            metrics: Metrics::new(&env, options.timing, &checkpoint.totals),
            catalog: Catalog::new(&env),
            snapshots: Snapshots::new(&env),
            queue: Queue::new(&env),
            publisher: Mutex::new(&env, "publisher", ()),
            state: Mutex::new(&env, "state", State::new(checkpoint, tree.levels.clone())),
            changed: Condvar::new(&env, "state changes"),
            feeds_may_go_on: Condvar::new(&env, "feed"),
            waiting_feeds: AtomicU64::new(0),
            followed: Mutex::new(&env, "refresh", None),
            level0_segments: AtomicU64::new(tree.levels.level(0).len() as u64),
            tree: RwLock::new(&env, "tree", Arc::new(tree)),
            durable: AtomicU64::new(checkpoint.synced_to.0),
            halted: OnceLock::new(),
            closed: AtomicBool::new(false),
            env,
            options,
            workshop,
        }
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.workshop.layout
    }

    #[inline]
    pub(super) fn tree(&self) -> Arc<Tree> {
        self.tree.read().clone()
    }

    /// Changes the tree for readers to come. The caller holds `state`.
    pub(super) fn change_tree(&self, change: impl FnOnce(&mut Tree)) {
        let mut current = self.tree.write();
        let mut next = Tree::clone(&current);
        change(&mut next);
        let old = std::mem::replace(&mut *current, Arc::new(next));
        // Freeing a memtable takes a while, and readers need not wait for it.
        drop(current);
        drop(old);
    }

    pub(super) fn durable(&self) -> LogOffset {
        LogOffset(self.durable.load(Ordering::SeqCst))
    }

    pub(super) fn set_durable(&self, offset: LogOffset) {
        self.durable.store(offset.0, Ordering::SeqCst);
        self.wake_feeds();
    }

    pub(super) fn set_closed(&self) {
        self.closed.store(true, Ordering::SeqCst);
        self.wake_feeds();
    }

    #[inline]
    pub(super) fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn check_not_halted(&self) -> Result<()> {
        match self.halted.get() {
            Some(cause) => Err(Error::Halted {
                cause: cause.clone(),
            }),
            None => Ok(()),
        }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        if self.options.read_only {
            return Err(Error::ReadOnly);
        }
        self.check_not_halted()
    }

    /// Takes note of a failure on the way to the disk, and passes it on.
    ///
    /// After a failed write or sync nobody knows what the disk holds, and a second try could
    /// succeed without the first one's bytes. After damage, trying again cannot help. Both turn
    /// the database read-only. Any other failure has changed nothing, and may be tried again.
    pub(super) fn failed(&self, error: Error) -> Error {
        let halts = match &error {
            Error::Io { action, .. } => {
                matches!(action, IoAction::Write | IoAction::Sync | IoAction::Rename)
            }
            Error::Corruption { .. } | Error::NewerFormat { .. } => true,
            _ => false,
        };
        if halts {
            self.halt(error.clone());
        }
        error
    }

    /// Turns the database read-only, unless it is already. The caller does not hold `state`.
    pub(super) fn halt(&self, cause: Error) {
        let cause = Arc::new(cause);
        if self.halted.set(cause.clone()).is_ok() {
            self.env.mark("db.halted");
            tracing::error!(%cause, "the database is read-only until it is reopened");
            let _state = self.state.lock();
            self.changed.notify_all();
            self.feeds_may_go_on.notify_all();
        }
    }

    /// What to tell a reader of `error`. A missing file is no damage once the handle is closed,
    /// or if it is read-only and the writer has moved on.
    #[cold]
    pub(super) fn explain(&self, error: Error) -> Error {
        if let Err(closed) = self.check_open() {
            return closed;
        }
        match &error {
            Error::Corruption { path, .. } if self.options.read_only => {
                match Checkpoint::read(&self.env, &self.layout().dir) {
                    Ok(now) if now.files(self.layout()).contains(path) => error,
                    Ok(_) => {
                        self.env.mark("follower.stale");
                        Error::Stale { path: path.clone() }
                    }
                    Err(other) => other,
                }
            }
            _ => error,
        }
    }
}
