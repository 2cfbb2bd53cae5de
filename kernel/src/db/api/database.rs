//! Puts the parts of an open database together, and closes them again.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use crate::db::admin::Source;
use crate::db::background::{Scheduler, Tasks};
use crate::db::commit::{Catalog, CommitQueue, CursorHolds, CursorMove, Leader};
use crate::db::context::Context;
use crate::db::feed::Retention;
use crate::db::options::Options;
use crate::db::read::Reader;
use crate::db::recovery::{self, Follower, Opened, RecoveryReport, Writable};
use crate::db::space::Space;
use crate::db::version::VersionSet;
use crate::env::{Env, FileLock, Mutex};
use crate::error::{Error, Result};
use crate::ids::LogOffset;

/// What the handles of one database share. Dropping it closes the database.
pub(super) struct Database {
    pub context: Arc<Context>,
    pub versions: Arc<VersionSet>,
    pub reader: Reader,
    pub catalog: Catalog,
    pub retention: Arc<Retention>,
    pub report: RecoveryReport,
    /// The names that a [`Reservation`](super::Reservation) holds.
    pub reserved: Mutex<BTreeSet<String>>,
    role: Role,
}

enum Role {
    Writer(Writer),
    ReadOnly(Box<Follower>),
}

pub(super) struct Writer {
    pub queue: Arc<CommitQueue>,
    pub scheduler: Arc<Scheduler>,
    /// Held for the length of a close, so that a second one returns no sooner than the first.
    running: Mutex<Option<Running>>,
}

struct Running {
    tasks: Tasks,
    locks: Vec<Box<dyn FileLock>>,
}

impl Database {
    pub(super) fn open(env: Env, dir: PathBuf, options: Options) -> Result<Database> {
        let (opened, found) = if options.read_only {
            let (opened, follower) = recovery::open_read_only(env, dir, options)?;
            (opened, Found::ReadOnly(Box::new(follower)))
        } else {
            let (opened, writable) = recovery::open_writable(env, dir, options)?;
            (opened, Found::Writable(Box::new(writable)))
        };
        let Opened {
            context,
            version,
            report,
        } = opened;
        let has_work = context.health.signal("background work");
        let versions = VersionSet::new(&context, version, &has_work);
        let retention = Retention::new(&context, &versions, &has_work);
        let role = match found {
            Found::ReadOnly(follower) => Role::ReadOnly(follower),
            Found::Writable(found) => {
                retention.hold_for_cursors(found.cursors);
                versions.obsolete_files().add(found.strays, []);
                let space = Space::new(&context, &versions, &has_work);
                let scheduler = Scheduler::new(&context, &versions, &retention, &space, &has_work);
                let log = (found.log, report.replayed_commits);
                let (upkeep, cursors) = (scheduler.clone(), retention.clone());
                let leader = Leader::new(&context, &versions, &space, log, upkeep, cursors);
                let queue = CommitQueue::new(&context, leader);
                let running = Running {
                    tasks: Tasks::start(&context, &scheduler, &queue)?,
                    locks: found.locks,
                };
                Role::Writer(Writer {
                    queue,
                    scheduler,
                    running: Mutex::new(&context.env, "close", Some(running)),
                })
            }
        };
        let reader = Reader::new(&context, &versions);
        Ok(Database {
            catalog: Catalog::new(&context, &reader),
            reserved: Mutex::new(&context.env, "reserved", BTreeSet::new()),
            context,
            versions,
            reader,
            retention,
            report,
            role,
        })
    }

    /// The parts that change the database, or the error that says why there are none.
    #[inline]
    pub(super) fn writer(&self) -> Result<&Writer> {
        match &self.role {
            Role::Writer(writer) => Ok(writer),
            Role::ReadOnly(_) => self.context.health.check_open().and(Err(Error::ReadOnly)),
        }
    }

    /// None on a read-only handle.
    pub(super) fn queue(&self) -> Option<&CommitQueue> {
        self.writer().ok().map(|writer| &*writer.queue)
    }

    pub(super) fn as_source(&self) -> Source<'_> {
        Source {
            context: &self.context,
            versions: &self.versions,
            reader: &self.reader,
            retention: &self.retention,
            queue: self.queue(),
        }
    }

    pub(super) fn refresh(&self) -> Result<()> {
        self.context.health.check_open()?;
        match &self.role {
            Role::Writer(_) => Ok(()),
            Role::ReadOnly(follower) => follower.refresh(&self.versions),
        }
    }

    pub(super) fn close(&self) -> Result<()> {
        let Role::Writer(writer) = &self.role else {
            self.context.health.close();
            return Ok(());
        };
        let mut running = writer.running.lock();
        let Some(Running { tasks, locks }) = running.take() else {
            return Ok(());
        };
        let _span = tracing::info_span!("close").entered();
        let result = tasks.stop();
        drop(locks);
        result
    }
}

/// What an open of one kind has, and one of the other kind has not.
enum Found {
    Writable(Box<Writable>),
    ReadOnly(Box<Follower>),
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::warn!(%error, "the database did not close cleanly");
        }
    }
}

impl CursorHolds for Retention {
    fn admit(&self, moves: &[CursorMove], log_end: LogOffset) -> Result<()> {
        self.admit_cursor_moves(moves, log_end)
    }

    fn confirm(&self) {
        self.confirm_cursor_moves();
    }

    fn revert(&self) {
        self.revert_cursor_moves();
    }

    fn settle(&self) {
        self.settle_cursor_moves();
    }
}
