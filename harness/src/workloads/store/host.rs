//! What a client can ask of its process, and what outlives that process.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use stormkeel::env::Env;
use stormkeel::{Builder, Error};
use stormkeel_crashtest::internal::{Life, Run};

use super::Store;
use super::excuses::{During, Excuses};
use super::incremental::BackupModel;
use super::lives::Process;
use super::readers::Checkpoints;
use super::tuning::Tuning;
use crate::workloads::oracle::LogLoss;

/// A [`Process`], whichever its store.
pub(super) trait Host {
    fn run(&self) -> &Run;
    fn tuning(&self) -> &Tuning;
    fn builder(&self) -> Builder;
    fn run_state(&self) -> &RunState;
    fn excuses(&self) -> &Excuses;
    /// Reports an error as a finding, unless a fault explains it.
    fn judge(&self, error: Error, during: During, operation: u32);
    /// An `Env` of `life` for read-only handles.
    fn reader_env(&self, life: &Life) -> Env;
    fn log_loss(&self) -> LogLoss;
    fn checkpoints(&self) -> Checkpoints;
    fn judge_stale(&self, error: Error, since: Checkpoints, operation: u32) -> Result<(), Error>;
}

impl<S: Store> Host for Process<S> {
    fn run(&self) -> &Run {
        &self.run
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    fn builder(&self) -> Builder {
        Process::builder(self)
    }

    fn run_state(&self) -> &RunState {
        &self.run_state
    }

    fn excuses(&self) -> &Excuses {
        &self.excuses
    }

    fn judge(&self, error: Error, during: During, operation: u32) {
        // A background task may find the database closed, but only once a close has begun.
        let during = match (&error, during) {
            (Error::Closed, During::Background) => self.during(),
            _ => during,
        };
        Process::judge::<()>(self, Err(error), during, operation);
    }

    fn reader_env(&self, life: &Life) -> Env {
        self.watched(life, true)
    }

    fn log_loss(&self) -> LogLoss {
        Process::log_loss(self, None)
    }

    fn checkpoints(&self) -> Checkpoints {
        Process::checkpoints(self)
    }

    fn judge_stale(&self, error: Error, since: Checkpoints, operation: u32) -> Result<(), Error> {
        Process::judge_stale::<()>(self, Err(error), since, operation).map(drop)
    }
}

/// What all the processes of a run share.
#[derive(Default)]
pub(super) struct RunState {
    memory: OnceCell<Rc<dyn Any>>,
    neighbour: RefCell<Option<Life>>,
    feed_cap_bytes: Cell<Option<u64>>,
    named_cold_directory: Cell<bool>,
    /// Counts the recoveries that may have dropped a part of the log that had been vouched for.
    pub blind_recoveries: Cell<u32>,
    pub backups: BackupModel,
    /// Whether something else has filled the disk so far.
    pub had_neighbour: Cell<bool>,
}

impl RunState {
    /// A writer starts with these settings.
    pub fn enter(&self, tuning: &Tuning) {
        let caps = [self.feed_cap_bytes.get(), tuning.feed_cap_bytes];
        self.feed_cap_bytes.set(caps.into_iter().flatten().min());
        // A read-only handle must be opened again once the database has another directory.
        if !self
            .named_cold_directory
            .replace(tuning.names_cold_directory)
            && tuning.names_cold_directory
        {
            self.retire_neighbour();
        }
        self.neighbour
            .borrow_mut()
            .take_if(|life| life.has_crashed());
    }

    /// Gives up the second process, because its handles may show what is no longer so.
    pub fn retire_neighbour(&self) {
        self.neighbour.take();
    }

    pub fn neighbour(&self, run: &Run) -> Life {
        let mut neighbour = self.neighbour.borrow_mut();
        neighbour.get_or_insert_with(|| run.start("reader")).clone()
    }

    pub fn feed_cap_bytes(&self) -> u64 {
        self.feed_cap_bytes.get().unwrap_or(u64::MAX)
    }

    pub fn memory<T: Any + Default>(&self) -> Rc<T> {
        let memory = self.memory.get_or_init(|| Rc::new(T::default())).clone();
        memory.downcast().expect("a store has one type of memory")
    }
}
