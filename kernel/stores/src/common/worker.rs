//! A background task that is started when a queue gets work, and ends when the queue is empty.
//!
//! Invariant: no job waits without a task to run it. For that, a [`Worker`] is kept under the same
//! lock as its queue, and its task reports each look at the queue before it releases that lock.

use std::io;

use stormkeel::env::{Env, Task};

#[derive(Default)]
pub(crate) struct Worker {
    /// Whether a task will look at the queue again.
    is_running: bool,
    /// The task that was started last, which may have ended.
    task: Option<Task>,
}

impl Worker {
    pub fn is_running(&self) -> bool {
        self.is_running
    }

    /// Runs `body` on a new task. The worker must not be running, and stays so after an error.
    ///
    /// The new task first joins the previous one, so whoever joins the last has waited for all.
    pub fn start(
        &mut self,
        env: &Env,
        name: &str,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        assert!(!self.is_running, "a worker has one task at a time");
        let previous = self.task.take();
        self.task = Some(env.spawn(name, move || {
            if let Some(previous) = previous {
                join(previous);
            }
            body();
        })?);
        self.is_running = true;
        Ok(())
    }

    /// Passes on what the task has taken from the queue. After `None`, the task must end.
    pub fn stop_unless<Job>(&mut self, job: Option<Job>) -> Option<Job> {
        assert!(self.is_running, "a stopped worker takes no job");
        self.is_running = job.is_some();
        job
    }

    /// Hands over the last task, to be joined outside the queue's lock, or dropped to detach it.
    pub fn take_task(&mut self) -> Option<Task> {
        self.task.take()
    }
}

/// Waits for `task`. If it has panicked, so does the caller, unless that is unwinding already.
pub(crate) fn join(task: Task) {
    if let Err(panic) = task.join()
        && !std::thread::panicking()
    {
        std::panic::resume_unwind(panic);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_runs_until_it_finds_no_job() {
        let mut worker = Worker::default();
        assert!(!worker.is_running());
        worker.start(&Env::memory(), "test", || {}).unwrap();
        assert_eq!(worker.stop_unless(Some(7)), Some(7));
        assert!(worker.is_running());
        assert_eq!(worker.stop_unless::<u8>(None), None);
        assert!(!worker.is_running());
    }

    #[test]
    #[should_panic(expected = "the first task")]
    fn joining_the_last_task_reports_the_panic_of_an_earlier_one() {
        let (env, mut worker) = (Env::memory(), Worker::default());
        let fail = || panic!("the first task");
        worker.start(&env, "first", fail).unwrap();
        worker.stop_unless::<()>(None);
        worker.start(&env, "second", || {}).unwrap();
        join(worker.take_task().unwrap());
    }

    #[test]
    #[should_panic(expected = "one task at a time")]
    fn a_running_worker_cannot_be_started() {
        let (env, mut worker) = (Env::memory(), Worker::default());
        worker.start(&env, "first", || {}).unwrap();
        worker.start(&env, "second", || {}).unwrap();
    }
}
