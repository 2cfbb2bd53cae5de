//! What the clients of one process share: the store's handles, and a record of the writes.

use std::cell::RefCell;

use stormkeel_stores::memory::{Error, MemoryStore};

use super::model::Fact;
use super::operation::{Action, DIMENSION, MemoryOperation, Name};
use crate::invariant::{Invariant, Violation};
use crate::store::Client;

/// The handles of the [`Memory`](super::Memory) workload in one process.
#[derive(Default)]
pub struct MemorySession {
    handles: [RefCell<Option<MemoryStore>>; 2],
    /// Every batch that has begun, so that a query can tell which overlapped it.
    pub(super) batches: RefCell<Vec<Begun>>,
}

pub(super) struct Begun {
    /// No fact is a delete.
    pub entries: Vec<(Name, Option<Fact>)>,
    pub has_ended: bool,
}

/// Why an operation has stopped.
pub(super) enum Stop {
    Store(Error),
    Wrong { expected: String, found: String },
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Store(error)
    }
}

impl From<stormkeel::Error> for Stop {
    fn from(error: stormkeel::Error) -> Stop {
        Stop::Store(error.into())
    }
}

impl Stop {
    pub fn wrong(expected: impl Into<String>, found: impl Into<String>) -> Stop {
        let (expected, found) = (expected.into(), found.into());
        Stop::Wrong { expected, found }
    }

    /// Faults can excuse only the kernel's errors.
    pub fn into_finding(self) -> stormkeel::Result<Violation> {
        Ok(match self {
            Stop::Store(Error::Kernel(error)) => return Err(error),
            Stop::Store(error) => Violation::new(Invariant::Honest, "success", error.to_string()),
            Stop::Wrong { expected, found } => Violation::new(Invariant::Honest, expected, found),
        })
    }
}

/// One operation under way.
pub(super) struct Work<'a> {
    pub session: &'a MemorySession,
    pub client: &'a Client<'a>,
    pub store: MemoryStore,
    pub operation: &'a MemoryOperation,
}

impl MemorySession {
    pub(super) fn apply(
        &self,
        client: &Client<'_>,
        operation: &MemoryOperation,
    ) -> stormkeel::Result<()> {
        if let Err(stop) = self.carry_out(client, operation) {
            client.fail(stop.into_finding()?);
        }
        Ok(())
    }

    fn carry_out(&self, client: &Client<'_>, operation: &MemoryOperation) -> Result<(), Stop> {
        let handle = &self.handles[usize::from(operation.second)];
        let kept = handle.borrow().clone();
        let store = kept.map_or_else(|| open(client, operation), Ok)?;
        // To drop a handle may switch tasks, so no cell is borrowed meanwhile.
        drop(handle.replace(Some(store.clone())));
        let work = Work {
            session: self,
            client,
            store,
            operation,
        };
        match operation.action {
            Action::Write {
                ref steps,
                buffered,
            } => work.write(steps, buffered),
            Action::Get { ref names } => work.get(names),
            Action::Neighbours { name, way } => work.neighbours(name, way),
            Action::Walk { name, way, depth } => work.walk(name, way, depth),
            Action::Between { times } => work.between(times),
            Action::Search(ref search) => work.search(search),
            Action::Candidates { name, top } => work.candidates(name, top),
            Action::SaveIndex => Ok(work.store.save_index()?),
            Action::Optimize => Ok(work.store.optimize()?),
            Action::VerifyStore => Ok(work.store.verify()?),
            Action::DropHandle => {
                drop(handle.take());
                Ok(())
            }
        }
    }
}

/// With so few links and candidates, a dozen entries make a graph that is worth walking.
fn open(client: &Client<'_>, operation: &MemoryOperation) -> Result<MemoryStore, Error> {
    let builder = MemoryStore::builder(client.db())
        .metric(operation.metric)
        .dimension(DIMENSION)
        .links(2)
        .ef_construction(4)
        .ef_search(1);
    match operation.save_every {
        Some(changes) => builder.save_index_every(changes).open(),
        None => builder.open(),
    }
}
