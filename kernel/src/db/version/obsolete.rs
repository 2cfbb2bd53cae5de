//! Files that the durable checkpoint no longer names, on their way to being removed.

use std::path::PathBuf;
use std::sync::Arc;

use crate::db::context::Context;
use crate::db::signal::Signal;
use crate::env::Mutex;
use crate::error::Result;
use crate::file;
use crate::segment::Segment;

pub(crate) struct ObsoleteFiles {
    context: Arc<Context>,
    waiting: Mutex<Waiting>,
    /// Raised when a removal has to be tried again.
    has_work: Arc<Signal>,
}

#[derive(Default)]
struct Waiting {
    /// Files that nothing reads.
    paths: Vec<PathBuf>,
    /// Segments that a reader's version may still have.
    segments: Vec<Arc<Segment>>,
}

impl ObsoleteFiles {
    pub(super) fn new(context: &Arc<Context>, has_work: &Arc<Signal>) -> ObsoleteFiles {
        ObsoleteFiles {
            context: context.clone(),
            waiting: Mutex::new(&context.env, "obsolete files", Waiting::default()),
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

    /// Removes those that no reader has. Returns whether a reader keeps any other.
    pub(crate) fn remove_unused(&self) -> Result<bool> {
        let mut waiting = self.waiting.lock();
        // Once the database is closed, no handle reads any more.
        let is_closed = self.context.health.check_open().is_err();
        let is_unused = |segment: &mut Arc<Segment>| is_closed || Arc::strong_count(segment) == 1;
        let unused = Vec::from_iter(waiting.segments.extract_if(.., is_unused));
        let mut paths = std::mem::take(&mut waiting.paths);
        let is_any_kept = !waiting.segments.is_empty();
        drop(waiting);
        paths.extend(unused.into_iter().map(|segment| segment.path().to_owned()));

        let mut outcome = Ok(is_any_kept);
        for path in paths {
            if let Err(error) = file::remove(&self.context.env, &path) {
                self.add([path], []);
                self.has_work.raise();
                outcome = Err(error);
            }
        }
        if is_any_kept {
            self.context.env.mark("files.kept_for_reader");
        }
        outcome
    }
}
