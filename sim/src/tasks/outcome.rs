//! How a run ended.

use std::fmt;

use crate::{ProcessId, TaskId};

/// What [`Machine::run`](crate::Machine::run) returns.
#[derive(Debug)]
#[must_use = "a task may have panicked or deadlocked"]
#[non_exhaustive]
pub struct Outcome<T> {
    /// The driver's value, if it returned.
    pub value: Option<T>,
    /// The panics of all tasks, joined or not, in order.
    pub panics: Vec<TaskPanic>,
    /// The deadlock or spin that ended the run, if one did.
    pub stuck: Option<RunError>,
}

impl<T> Outcome<T> {
    pub(crate) fn new(value: Option<T>, panics: Vec<TaskPanic>, stuck: Option<RunError>) -> Self {
        Outcome {
            value,
            panics,
            stuck,
        }
    }

    /// The driver's value if all went well. A panic comes before the deadlock that it may cause.
    pub fn into_result(self) -> Result<T, RunError> {
        let panic = self.panics.into_iter().next().map(RunError::Panic);
        match panic.or(self.stuck) {
            Some(error) => Err(error),
            None => self.value.ok_or(RunError::Deadlock(Vec::new())),
        }
    }
}

/// Why a run failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// A task panicked.
    #[error("{0}")]
    Panic(TaskPanic),
    /// No task could run and no timer was set. Lists the tasks that were left.
    #[error("deadlock: {}", list(.0))]
    Deadlock(Vec<TaskPlace>),
    /// The step budget was spent. Lists the tasks that were left.
    #[error("the run spins past its step budget: {}", list(.0))]
    Spin(Vec<TaskPlace>),
}

fn list(places: &[TaskPlace]) -> String {
    let places: Vec<String> = places.iter().map(ToString::to_string).collect();
    places.join("; ")
}

/// Where a task last stood.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskPlace {
    /// The task.
    pub task: TaskId,
    /// Its name.
    pub name: String,
    /// Its process.
    pub process: ProcessId,
    /// The lock, condition variable or call.
    pub place: &'static str,
}

impl fmt::Display for TaskPlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {} ({}) at {}", self.task.0, self.name, self.place)
    }
}

/// A panic that ended a task, or that the task caught and reported.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskPanic {
    /// The task.
    pub task: TaskId,
    /// Its name.
    pub name: String,
    /// Its process.
    pub process: ProcessId,
    /// What the panic said.
    pub message: String,
    /// File, line and column, unless another panic hook has replaced the simulator's.
    pub location: Option<String>,
}

impl fmt::Display for TaskPanic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {} ({}) panicked", self.task.0, self.name)?;
        if let Some(location) = &self.location {
            write!(f, " at {location}")?;
        }
        write!(f, ": {}", self.message)
    }
}
