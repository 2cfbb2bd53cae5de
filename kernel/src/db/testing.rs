//! The parts of a database in memory, with no task running. A test makes each step itself.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::background::Scheduler;
use super::commit::{
    Catalog, CommitQueue, CursorHolds, CursorMove, KeyspaceInfo, Leader, Receipt, Request,
};
use super::context::Context;
use super::feed::Retention;
use super::keys::Prefix;
use super::options::Options;
use super::read::Reader;
use super::recovery::{self, RecoveryReport};
use super::space::Space;
use super::version::VersionSet;
use crate::env::Env;
use crate::error::Result;
use crate::ids::LogOffset;

pub(super) const DIR: &str = "/db";

pub(super) struct Rig {
    pub context: Arc<Context>,
    pub versions: Arc<VersionSet>,
    pub reader: Reader,
    pub retention: Arc<Retention>,
    pub space: Arc<Space>,
    pub scheduler: Arc<Scheduler>,
    pub queue: Arc<CommitQueue>,
    pub catalog: Catalog,
    pub cursors: Arc<CountedHolds>,
    pub report: RecoveryReport,
}

/// Admits every move of a cursor, and counts how often the moves were said to be durable.
#[derive(Default)]
pub(super) struct CountedHolds {
    pub settled: AtomicU64,
}

impl CursorHolds for CountedHolds {
    fn admit(&self, _: &[CursorMove], _: LogOffset) -> Result<()> {
        Ok(())
    }

    fn confirm(&self) {}

    fn revert(&self) {}

    fn settle(&self) {
        self.settled.fetch_add(1, Relaxed);
    }
}

impl Rig {
    pub(super) fn new() -> Rig {
        Rig::open(&Env::memory(), Options::default())
    }

    /// Dropping a rig closes nothing, so the next open recovers as after a crash of the process.
    pub(super) fn open(env: &Env, options: Options) -> Rig {
        let options = Options {
            write_ahead_bytes: 0,
            ..options
        };
        let (opened, found) = recovery::open_writable(env.clone(), DIR.into(), options).unwrap();
        let context = opened.context;
        let has_work = context.health.signal("work");
        let versions = VersionSet::new(&context, opened.version, &has_work);
        let retention = Retention::new(&context, &versions, &has_work);
        let space = Space::new(&context, &versions, &has_work);
        let scheduler = Scheduler::new(&context, &versions, &retention, &space, &has_work);
        let cursors = Arc::new(CountedHolds::default());
        let log = (found.log, opened.report.replayed_commits);
        let leader = Leader::new(
            &context,
            &versions,
            &space,
            log,
            scheduler.clone(),
            cursors.clone(),
        );
        let reader = Reader::new(&context, &versions);
        Rig {
            queue: CommitQueue::new(&context, leader),
            catalog: Catalog::new(&context, &reader),
            report: opened.report,
            context,
            versions,
            reader,
            retention,
            space,
            scheduler,
            cursors,
        }
    }

    /// A synced commit to the default keyspace, with the writes that `fill` adds.
    pub(super) fn request(
        &self,
        fill: impl FnOnce(&mut Request, &Arc<KeyspaceInfo>) -> Result<()>,
    ) -> Request {
        let mut request = Request::default();
        fill(&mut request, self.catalog.default_keyspace()).unwrap();
        request
    }

    pub(super) fn putting(&self, key: &str, value: &str) -> Request {
        self.request(|request, keyspace| request.put(keyspace, key.as_bytes(), value.as_bytes()))
    }

    pub(super) fn put(&self, key: &str, value: &str) -> Receipt {
        self.queue.commit(self.putting(key, value)).unwrap()
    }

    pub(super) fn get(&self, key: &str) -> Option<String> {
        let value = self.reader.get(Prefix::DEFAULT, key.as_bytes()).unwrap();
        value.map(|value| text(&value))
    }

    pub(super) fn flush(&self) {
        let last = self.queue.freeze().unwrap();
        self.scheduler.flush_through(last).unwrap();
    }

    pub(super) fn compact(&self) {
        let flushed = self.versions.current().flushed_seq();
        self.scheduler.compact_through(flushed).unwrap();
    }

    /// The files of the current version's segments.
    pub(super) fn segments(&self) -> Vec<PathBuf> {
        let version = self.versions.current();
        let files = version.levels().files();
        files.map(|segment| segment.path().to_owned()).collect()
    }

    pub(super) fn exists(&self, path: &Path) -> bool {
        crate::env::fs::read(&self.context.env, path).is_ok()
    }
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}
