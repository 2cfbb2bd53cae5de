//! Runs blocking work off the async runtime, on a task of the database's `Env`.
//!
//! Invariant: jobs run one at a time, in the order given, whether or not anyone awaits them. The
//! task ends when the lane has been idle for a while, so a quiet group costs no thread.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use stormkeel::env::{Condvar, Env, Mutex};
use tokio::sync::oneshot;

use super::{Error, Result};

const IDLE: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

/// Each caller awaits a job before it gives the next, which bounds the queue.
pub(super) struct Lane(Arc<Shared>);

struct Shared {
    env: Env,
    name: &'static str,
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    has_task: bool,
    is_closed: bool,
}

/// The outcome of a job.
pub(super) struct Reply<T>(oneshot::Receiver<Result<T>>);

impl Lane {
    pub(super) fn new(env: &Env, name: &'static str) -> Lane {
        Lane(Arc::new(Shared {
            env: env.clone(),
            name,
            queue: Mutex::new(env, "raft jobs", Queue::default()),
            changed: Condvar::new(env, "raft jobs"),
        }))
    }

    /// Starts `work`. What it has captured is dropped before the reply comes.
    pub(super) fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (sender, receiver) = oneshot::channel();
        let mut queue = self.0.queue.lock();
        if !queue.has_task {
            let shared = self.0.clone();
            if let Err(error) = self.0.env.spawn(self.0.name, move || shared.serve()) {
                let reason = format!("could not start ({error})");
                let _ = sender.send(Err(Error::Task { reason }));
                return Reply(receiver);
            }
            queue.has_task = true;
        }
        queue.jobs.push_back(Box::new(move || {
            // The caller may have stopped waiting.
            let _ = sender.send(work());
        }));
        drop(queue);
        self.0.changed.notify_all();
        Reply(receiver)
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.0.queue.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        let mut shift = Shift(Some(self));
        while let Some(job) = self.next_job() {
            job();
        }
        shift.0 = None;
    }

    fn next_job(&self) -> Option<Job> {
        let deadline = self.env.now() + IDLE;
        let mut queue = self.queue.lock();
        while queue.jobs.is_empty() && !queue.is_closed && self.env.now() < deadline {
            queue = self.changed.wait_until(queue, Some(deadline));
        }
        let job = queue.jobs.pop_front();
        queue.has_task = job.is_some();
        job
    }
}

/// After a panic, fails the jobs that wait instead of leaving them without a task.
struct Shift<'a>(Option<&'a Shared>);

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        if let Some(shared) = self.0 {
            let mut queue = shared.queue.lock();
            queue.has_task = false;
            let abandoned = std::mem::take(&mut queue.jobs);
            drop(queue);
            drop(abandoned);
        }
    }
}

impl<T> Future for Reply<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(context).map(|outcome| {
            outcome.unwrap_or_else(|_| {
                let reason = "has panicked".to_owned();
                Err(Error::Task { reason })
            })
        })
    }
}
