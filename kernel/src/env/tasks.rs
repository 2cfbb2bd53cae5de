//! The scheduler seam: threads in production, coroutines in simulation.

use std::any::Any;
use std::io;
use std::task::Waker;
use std::thread;
use std::time::Duration;

/// Starts, blocks and wakes tasks. A `place` says where a task stands, for diagnostics.
pub trait Tasks: Send + Sync {
    /// Runs `body` as a new task.
    fn spawn(&self, name: &str, body: Box<dyn FnOnce() + Send>) -> io::Result<Box<dyn Join>>;

    /// A waker that unparks the calling task. Waking never switches tasks, and a wake that comes
    /// before [`park`](Tasks::park) makes that call return at once.
    fn unparker(&self) -> Waker;

    /// Blocks until unparked, or until [`Clock::now`](super::Clock::now) reaches `deadline`.
    /// It may also return for no reason.
    fn park(&self, place: &'static str, deadline: Option<Duration>);

    /// Lets another task run.
    fn yield_now(&self, place: &'static str);

    /// Whether tasks share one thread and switch only inside calls to the `Env`. If so, locks
    /// yield before they are taken, and wait through `park`.
    fn is_cooperative(&self) -> bool {
        false
    }

    /// Hears of a panic that the calling task has caught in its own work, and will outlive. A
    /// simulator counts it as it would one that ended the task.
    fn caught_panic(&self, payload: Box<dyn Any + Send>) {
        drop(payload);
    }
}

/// Tells one task from another.
pub(crate) enum TaskIdentity {
    Thread(thread::ThreadId),
    /// Its unparker.
    Cooperative(Waker),
}

impl TaskIdentity {
    pub(crate) fn current(tasks: &dyn Tasks) -> TaskIdentity {
        match tasks.is_cooperative() {
            true => TaskIdentity::Cooperative(tasks.unparker()),
            false => TaskIdentity::Thread(thread::current().id()),
        }
    }

    /// A cooperative scheduler that makes a new unparker each time always gets `false`.
    pub(crate) fn is_current(&self, tasks: &dyn Tasks) -> bool {
        match self {
            TaskIdentity::Thread(id) => *id == thread::current().id(),
            TaskIdentity::Cooperative(unparker) => unparker.will_wake(&tasks.unparker()),
        }
    }
}

/// What [`Tasks::spawn`] returns. Dropping it lets the task run on.
pub trait Join: Send + Sync {
    /// Waits for the task to end, and returns its panic if it had one.
    fn join(self: Box<Self>) -> thread::Result<()>;
}

/// A running task. Dropping the handle lets it run on.
pub struct Task(Box<dyn Join>);

impl Task {
    pub(super) fn new(handle: Box<dyn Join>) -> Task {
        Task(handle)
    }

    /// Waits for the task to end, and returns its panic if it had one.
    pub fn join(self) -> thread::Result<()> {
        self.0.join()
    }
}

impl std::fmt::Debug for Task {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
