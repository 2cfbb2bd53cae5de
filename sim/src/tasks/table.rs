//! The table of tasks: who can run, who waits for what, and whose turn is next.
//!
//! Timers fire and time slices end at steps that do not depend on the policy, so a replay of the
//! recorded switches sees the same runnable tasks at every step.

use std::any::Any;
use std::task::Waker;

use super::{TaskPanic, TaskPlace};
use crate::random::Digest;
use crate::schedule::{Decision, Policy};
use crate::{ProcessId, Settings, Switch, TaskId};

const SLICE_STEPS: u64 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Runnable,
    Parked,
    /// Inside a slow file call, which an unpark does not cut short.
    Sleeping,
    Joining(TaskId),
    WaitingFor(ProcessId),
    Ended,
}

pub(super) struct Task {
    pub name: String,
    pub process: ProcessId,
    pub status: Status,
    pub place: &'static str,
    pub body: Option<Box<dyn FnOnce()>>,
    pub waker: Option<Waker>,
    /// An unpark came while the task was not parked.
    pub notified: bool,
    /// It may be unwinding, so a second panic could abort the program.
    pub unwinding: bool,
    pub panic: Option<Box<dyn Any + Send>>,
    pub steps: u64,
}

pub(super) struct Table {
    pub tasks: Vec<Task>,
    /// The tasks that have not ended, sorted.
    pub live: Vec<TaskId>,
    /// Sorted, with the running task among them unless it is about to block.
    pub runnable: Vec<TaskId>,
    pub panics: Vec<TaskPanic>,
    pub switches: Option<Vec<Switch>>,
    pub digest: Digest,
    timers: Vec<(u64, TaskId)>,
    policy: Policy,
    /// The step up to which the running task's own steps are counted.
    counted: u64,
    slice_end: u64,
}

impl Table {
    pub(super) fn new(settings: &Settings) -> Table {
        Table {
            tasks: Vec::new(),
            live: Vec::new(),
            runnable: Vec::new(),
            panics: Vec::new(),
            switches: None,
            digest: Digest::default(),
            timers: Vec::new(),
            policy: Policy::new(&settings.schedule, settings.seed),
            counted: 0,
            slice_end: SLICE_STEPS,
        }
    }

    pub(super) fn task(&mut self, task: TaskId) -> &mut Task {
        &mut self.tasks[task.0 as usize]
    }

    pub(super) fn add(
        &mut self,
        name: &str,
        process: ProcessId,
        body: Box<dyn FnOnce()>,
    ) -> TaskId {
        let id = TaskId(self.tasks.len() as u32);
        self.tasks.push(Task {
            name: name.to_owned(),
            process,
            status: Status::Runnable,
            place: "its start",
            body: Some(body),
            waker: None,
            notified: false,
            unwinding: false,
            panic: None,
            steps: 0,
        });
        self.live.push(id);
        self.runnable.push(id);
        self.policy.spawned(id);
        id
    }

    pub(super) fn block(&mut self, task: TaskId, status: Status, deadline_ns: Option<u64>) {
        self.task(task).status = status;
        self.runnable.retain(|other| *other != task);
        self.timers.retain(|(_, other)| *other != task);
        self.timers.extend(deadline_ns.map(|due| (due, task)));
    }

    pub(super) fn wake(&mut self, task: TaskId) {
        self.task(task).status = Status::Runnable;
        self.timers.retain(|(_, other)| *other != task);
        if let Err(index) = self.runnable.binary_search(&task) {
            self.runnable.insert(index, task);
        }
    }

    pub(super) fn end(&mut self, task: TaskId) {
        self.block(task, Status::Ended, None);
        self.task(task).waker = None;
        self.live.retain(|other| *other != task);
        self.policy.ended(task);
        for index in 0..self.live.len() {
            let other = self.live[index];
            let done = match self.task(other).status {
                Status::Joining(joined) => joined == task,
                Status::WaitingFor(process) => !self.is_busy(process, Some(other)),
                _ => false,
            };
            if done {
                self.wake(other);
            }
        }
    }

    /// Whether `process` has a live task besides `except`.
    pub(super) fn is_busy(&self, process: ProcessId, except: Option<TaskId>) -> bool {
        let belongs = |task: &TaskId| self.tasks[task.0 as usize].process == process;
        self.live
            .iter()
            .any(|task| Some(*task) != except && belongs(task))
    }

    pub(super) fn next_timer_ns(&self) -> Option<u64> {
        self.timers.iter().map(|(due, _)| *due).min()
    }

    pub(super) fn fire_timers(&mut self, now_ns: u64) {
        while let Some(&(_, task)) = self.timers.iter().find(|(due, _)| *due <= now_ns) {
            self.wake(task);
        }
    }

    /// The task to run after `current`, if any can. With `hold`, the policy has no say.
    pub(super) fn choose(&mut self, current: TaskId, step: u64, hold: bool) -> Option<TaskId> {
        let first = *self.runnable.first()?;
        let taken = step - std::mem::replace(&mut self.counted, step);
        self.task(current).steps += taken;
        let can_stay = self.task(current).status == Status::Runnable;
        let overran = step >= self.slice_end;
        let default = if can_stay && !overran {
            current
        } else {
            let later = self.runnable.iter().find(|task| **task > current);
            later.copied().unwrap_or(first)
        };

        let own_step = self.task(current).steps;
        let mut next = default;
        if overran {
            self.policy.overran(current);
        } else if !hold {
            next = self.policy.choose(&Decision {
                step,
                current,
                own_step,
                place: self.tasks[current.0 as usize].place,
                runnable: &self.runnable,
                default,
            });
        }
        if let Some(switches) = self.switches.as_mut().filter(|_| next != default) {
            switches.push(Switch {
                from: current,
                step: own_step,
                to: next,
            });
        }
        if next != current || overran {
            self.slice_end = step + SLICE_STEPS;
            self.digest.add(step << 20 ^ u64::from(next.0));
        }
        Some(next)
    }

    /// How many steps `task` can take before a choice is due, timers aside.
    pub(super) fn quiet_steps(&self, task: TaskId, step: u64) -> u64 {
        let own_step = self.tasks[task.0 as usize].steps;
        let alone = self.runnable.len() == 1;
        let quiet = self.policy.quiet_steps(step, task, own_step, alone);
        quiet.min(self.slice_end.saturating_sub(step))
    }

    pub(super) fn places(&self) -> Vec<TaskPlace> {
        let place = |id: &TaskId| {
            let task = &self.tasks[id.0 as usize];
            TaskPlace {
                task: *id,
                name: task.name.clone(),
                process: task.process,
                place: task.place,
            }
        };
        self.live.iter().map(place).collect()
    }
}
