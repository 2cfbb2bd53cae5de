//! A process: an `Env` whose tasks, descriptors and locks share one fate.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;
use std::time::{Duration, SystemTime};
use std::{fmt, io, thread};

use stormkeel::env::{Clock, Entropy, Env, Join, Tasks};

use crate::tasks::Scheduler;
use crate::{Fault, Mount, ProcessId, Random, TaskId};

/// A program on a [`Machine`](crate::Machine). Clones share it.
///
/// Once it has crashed, its file calls fail and its descriptors and locks are free. Its tasks run
/// on to their end, so a workload should stop when it sees [`has_crashed`](Process::has_crashed).
#[derive(Clone)]
pub struct Process {
    env: Env,
    mount: Mount,
    scheduler: Arc<Scheduler>,
}

impl Process {
    pub(crate) fn new(scheduler: &Arc<Scheduler>, mount: Mount, seed: u64) -> Process {
        let id = mount.id();
        let host = Arc::new(Services {
            scheduler: scheduler.clone(),
            process: id,
            entropy: Mutex::new(Random::numbered(seed, "entropy", id.0.into())),
        });
        Process {
            env: Env::new(Arc::new(mount.clone()), host.clone(), host.clone(), host),
            mount,
            scheduler: scheduler.clone(),
        }
    }

    /// Its number.
    pub fn id(&self) -> ProcessId {
        self.mount.id()
    }

    /// The machine as this process sees it.
    pub fn env(&self) -> &Env {
        &self.env
    }

    /// Runs `body` as a task of this process. Unlike [`Env::spawn`], it need not be `Send`.
    pub fn spawn<T: 'static>(
        &self,
        name: &str,
        body: impl FnOnce() -> T + 'static,
    ) -> TaskHandle<T> {
        let value = Rc::new(Cell::new(None));
        let slot = value.clone();
        let body = Box::new(move || slot.set(Some(body())));
        TaskHandle {
            task: self.scheduler.spawn(name, self.id(), body),
            scheduler: self.scheduler.clone(),
            value,
        }
    }

    /// Blocks until every other task of this process has ended.
    pub fn wait(&self) {
        self.scheduler.wait_for_process(self.id());
    }

    /// Sets a fault to wait for a file call of this process.
    pub fn arm(&self, fault: Fault) {
        self.mount.arm(fault);
    }

    /// Kills the process now, unless it has crashed already.
    pub fn kill(&self) {
        self.mount.kill();
    }

    /// Whether it was killed or lost power. This is one load from memory.
    pub fn has_crashed(&self) -> bool {
        self.mount.has_crashed()
    }

    /// Its view of the disk, which counts its descriptors and errors.
    pub fn mount(&self) -> &Mount {
        &self.mount
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Process").field(&self.id().0).finish()
    }
}

/// A task from [`Process::spawn`]. Dropping the handle lets it run on.
pub struct TaskHandle<T> {
    task: TaskId,
    scheduler: Arc<Scheduler>,
    value: Rc<Cell<Option<T>>>,
}

impl<T> TaskHandle<T> {
    /// Its number.
    pub fn id(&self) -> TaskId {
        self.task
    }

    /// Waits for the task's value, which is `None` if it panicked.
    pub fn join(self) -> Option<T> {
        self.scheduler.join(self.task).ok()?;
        self.take_value()
    }

    pub(crate) fn take_value(self) -> Option<T> {
        self.value.take()
    }
}

impl<T> fmt::Debug for TaskHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TaskHandle").field(&self.task.0).finish()
    }
}

/// The clock, entropy and tasks of one process.
struct Services {
    scheduler: Arc<Scheduler>,
    process: ProcessId,
    entropy: Mutex<Random>,
}

impl Clock for Services {
    fn now(&self) -> Duration {
        self.scheduler.now()
    }

    fn wall(&self) -> SystemTime {
        self.scheduler.wall()
    }
}

impl Entropy for Services {
    fn fill(&self, bytes: &mut [u8]) {
        let entropy = self.entropy.lock();
        entropy.unwrap_or_else(PoisonError::into_inner).fill(bytes);
    }
}

impl Tasks for Services {
    fn spawn(&self, name: &str, body: Box<dyn FnOnce() + Send>) -> io::Result<Box<dyn Join>> {
        let task = self.scheduler.spawn(name, self.process, body);
        Ok(Box::new(Joiner(self.scheduler.clone(), task)))
    }

    fn unparker(&self) -> Waker {
        self.scheduler.unparker()
    }

    fn park(&self, place: &'static str, deadline: Option<Duration>) {
        let nanos = |time: Duration| u64::try_from(time.as_nanos()).ok();
        self.scheduler.park(place, deadline.and_then(nanos));
    }

    fn yield_now(&self, place: &'static str) {
        self.scheduler.yield_now(place);
    }

    fn is_cooperative(&self) -> bool {
        true
    }

    fn caught_panic(&self, payload: Box<dyn std::any::Any + Send>) {
        self.scheduler.caught_panic(payload);
    }
}

struct Joiner(Arc<Scheduler>, TaskId);

impl Join for Joiner {
    fn join(self: Box<Self>) -> thread::Result<()> {
        self.0.join(self.1)
    }
}
