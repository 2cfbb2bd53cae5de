//! Lets code that no fiber runs, such as another simulator's executor, be one of the tasks.
//!
//! That task is the guest. It has the thread whenever no other task has, and cannot be suspended.
//! So where another would be, it runs the others itself, until it is chosen again.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::run::Fibers;
use super::table::Status;
use super::{Core, RunError, Scheduler, TaskPanic};
use crate::{ProcessId, TaskId};

pub(super) struct Guest {
    task: TaskId,
    scheduler: Weak<Scheduler>,
    fibers: RefCell<Fibers>,
    /// Called before the guest makes a file call or lets another task run.
    before_effect: Box<dyn Fn()>,
}

impl Core {
    /// The guest, if it is the running task.
    #[inline]
    pub(super) fn running_guest(&self) -> Option<&Guest> {
        let guest = self.guest.get()?;
        (self.current.get() == Some(guest.task)).then_some(guest)
    }

    fn renew_budget(&self) {
        let last_step = self.step.get().saturating_add(self.step_budget);
        self.last_step.set(last_step);
    }
}

impl Guest {
    pub(super) fn announce_effect(&self) {
        (self.before_effect)();
    }

    /// Runs the chosen task, and those after it, until the guest's turn comes.
    pub(super) fn give_way(&self, core: &Core) {
        self.announce_effect();
        let scheduler = self.scheduler.upgrade().expect("it has called this");
        let mut next = core.chosen.take();
        while let Some(task) = next.filter(|task| *task != self.task) {
            next = scheduler.turn(task, &mut self.fibers.borrow_mut());
        }
        core.current.set(Some(self.task));
        if next.is_none() {
            let places = core.table.borrow().places();
            let why = match core.step.get() >= core.last_step.get() {
                true => RunError::Spin(places),
                false => RunError::Deadlock(places),
            };
            // The destructors that this panic runs need turns too.
            core.table.borrow_mut().wake(self.task);
            core.renew_budget();
            panic!("{why}");
        }
    }
}

impl Scheduler {
    /// Makes the caller the guest of a new scheduler, whose clock starts at `now`.
    pub(crate) fn admit_guest(self: &Arc<Self>, now: Duration, before_effect: Box<dyn Fn()>) {
        let core = self.core.get();
        core.idle_until(nanos(now));
        let task = self.spawn("async code", ProcessId::DRIVER, Box::new(|| {}));
        core.guest.get_or_init(|| Guest {
            task,
            scheduler: Arc::downgrade(self),
            fibers: RefCell::default(),
            before_effect,
        });
        core.current.set(Some(task));
        core.renew_budget();
    }

    /// Has the guest stand aside until the clock reaches `time`. Returns the first new panic.
    pub(crate) fn run_until(&self, time: Duration) -> Option<TaskPanic> {
        let core = self.core.get();
        core.renew_budget();
        if core.now_ns() < nanos(time) {
            core.block("the next tick", Status::Sleeping, Some(nanos(time)));
        }
        core.table.borrow_mut().panics.drain(..).next()
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
