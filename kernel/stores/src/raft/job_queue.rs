//! Runs blocking work off the async runtime, on a task of the database's `Env`.
//!
//! Invariant: jobs run one at a time, in the order given, whether or not anyone awaits them. The
//! task ends when the queue has been idle for a while, so a quiet group costs no thread.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use stormkeel::env::{Condvar, Env, Mutex};
use tokio::sync::oneshot;

use super::{Error, Result};
use crate::common::guard::OnDrop;
use crate::common::worker::Worker;

const IDLE: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

/// The queue needs no limit of its own, since each caller awaits one job before it adds the next.
pub(super) struct JobQueue(Arc<Shared>);

struct Shared {
    env: Env,
    name: &'static str,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    worker: Worker,
    is_closed: bool,
}

/// The outcome of a job.
pub(super) struct Reply<T>(oneshot::Receiver<Result<T>>);

impl JobQueue {
    pub(super) fn new(env: &Env, name: &'static str) -> JobQueue {
        JobQueue(Arc::new(Shared {
            env: env.clone(),
            name,
            state: Mutex::new(env, "raft jobs", State::default()),
            changed: Condvar::new(env, "raft jobs"),
        }))
    }

    /// Starts `work`. What it has captured is dropped before the reply comes.
    pub(super) fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.0.state.lock();
        assert!(!state.is_closed, "no job comes after the queue is dropped");
        if !state.worker.is_running() {
            let shared = self.0.clone();
            let serve = move || shared.serve();
            if let Err(error) = state.worker.start(&self.0.env, self.0.name, serve) {
                let reason = format!("could not start ({error})");
                let _ = sender.send(Err(Error::Task { reason }));
                return Reply(receiver);
            }
            // Nobody joins the task: a panic reaches the caller as an error in its reply.
            drop(state.worker.take_task());
        }
        state.jobs.push_back(Box::new(move || {
            // The caller may have stopped waiting.
            let _ = sender.send(work());
        }));
        drop(state);
        self.0.changed.notify_all();
        Reply(receiver)
    }
}

impl Drop for JobQueue {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        let on_panic = OnDrop(|| self.fail_waiting_jobs());
        while let Some(job) = self.next_job() {
            job();
        }
        std::mem::forget(on_panic);
    }

    /// Stops the worker and drops the jobs that wait, so that their callers get an error.
    fn fail_waiting_jobs(&self) {
        let mut state = self.state.lock();
        state.worker = Worker::default();
        let abandoned = std::mem::take(&mut state.jobs);
        // Dropping a job wakes its caller, which must not happen under the lock.
        drop(state);
        drop(abandoned);
    }

    fn next_job(&self) -> Option<Job> {
        let deadline = self.env.now() + IDLE;
        let mut state = self.state.lock();
        while state.jobs.is_empty() && !state.is_closed && self.env.now() < deadline {
            state = self.changed.wait_until(state, Some(deadline));
        }
        let job = state.jobs.pop_front();
        state.worker.stop_unless(job)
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
