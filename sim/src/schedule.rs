//! Chooses the next task. A policy also says how long it needs no say, so most yields skip it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Random, TaskId};

/// How the next task is chosen. Under each schedule a task that has run 10,000 steps on end gives
/// way, so that a loop which yields while it waits for another task ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Schedule {
    /// At each step, any task that can run.
    Uniform,
    /// A task keeps running for a while.
    Sticky {
        /// The mean number of steps between two choices.
        steps: u32,
    },
    /// Uniform, but one task at a time runs only when no other can.
    Starve,
    /// Tasks have random priorities and the highest runs. At a few random steps the running task
    /// drops to the lowest, as in probabilistic concurrency testing (PCT).
    Priority {
        /// How many such drops there are in each span.
        changes: u32,
        /// The length of a span in steps.
        steps: u32,
    },
    /// Uniform, but a task that comes to one of a few places, which the seed picks by name, is held
    /// there while the others run. So a rare window is as likely to be held open as a common one.
    Ambush {
        /// The most steps for which a task is held.
        steps: u32,
    },
    /// These switches, and no others. Elsewhere a task runs until it blocks, and then the next by
    /// number takes over. A switch that is never reached, or whose target cannot run, is ignored.
    Replay(Vec<Switch>),
}

impl Schedule {
    /// One of the seeded schedules, with its parameters.
    pub fn draw(random: &mut Random) -> Schedule {
        match random.below(8) {
            0 => Schedule::Uniform,
            1 => Schedule::Starve,
            2 | 3 => Schedule::Sticky {
                steps: 2 << random.below(7),
            },
            4 | 5 => Schedule::Ambush {
                steps: 128 << random.below(5),
            },
            _ => Schedule::Priority {
                changes: 1 + random.below(4) as u32,
                steps: 64 << random.below(6),
            },
        }
    }
}

/// One recorded choice. It counts the task's own steps, so it keeps its meaning when other tasks
/// do more or less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Switch {
    /// The task that was running.
    pub from: TaskId,
    /// How many steps it had taken.
    pub step: u64,
    /// The task that ran next.
    pub to: TaskId,
}

impl Switch {
    /// After `step` steps of the task `from`, the task `to` runs.
    pub fn new(from: TaskId, step: u64, to: TaskId) -> Switch {
        Switch { from, step, to }
    }
}

/// Where a choice is made.
pub(crate) struct Decision<'a> {
    pub step: u64,
    pub current: TaskId,
    pub own_step: u64,
    /// Where the current task stands.
    pub place: &'static str,
    /// Sorted, and not empty.
    pub runnable: &'a [TaskId],
    /// What runs if the policy has no wish.
    pub default: TaskId,
}

pub(crate) struct Policy {
    random: Random,
    rule: Rule,
}

enum Rule {
    Uniform,
    Sticky { steps: u64, until: u64 },
    Starve { victim: Option<TaskId> },
    Priority(Priorities),
    Ambush(Ambush),
    Replay(BTreeMap<(TaskId, u64), TaskId>),
}

struct Priorities {
    by_task: Vec<i64>,
    lowest: i64,
    mean_gap: Option<u64>,
    next_change: u64,
}

impl Priorities {
    fn demote(&mut self, task: TaskId) {
        self.lowest -= 1;
        self.by_task[task.0 as usize] = self.lowest;
    }

    fn plan_change(&mut self, step: u64, random: &mut Random) {
        let change = |gap| step + 1 + random.below(2 * gap);
        self.next_change = self.mean_gap.map_or(u64::MAX, change);
    }
}

struct Ambush {
    steps: u64,
    /// Whether each place that has been seen is one of the few.
    places: BTreeMap<&'static str, bool>,
    /// The task that is held, and until which step.
    held: Option<(TaskId, u64)>,
}

impl Ambush {
    const PLACES_PERCENT: u32 = 15;

    fn choose(&mut self, decision: &Decision<'_>, random: &mut Random) -> TaskId {
        if decision.runnable.len() == 1 {
            self.held.take_if(|(task, _)| *task == decision.default);
            return decision.default;
        }
        self.held.take_if(|(_, until)| decision.step >= *until);
        if self.held.is_none() && decision.default == decision.current {
            let place = self.places.entry(decision.place);
            if *place.or_insert_with(|| random.chance(Ambush::PLACES_PERCENT)) {
                self.held = Some((
                    decision.current,
                    decision.step + 1 + random.below(self.steps),
                ));
            }
        }
        loop {
            let task = *random.pick(decision.runnable);
            if self.held.is_none_or(|(held, _)| held != task) {
                return task;
            }
        }
    }
}

impl Policy {
    pub(crate) fn new(schedule: &Schedule, seed: u64) -> Policy {
        let mut random = Random::new(seed, "schedule");
        let rule = match schedule {
            Schedule::Uniform => Rule::Uniform,
            Schedule::Starve => Rule::Starve { victim: None },
            Schedule::Sticky { steps } => Rule::Sticky {
                steps: u64::from(*steps),
                until: 0,
            },
            Schedule::Priority { changes, steps } => {
                let mut priorities = Priorities {
                    by_task: Vec::new(),
                    lowest: 0,
                    mean_gap: steps.checked_div(*changes).map(u64::from),
                    next_change: 0,
                };
                priorities.plan_change(0, &mut random);
                Rule::Priority(priorities)
            }
            Schedule::Ambush { steps } => Rule::Ambush(Ambush {
                steps: u64::from(*steps).max(1),
                places: BTreeMap::new(),
                held: None,
            }),
            Schedule::Replay(switches) => {
                let entry = |switch: &Switch| ((switch.from, switch.step), switch.to);
                Rule::Replay(switches.iter().map(entry).collect())
            }
        };
        Policy { random, rule }
    }

    pub(crate) fn spawned(&mut self, task: TaskId) {
        match &mut self.rule {
            // The first task outlives the rest, and would be the only victim ever.
            Rule::Starve { victim } if victim.is_none() && task.0 > 0 => {
                *victim = self.random.chance(35).then_some(task);
            }
            Rule::Priority(all) => all.by_task.push(self.random.below(1 << 32) as i64),
            _ => {}
        }
    }

    pub(crate) fn ended(&mut self, task: TaskId) {
        if let Rule::Starve { victim } = &mut self.rule {
            victim.take_if(|victim| *victim == task);
        }
    }

    /// `task` has run too long, and must give way.
    pub(crate) fn overran(&mut self, task: TaskId) {
        if let Rule::Priority(priorities) = &mut self.rule {
            priorities.demote(task);
        }
    }

    pub(crate) fn choose(&mut self, decision: &Decision<'_>) -> TaskId {
        let random = &mut self.random;
        match &mut self.rule {
            Rule::Uniform | Rule::Starve { .. } if decision.runnable.len() == 1 => decision.default,
            Rule::Uniform => *random.pick(decision.runnable),
            Rule::Starve { victim } => loop {
                // The victim's rare turn lets a task that spins on it finish.
                let task = *random.pick(decision.runnable);
                if Some(task) != *victim || random.below(1_000) == 0 {
                    break task;
                }
            },
            Rule::Sticky { until, .. }
                if decision.step < *until && decision.default == decision.current =>
            {
                decision.current
            }
            Rule::Sticky { steps, until } => {
                *until = decision.step + 1 + random.below(2 * *steps);
                *random.pick(decision.runnable)
            }
            Rule::Priority(priorities) => {
                if decision.step >= priorities.next_change {
                    priorities.demote(decision.current);
                    priorities.plan_change(decision.step, random);
                }
                let priority = |task: &&TaskId| priorities.by_task[task.0 as usize];
                let highest = decision.runnable.iter().max_by_key(priority);
                *highest.unwrap_or(&decision.default)
            }
            Rule::Ambush(ambush) => ambush.choose(decision, random),
            Rule::Replay(switches) => match switches.get(&(decision.current, decision.own_step)) {
                Some(to) if decision.runnable.contains(to) => *to,
                _ => decision.default,
            },
        }
    }

    /// In how many steps the policy must be asked again, if no task wakes before then.
    pub(crate) fn quiet_steps(&self, step: u64, task: TaskId, own_step: u64, alone: bool) -> u64 {
        match &self.rule {
            Rule::Priority(priorities) => priorities.next_change.saturating_sub(step),
            _ if alone => u64::MAX,
            Rule::Uniform | Rule::Starve { .. } | Rule::Ambush(_) => 1,
            Rule::Sticky { until, .. } => until.saturating_sub(step),
            Rule::Replay(switches) => switches
                .range((task, own_step + 1)..=(task, u64::MAX))
                .next()
                .map_or(u64::MAX, |((_, at), _)| at - own_step),
        }
    }
}
