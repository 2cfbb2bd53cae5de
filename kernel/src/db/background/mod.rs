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
use std::time::Duration;

pub(crate) use scheduler::Scheduler;

use super::commit::CommitQueue;
use super::context::Context;
use super::panics;
use crate::env::Task;
use crate::error::{Error, IoAction, Result};
use scheduler::JobKind;

/// So that a panic which comes each time does not take a whole core.
const REST_AFTER_PANIC: Duration = Duration::from_millis(100);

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
        let bodies: [(&str, &str, Body); 3] = [
            ("stormkeel-log", "log", |queue, _| queue.run_log_task()),
            ("stormkeel-flush", "flush", |queue, jobs| {
                jobs.run(JobKind::Flush, || queue.wake_log_task())
            }),
            ("stormkeel-compact", "compaction", |queue, jobs| {
                jobs.run(JobKind::Compaction, || queue.wake_log_task())
            }),
        ];
        for (name, task, body) in bodies {
            let (shared, queue, scheduler) = (context.clone(), queue.clone(), scheduler.clone());
            let run = move || outlive_panics(&shared, task, || body(&queue, &scheduler));
            match context.env.spawn(name, run) {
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

    /// Finishes the waiting commits, syncs, closes the database and leaves its files tidy. It does
    /// not panic, and no task that it waits for runs a user's callback, so any caller will do.
    pub(crate) fn stop(self) -> Result<()> {
        let context = &*self.context;
        let synced = panics::stop(context, "close", || self.queue.close());
        self.queue.release_wakers();
        context.health.close();
        self.scheduler.wait_until_unused();
        for task in self.running {
            // A task catches its own panics, and they are in the halt.
            let _ = task.join();
        }
        synced??;
        panics::stop(context, "close", || self.scheduler.finish())?
    }
}

/// Runs `body` until it returns. A panic halts the database, and `body` then starts over.
fn outlive_panics(context: &Context, task: &'static str, body: impl Fn()) {
    let mut rest = Duration::ZERO;
    loop {
        let ending = panics::stop(context, task, || {
            context.env.sleep(rest);
            body();
        });
        if ending.is_ok() || context.health.check_open().is_err() {
            return;
        }
        rest = REST_AFTER_PANIC;
    }
}
