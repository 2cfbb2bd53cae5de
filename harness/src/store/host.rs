//! What a client can ask of its process, and what outlives that process.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use stormkeel::Builder;

use super::Store;
use super::lives::Process;
use super::tuning::Tuning;
use crate::run::{Life, Run};

/// A [`Process`], whichever its store.
pub(super) trait Host {
    fn run(&self) -> &Run;
    fn tuning(&self) -> &Tuning;
    fn builder(&self) -> Builder;
    fn lasting(&self) -> &Lasting;
    fn is_disturbed(&self) -> bool;
    fn may_be_blind(&self) -> bool;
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

    fn lasting(&self) -> &Lasting {
        &self.lasting
    }

    fn is_disturbed(&self) -> bool {
        self.life.has_crashed() || self.excuses.may_have_halted()
    }

    fn may_be_blind(&self) -> bool {
        self.excuses.log_has_rotted() || self.excuses.log_was_reverted()
    }
}

/// What all the processes of a run share.
#[derive(Default)]
pub(super) struct Lasting {
    memory: OnceCell<Rc<dyn Any>>,
    neighbour: RefCell<Option<Life>>,
    feed_cap_bytes: Cell<Option<u64>>,
    named_cold_directory: Cell<bool>,
}

impl Lasting {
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

    /// Gives up the second process, because the log that it has read may be gone.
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
