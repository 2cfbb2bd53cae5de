//! What a workload and a check work with: the machine, the steps, and the notes of commits.
//!
//! The notes live outside the simulated machine, so they outlast every crash.

use std::error::Error;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};
use std::{iter, vec};

use stormkeel::env::Env;

use super::script::Operation;
use super::witness::Witness;
use crate::interpose::interpose;
use crate::invariant::{Invariant, Violation};
use crate::lock;
use crate::random::Random;
use crate::run::{Life, Run};
use crate::workload;

/// What a workload or a check returns.
pub type TrialResult<T = ()> = Result<T, Box<dyn Error>>;

/// One process of a test. Clones share it, and may go to other tasks.
#[derive(Clone, Debug)]
pub struct Trial<T> {
    run: Run,
    life: Life,
    env: Env,
    queue: Arc<Mutex<Queue>>,
    notes: Notes<T>,
    /// What `expect_latest` found wrong before any crash.
    findings: Arc<Mutex<Vec<Violation>>>,
}

/// What the processes of one run share.
#[derive(Clone)]
pub(super) struct Stage<T> {
    pub run: Run,
    pub witness: Arc<Witness>,
    notes: Notes<T>,
}

impl<T> Stage<T> {
    pub fn new(run: &Run) -> Stage<T> {
        Stage {
            run: run.clone(),
            witness: Arc::new(Witness::new(run)),
            notes: Notes::default(),
        }
    }
}

#[derive(Debug)]
struct Queue {
    operations: vec::IntoIter<workload::Step<Operation>>,
    stopping: bool,
}

type Notes<T> = Arc<Mutex<Vec<Note<T>>>>;

#[derive(Debug)]
struct Note<T> {
    value: T,
    /// How many commits had begun when this one was acknowledged.
    acknowledged_at: Option<usize>,
}

/// One piece of work. What it does should depend on this alone, so that others can be shrunk away.
#[derive(Clone, Debug)]
pub struct Step {
    id: u32,
    random: Random,
}

impl Step {
    /// A number that no other step of the seed has. Later steps have higher ones.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Its own source of choices.
    pub fn random(&mut self) -> &mut Random {
        &mut self.random
    }
}

/// A commit that has begun. Unless it is acknowledged, it stays in doubt.
#[derive(Debug)]
#[must_use = "a commit that is never acknowledged need not survive"]
pub struct Attempt<T> {
    trial: Trial<T>,
    index: usize,
}

impl<T: Debug> Attempt<T> {
    /// Says that the commit is durable. After a crash this does nothing: nobody is there to hear.
    pub fn acknowledge(self) {
        if self.trial.life.has_crashed() {
            return;
        }
        let mut notes = lock(&self.trial.notes);
        notes[self.index].acknowledged_at = Some(notes.len());
        let value = &notes[self.index].value;
        self.trial.run.acknowledge(|| format!("{value:?}"));
    }
}

impl<T> Trial<T> {
    /// Whether `violation` is known to date from before any crash.
    pub(super) fn found_alive(&self, violation: &Violation) -> bool {
        lock(&self.findings).contains(violation)
    }
}

impl<T: Clone + Debug> Trial<T> {
    pub(super) fn new(
        stage: &Stage<T>,
        life: &Life,
        operations: Vec<workload::Step<Operation>>,
    ) -> Trial<T> {
        let queue = Queue {
            stopping: operations.is_empty(),
            operations: operations.into_iter(),
        };
        Trial {
            run: stage.run.clone(),
            life: life.clone(),
            env: interpose(life.env().clone(), stage.witness.clone()),
            queue: Arc::new(Mutex::new(queue)),
            notes: stage.notes.clone(),
            findings: Arc::default(),
        }
    }

    /// The simulated machine. Its disk starts empty, with `/` as the working directory.
    pub fn env(&self) -> &Env {
        &self.env
    }

    /// The steps that this process is to take. They end early if it crashes. Several tasks may
    /// take from them at once.
    pub fn steps(&self) -> impl Iterator<Item = Step> + '_ {
        iter::from_fn(|| self.next_step())
    }

    /// Notes `value`, calls `commit`, and acknowledges the value if that succeeds.
    pub fn commit<R, E>(&self, value: T, commit: impl FnOnce() -> Result<R, E>) -> Result<R, E> {
        let attempt = self.begin(value);
        commit().inspect(|_| attempt.acknowledge())
    }

    /// Notes `value` as in doubt, for code that learns only later that it is durable.
    pub fn begin(&self, value: T) -> Attempt<T> {
        let mut notes = lock(&self.notes);
        notes.push(Note {
            value,
            acknowledged_at: None,
        });
        Attempt {
            trial: self.clone(),
            index: notes.len() - 1,
        }
    }

    /// The commits that must have survived, from all processes so far, in the order they began.
    pub fn acknowledged(&self) -> Vec<T> {
        self.values(|note| note.acknowledged_at.is_some())
    }

    /// The commits that began and were never acknowledged. Each may have survived or not.
    pub fn in_doubt(&self) -> Vec<T> {
        self.values(|note| note.acknowledged_at.is_none())
    }

    /// The check for commits that each replace the one before: `found` must be the last that was
    /// acknowledged, or one that may have come after it. `None` stands for no commit at all.
    pub fn expect_latest(&self, found: Option<T>) -> TrialResult
    where
        T: PartialEq,
    {
        let notes = lock(&self.notes);
        let last = notes.iter().rposition(|one| one.acknowledged_at.is_some());
        let first = last.unwrap_or(0);
        let may_be_latest = |(index, note): &(usize, &Note<T>)| {
            *index >= first || note.acknowledged_at.is_some_and(|begun| begun > first)
        };
        let allowed = notes.iter().enumerate().filter(may_be_latest);
        let allowed = allowed.map(|(_, note)| Some(&note.value));
        let allowed = Vec::from_iter(last.is_none().then_some(None).into_iter().chain(allowed));
        if allowed.contains(&found.as_ref()) {
            return Ok(());
        }

        let invariant = match &found {
            Some(found) if notes.iter().all(|note| note.value != *found) => Invariant::Atomic,
            _ => Invariant::Durable,
        };
        let show = |value: Option<&T>| value.map_or("nothing".into(), |one| format!("{one:?}"));
        let expected = Vec::from_iter(allowed.into_iter().map(show)).join(" or ");
        let violation = Violation::new(invariant, expected, show(found.as_ref()));
        if !self.life.has_crashed() {
            lock(&self.findings).push(violation.clone());
        }
        Err(violation.into())
    }

    fn values(&self, wanted: impl Fn(&Note<T>) -> bool) -> Vec<T> {
        let notes = lock(&self.notes);
        let chosen = notes.iter().filter(|note| wanted(note));
        chosen.map(|note| note.value.clone()).collect()
    }

    fn next_step(&self) -> Option<Step> {
        let mut queue = lock(&self.queue);
        if queue.stopping || self.life.has_crashed() || self.run.has_failed() {
            return None;
        }
        let Some(next) = queue.operations.next() else {
            self.life.crash_if_due();
            return None;
        };
        self.life.begin(next.id);
        let Operation::Step { seed } = next.operation else {
            queue.stopping = true;
            return None;
        };
        Some(Step {
            id: next.id,
            random: Random::new(seed.into(), "step"),
        })
    }
}
