//! The run loop: hands the thread from task to task, and clears up after a run that is stuck.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::{mem, thread};

use super::fiber::Fiber;
use super::panics::{self, Capture};
use super::spans::LeftSpans;
use super::{Core, RunError, Scheduler, TaskPanic};
use crate::{EventKind, TaskId};

/// How often each task of a stuck run is resumed before its memory is given up.
const UNWIND_ROUNDS: usize = 1_000;

/// The payload that unwinds the tasks of a stuck run.
struct Abandoned;

/// The suspended tasks, by number.
pub(super) type Fibers = Vec<Option<Fiber>>;

impl Core {
    /// Decides who runs next, and returns when it is the caller's turn again.
    #[inline(never)]
    pub(super) fn reschedule(&self, place: &'static str) {
        let Some(task) = self.current.get() else {
            return;
        };
        let next = self.decide(task);
        if next == Some(task) {
            return;
        }
        self.chosen.set(next);
        let unwinding = {
            let mut table = self.table.borrow_mut();
            let entry = table.task(task);
            entry.place = place;
            if !self.abandoning.get() {
                entry.unwinding = thread::panicking();
            }
            entry.unwinding
        };

        let spans = LeftSpans::leave();
        match self.running_guest() {
            Some(guest) => guest.give_way(self),
            None => self.exit.suspend(),
        }
        spans.enter();

        if self.abandoning.get() && !unwinding {
            self.table.borrow_mut().task(task).unwinding = true;
            panic::resume_unwind(Box::new(Abandoned));
        }
    }

    /// The task to run after `current`, or `None` if the run is over.
    fn decide(&self, current: TaskId) -> Option<TaskId> {
        let step = self.step.get();
        if self.abandoning.get() || step >= self.last_step.get() {
            return None;
        }
        let mut table = self.table.borrow_mut();
        table.fire_timers(self.now_ns());
        if table.runnable.is_empty() {
            self.idle_until(table.next_timer_ns()?);
            table.fire_timers(self.now_ns());
        }

        // Every task would see the thread as panicking, so one that unwinds keeps its turn.
        let hold = thread::panicking() && !self.began_panicking.get();
        let next = table.choose(current, step, hold)?;
        let mut quiet = table.quiet_steps(next, step);
        if quiet > 1
            && self.step_ns > 0
            && let Some(due_ns) = table.next_timer_ns()
        {
            quiet = quiet.min((due_ns - self.now_ns()).div_ceil(self.step_ns));
        }
        let decision = step.saturating_add(quiet).min(self.last_step.get());
        self.next_decision.set(decision);
        Some(next)
    }
}

impl Scheduler {
    /// Runs until every task has ended. Returns the panics, and what cut the run short.
    pub(crate) fn run(self: &Arc<Self>) -> (Vec<TaskPanic>, Option<RunError>) {
        let core = self.core.get();
        assert!(core.current.get().is_none(), "the machine is running");
        let _capture = Capture::start();
        let outer_spans = LeftSpans::leave();
        core.began_panicking.set(thread::panicking());
        let last_step = core.step.get().saturating_add(core.step_budget);
        core.last_step.set(last_step);

        let mut fibers = Fibers::new();
        let mut next = core.table.borrow().runnable.first().copied();
        while let Some(task) = next {
            next = self.turn(task, &mut fibers);
        }

        let places = core.table.borrow().places();
        let panics = mem::take(&mut core.table.borrow_mut().panics);
        let stuck = if places.is_empty() {
            None
        } else if core.step.get() >= last_step {
            Some(RunError::Spin(places))
        } else {
            Some(RunError::Deadlock(places))
        };
        if stuck.is_some() {
            self.abandon(fibers);
        }
        outer_spans.enter();
        (panics, stuck)
    }

    /// Gives `task` its turn, and returns whose is next.
    pub(super) fn turn(self: &Arc<Self>, task: TaskId, fibers: &mut Fibers) -> Option<TaskId> {
        let core = self.core.get();
        if self.resume(task, fibers) {
            return core.chosen.take();
        }
        core.step.set(core.step.get() + 1);
        core.decide(task)
    }

    /// Runs `task` until it is suspended, which gives true, or ends.
    fn resume(self: &Arc<Self>, task: TaskId, fibers: &mut Fibers) -> bool {
        let core = self.core.get();
        let index = task.0 as usize;
        if fibers.len() <= index {
            fibers.resize_with(index + 1, || None);
        }
        let fiber = fibers[index].take().unwrap_or_else(|| self.start(task));
        core.current.set(Some(task));
        fibers[index] = fiber.resume();
        let suspended = fibers[index].is_some();
        if !suspended {
            core.table.borrow_mut().end(task);
            self.listener.log(&|| EventKind::TaskEnded);
        }
        core.current.set(None);
        suspended
    }

    fn start(self: &Arc<Self>, task: TaskId) -> Fiber {
        let core = self.core.get();
        let body = core.table.borrow_mut().task(task).body.take();
        let abandoned = core.abandoning.get();
        let scheduler = self.clone();
        Fiber::new(core.exit.clone(), move || {
            // Even a body that never runs is dropped in its task, since a destructor may block.
            let run = move || body.filter(|_| !abandoned).map(|body| body());
            if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(run)) {
                scheduler.report_panic(task, &*payload);
                scheduler.core.get().table.borrow_mut().task(task).panic = Some(payload);
            }
        })
    }

    /// Reports a panic that the running task outlives. The unwinding of a stuck run goes on.
    pub(crate) fn caught_panic(&self, payload: Box<dyn Any + Send>) {
        match self.core.get().current.get() {
            Some(task) if !payload.is::<Abandoned>() => self.report_panic(task, &*payload),
            _ => panic::resume_unwind(payload),
        }
    }

    fn report_panic(&self, task: TaskId, payload: &(dyn Any + Send)) {
        let mut table = self.core.get().table.borrow_mut();
        let entry = table.task(task);
        let report = TaskPanic {
            task,
            name: entry.name.clone(),
            process: entry.process,
            message: panics::message(payload),
            location: panics::take_location(),
        };
        table.panics.push(report);
    }

    /// Unwinds the tasks in turns, since the destructors of one may wait for those of another.
    fn abandon(self: &Arc<Self>, mut fibers: Fibers) {
        let core = self.core.get();
        self.listener.crash_all();
        core.abandoning.set(true);
        core.next_decision.set(0);
        for _ in 0..UNWIND_ROUNDS {
            let live = core.table.borrow().live.clone();
            for task in live {
                self.resume(task, &mut fibers);
            }
        }

        // A destructor that waits for ever can be neither finished nor unwound.
        fibers.into_iter().flatten().for_each(mem::forget);
        let mut table = core.table.borrow_mut();
        for task in table.live.clone() {
            table.end(task);
        }
        table.panics.clear();
        core.abandoning.set(false);
    }
}
