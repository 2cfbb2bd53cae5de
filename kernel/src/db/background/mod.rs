//! Flushes and compactions, those that a caller asks for too, and the writer's three tasks.
//!
//! Invariant: one flush and one compaction run at a time, and none once `close` has returned.

mod compaction;
mod demand;
mod flush;
mod jobs;
mod scheduler;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use scheduler::Scheduler;

use super::commit::CommitQueue;
use super::context::Context;
use crate::env::Task;
use crate::error::{Error, IoAction, Result};
use scheduler::JobKind;

/// The tasks of a writer. They run until [`stop`](Tasks::stop).
pub(crate) struct Tasks {
    context: Arc<Context>,
    scheduler: Arc<Scheduler>,
    queue: Arc<CommitQueue>,
    running: Vec<Task>,
}

impl Tasks {
    pub(crate) fn start(
        context: &Arc<Context>,
        scheduler: &Arc<Scheduler>,
        queue: &Arc<CommitQueue>,
    ) -> Result<Tasks> {
        let mut tasks = Tasks {
            context: context.clone(),
            scheduler: scheduler.clone(),
            queue: queue.clone(),
            running: Vec::new(),
        };
        type Body = fn(&CommitQueue, &Scheduler);
        let bodies: [(&str, Body); 3] = [
            ("stormkeel-log", |queue, _| queue.run_log_task()),
            ("stormkeel-flush", |_, jobs| jobs.run(JobKind::Flush)),
            ("stormkeel-compact", |_, jobs| jobs.run(JobKind::Compaction)),
        ];
        for (name, body) in bodies {
            let (queue, scheduler) = (queue.clone(), scheduler.clone());
            match context.env.spawn(name, move || body(&queue, &scheduler)) {
                Ok(task) => tasks.running.push(task),
                Err(error) => {
                    // The failure to start is the one to report.
                    let _ = tasks.stop();
                    let dir = &context.layout().dir;
                    return Err(Error::io(IoAction::Spawn, dir, None, error));
                }
            }
        }
        Ok(tasks)
    }

    /// Finishes the waiting commits, syncs, closes the database and leaves its files tidy. A panic
    /// of one of the tasks goes on in the caller.
    pub(crate) fn stop(self) -> Result<()> {
        let synced = self.queue.close();
        self.context.health.close();
        self.scheduler.wait_until_unused();
        let endings = self.running.into_iter().map(Task::join);
        let panics = Vec::from_iter(endings.filter_map(Result::err));
        let result = synced.and_then(|()| self.scheduler.finish());
        if let Some(panic) = panics.into_iter().next()
            && !std::thread::panicking()
        {
            std::panic::resume_unwind(panic);
        }
        result
    }
}
