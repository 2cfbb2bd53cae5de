//! The scheduler and the clock: tasks are coroutines on one thread, and time is counted in steps.
//!
//! A yield adds one to the step and compares it with the step of the next decision, and most do
//! no more. No code of the workload runs while the table is borrowed.

mod confined;
mod fiber;
mod guest;
mod outcome;
mod panics;
mod run;
mod spans;
mod table;

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::thread;
use std::time::{Duration, SystemTime};

pub use outcome::{Outcome, RunError, TaskPanic, TaskPlace};

use crate::{EventKind, ProcessId, Settings, Stamp, Switch, TaskId};
use confined::Confined;
use fiber::Exit;
use guest::Guest;
use table::{Status, Table};

/// Where the wall clock starts: the first second of 2030.
const WALL_START: Duration = Duration::from_secs(1_893_456_000);

/// What the scheduler needs of the rest of the machine.
pub(crate) trait Listener: Send + Sync {
    /// Adds an event to the log, if that is on.
    fn log(&self, kind: &dyn Fn() -> EventKind);

    /// Crashes every process, so that tasks which are being unwound change no file.
    fn crash_all(&self);
}

pub(crate) struct Scheduler {
    core: Confined<Core>,
    listener: Box<dyn Listener>,
    pub(crate) call_latency_ns: u64,
    pub(crate) sync_latency_ns: u64,
}

struct Core {
    step: Cell<u64>,
    next_decision: Cell<u64>,
    step_ns: u64,
    /// Time that passed while every task was blocked.
    idle_ns: Cell<u64>,
    wall_offset_ms: Cell<i64>,
    current: Cell<Option<TaskId>>,
    /// The task that the run loop resumes next.
    chosen: Cell<Option<TaskId>>,
    step_budget: u64,
    last_step: Cell<u64>,
    /// The run is stuck, and its tasks are being unwound.
    abandoning: Cell<bool>,
    /// The thread was panicking before the run, so that says nothing about a task.
    began_panicking: Cell<bool>,
    exit: Rc<Exit>,
    guest: OnceCell<Guest>,
    table: RefCell<Table>,
}

impl Core {
    fn now_ns(&self) -> u64 {
        let busy_ns = self.step.get().saturating_mul(self.step_ns);
        busy_ns.saturating_add(self.idle_ns.get())
    }

    fn idle_until(&self, time_ns: u64) {
        let gap_ns = time_ns.saturating_sub(self.now_ns());
        self.idle_ns.set(self.idle_ns.get() + gap_ns);
    }

    /// Blocks the running task. Outside a run nothing can wake the caller but the clock.
    fn block(&self, place: &'static str, status: Status, deadline_ns: Option<u64>) {
        let Some(task) = self.current.get() else {
            let Some(deadline_ns) = deadline_ns else {
                panic!("waiting at {place} outside Machine::run would never end");
            };
            return self.idle_until(deadline_ns);
        };
        self.table.borrow_mut().block(task, status, deadline_ns);
        self.step.set(self.step.get() + 1);
        self.reschedule(place);
    }
}

impl Scheduler {
    pub(crate) fn new(settings: &Settings, listener: Box<dyn Listener>) -> Scheduler {
        Scheduler {
            core: Confined::new(Core {
                step: Cell::new(0),
                next_decision: Cell::new(0),
                step_ns: settings.step_ns,
                idle_ns: Cell::new(0),
                wall_offset_ms: Cell::new(0),
                current: Cell::new(None),
                chosen: Cell::new(None),
                step_budget: settings.step_budget,
                last_step: Cell::new(0),
                abandoning: Cell::new(false),
                began_panicking: Cell::new(false),
                exit: Rc::default(),
                guest: OnceCell::new(),
                table: RefCell::new(Table::new(settings)),
            }),
            listener,
            call_latency_ns: settings.call_latency_us.saturating_mul(1_000),
            sync_latency_ns: settings.sync_latency_us.saturating_mul(1_000),
        }
    }

    /// All zero on a foreign thread, where the disk alone may still be inspected.
    pub(crate) fn stamp(&self) -> Stamp {
        self.core.try_get().map_or(Stamp::default(), |core| Stamp {
            step: core.step.get(),
            time_ns: core.now_ns(),
            task: core.current.get(),
        })
    }

    pub(crate) fn now(&self) -> Duration {
        Duration::from_nanos(self.core.get().now_ns())
    }

    pub(crate) fn wall(&self) -> SystemTime {
        let offset_ms = self.core.get().wall_offset_ms.get();
        let offset = Duration::from_millis(offset_ms.unsigned_abs());
        let steady = SystemTime::UNIX_EPOCH + WALL_START + self.now();
        let jumped = match offset_ms {
            0.. => steady.checked_add(offset),
            _ => steady.checked_sub(offset),
        };
        jumped.unwrap_or(steady)
    }

    pub(crate) fn jump_wall_clock(&self, ms: i64) {
        let offset_ms = &self.core.get().wall_offset_ms;
        offset_ms.set(offset_ms.get().saturating_add(ms));
    }

    #[inline]
    pub(crate) fn yield_now(&self, place: &'static str) {
        let core = self.core.get();
        let step = core.step.get() + 1;
        core.step.set(step);
        if step >= core.next_decision.get() {
            core.reschedule(place);
        }
    }

    /// Takes one step of a file call, which lasts at least `duration_ns`.
    pub(crate) fn sleep(&self, place: &'static str, duration_ns: u64) {
        let core = self.core.get();
        if let Some(guest) = core.running_guest() {
            guest.announce_effect();
        }
        if duration_ns == 0 {
            return self.yield_now(place);
        }
        let deadline_ns = core.now_ns().saturating_add(duration_ns);
        core.block(place, Status::Sleeping, Some(deadline_ns));
    }

    pub(crate) fn park(&self, place: &'static str, deadline_ns: Option<u64>) {
        let core = self.core.get();
        let take = |task| std::mem::take(&mut core.table.borrow_mut().task(task).notified);
        if core.current.get().is_some_and(take) {
            self.yield_now(place);
        } else {
            core.block(place, Status::Parked, deadline_ns);
        }
    }

    pub(crate) fn unparker(self: &Arc<Self>) -> Waker {
        let core = self.core.get();
        let Some(task) = core.current.get() else {
            return Waker::noop().clone();
        };
        let new = || Waker::from(Arc::new(Unparker(Arc::downgrade(self), task)));
        let mut table = core.table.borrow_mut();
        table.task(task).waker.get_or_insert_with(new).clone()
    }

    fn unpark(&self, task: TaskId) {
        let core = self.core.get();
        let mut table = core.table.borrow_mut();
        if table.task(task).status == Status::Parked {
            table.wake(task);
            core.next_decision.set(0);
        } else {
            table.task(task).notified = true;
        }
    }

    pub(crate) fn spawn(&self, name: &str, process: ProcessId, body: Box<dyn FnOnce()>) -> TaskId {
        let core = self.core.get();
        let task = core.table.borrow_mut().add(name, process, body);
        core.next_decision.set(0);
        self.listener.log(&|| EventKind::TaskSpawned {
            task,
            process,
            name: name.to_owned(),
        });
        task
    }

    pub(crate) fn join(&self, task: TaskId) -> thread::Result<()> {
        let core = self.core.get();
        while core.table.borrow_mut().task(task).status != Status::Ended {
            core.block("join", Status::Joining(task), None);
        }
        let panic = core.table.borrow_mut().task(task).panic.take();
        panic.map_or(Ok(()), Err)
    }

    pub(crate) fn wait_for_process(&self, process: ProcessId) {
        let core = self.core.get();
        while core.table.borrow().is_busy(process, core.current.get()) {
            core.block("the end of a process", Status::WaitingFor(process), None);
        }
    }

    pub(crate) fn record_switches(&self) {
        let mut table = self.core.get().table.borrow_mut();
        table.switches.get_or_insert_default();
    }

    pub(crate) fn switches(&self) -> Vec<Switch> {
        let table = self.core.get().table.borrow();
        table.switches.clone().unwrap_or_default()
    }

    pub(crate) fn digest(&self) -> u64 {
        let core = self.core.get();
        let mut digest = core.table.borrow().digest;
        digest.add(core.step.get());
        digest.add(core.now_ns());
        digest.value()
    }
}

struct Unparker(Weak<Scheduler>, TaskId);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(scheduler) = self.0.upgrade() {
            scheduler.unpark(self.1);
        }
    }
}
