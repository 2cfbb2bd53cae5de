//! What the clients of one process share: the store's handles, and a record of the writes.

use std::cell::RefCell;

use stormkeel_stores::memory::{Error, MemoryStore};

use super::model::Fact;
use super::operation::{Action, DIMENSION, MemoryOperation, Name};
use crate::workloads::store::{Checked, Client, expect};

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

/// One operation under way.
pub(super) struct Work<'a> {
    pub session: &'a MemorySession,
    pub client: &'a Client<'a>,
    pub store: MemoryStore,
    pub operation: &'a MemoryOperation,
}

impl MemorySession {
    pub(super) fn apply(&self, client: &Client<'_>, operation: &MemoryOperation) -> Checked {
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
            Action::VerifyStore => {
                let findings = work.store.verify()?.findings;
                expect(|| "the findings of verify".into(), &vec![], &findings)
            }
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
