//! The memory workload: the memory store against plain maps.
//!
//! The oracle holds the entries and the edges. Time ranges, walks and searches are worked out from
//! those in `model.rs`, which shares no code with the store.

mod generator;
mod model;
mod operation;
mod queries;
mod session;
mod state;
mod writes;

use stormkeel::{Db, Result};
use stormkeel_crashtest::Random;

use crate::workloads::oracle::Claim;
use crate::workloads::store::{Checked, Client, Store};
use generator::Generator;
use operation::MemoryOperation;
use session::MemorySession;

/// The memory store: batches of entries and edges, every query beside writes, and an index so small
/// that it is saved, swept and caught up all the time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory;

impl Store for Memory {
    const NAME: &'static str = "memory";

    const MARKS: &'static [&'static str] = &[
        "memory.index_caught_up",
        "memory.index_left_behind",
        "memory.index_loaded",
        "memory.index_saved",
        "memory.refused",
        "memory.retried",
        "memory.saved_by_another",
        "memory.search_ahead_of_index",
        "memory.search_met_deleted",
        "memory.search_walked",
        "memory.search_widened",
        "memory.sweep_paused",
        "memory.swept",
    ];

    type Operation = MemoryOperation;
    type Session = MemorySession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> MemoryOperation + use<> {
        let mut generator = Generator::new(random);
        move |random| generator.draw(random)
    }

    fn simpler(operation: &MemoryOperation) -> Vec<MemoryOperation> {
        operation.simpler()
    }

    fn attach(_: &Db) -> Result<MemorySession> {
        Ok(MemorySession::default())
    }

    fn apply(session: &MemorySession, client: &Client, operation: &MemoryOperation) -> Checked {
        session.apply(client, operation)
    }

    fn read_all(db: &Db) -> Checked<Vec<Claim>> {
        state::read_all(db)
    }
}
