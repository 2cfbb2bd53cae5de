//! Files that the durable checkpoint no longer names, on their way to being removed.

use std::path::PathBuf;
use std::sync::Arc;

use crate::db::context::Context;
use crate::db::health::Work;
use crate::db::signal::Signal;
use crate::env::Mutex;
use crate::error::Result;
use crate::file;
use crate::segment::Segment;

pub(crate) struct ObsoleteFiles {
    context: Arc<Context>,
    waiting: Mutex<Waiting>,
    /// Held during removals, so that whoever asks for them finds the room given back.
    removal: Mutex<()>,
    /// Raised when a removal has to be tried again.
    has_work: Arc<Signal>,
}

#[derive(Default)]
struct Waiting {
    /// Files that nothing reads.
    paths: Vec<PathBuf>,
    /// Segments that a reader's version may still have.
    segments: Vec<Arc<Segment>>,
    /// Spare logs that were never used, and that a check of the files may still look for.
    spares: Vec<PathBuf>,
}

impl ObsoleteFiles {
    pub(super) fn new(context: &Arc<Context>, has_work: &Arc<Signal>) -> ObsoleteFiles {
        ObsoleteFiles {
            context: context.clone(),
            waiting: Mutex::new(&context.env, "obsolete files", Waiting::default()),
            removal: Mutex::new(&context.env, "removal", ()),
            has_work: has_work.clone(),
        }
    }

    pub(crate) fn add(
        &self,
        paths: impl IntoIterator<Item = PathBuf>,
        segments: impl IntoIterator<Item = Arc<Segment>>,
    ) {
        let mut waiting = self.waiting.lock();
        waiting.paths.extend(paths);
        waiting.segments.extend(segments);
    }

    pub(super) fn add_spare(&self, path: PathBuf) {
        self.waiting.lock().spares.push(path);
    }

    /// Has the removal of `path` tried again.
    pub(super) fn retry(&self, path: PathBuf) {
        self.add([path], []);
        self.has_work.raise();
    }

    /// The size of the segments that wait.
    pub(crate) fn segment_bytes(&self) -> u64 {
        let waiting = self.waiting.lock();
        (waiting
            .segments
            .iter()
            .map(|segment| segment.meta().file_bytes))
        .sum()
    }

    /// Removes those that no reader has, and the spare logs if `with_spares`. Returns whether any
    /// other is kept.
    pub(crate) fn remove_unused(&self, with_spares: bool) -> Result<bool> {
        let _removal = self.removal.lock();
        let mut waiting = self.waiting.lock();
        // Once the database is closed, no handle reads any more.
        let is_closed = self.context.health.check_open().is_err();
        let is_unused = |segment: &mut Arc<Segment>| is_closed || Arc::strong_count(segment) == 1;
        let unused = Vec::from_iter(waiting.segments.extract_if(.., is_unused));
        let mut paths = std::mem::take(&mut waiting.paths);
        if with_spares {
            paths.append(&mut waiting.spares);
        }
        let is_any_kept = !waiting.segments.is_empty() || !waiting.spares.is_empty();
        drop(waiting);
        paths.extend(unused.into_iter().map(|segment| segment.path().to_owned()));

        let mut outcome = Ok(is_any_kept);
        for path in paths {
            if let Err(error) = file::remove(&self.context.factory.env, &path) {
                self.retry(path);
                outcome = Err(error);
            }
        }
        if is_any_kept {
            self.context.env.mark("files.kept_for_reader");
        }
        (self.context.health).note(Work::Removal, outcome.as_ref().err());
        outcome
    }
}
