//! The event store's workload.
//!
//! The oracle follows which definitions, batches of events and remembered queries each state holds.
//! Every answer is then held against a plain list of the rows of that state, in `model`, which
//! shares no code with the store.

mod generator;
mod model;
mod operation;
mod question;
mod reading;
mod session;
mod writes;

use stormkeel::{Db, Result};
use stormkeel_crashtest::Random;
use stormkeel_stores::events::EventStore;

use crate::workloads::oracle::Claim;
use crate::workloads::store::{Checked, Client, Store};
use generator::Generator;
use operation::Operation;
use session::EventsSession;

/// The oracle's tables. A batch goes under the id of its operation, which each of its events holds.
const FIELDS: &str = "the event types and their later fields";
const BATCHES: &str = "the batches of events";
const ARRIVAL: &str = "the batch that arrived last";
const REMEMBERED: &str = "the remembered queries";

/// The event store: definitions, appends and loads, sealing and merging in the background, queries,
/// replays, snapshots and remembered queries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Events;

impl Store for Events {
    const NAME: &'static str = "events";

    const MARKS: &'static [&'static str] = &[
        "events.abandoned_stage",
        "events.frames_expired",
        "events.in_parallel",
        "events.merged",
        "events.order_skipped_zones",
        "events.order_turned_page",
        "events.remembered_extended",
        "events.remembered_recomputed",
        "events.sealed",
        "events.stage_discarded",
        "events.staged",
        "events.upkeep_failed",
    ];

    type Operation = Operation;
    type Session = EventsSession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> Operation + use<> {
        let mut generator = Generator::new(random);
        move |random| generator.draw(random)
    }

    fn simpler(operation: &Operation) -> Vec<Operation> {
        operation.simpler()
    }

    fn attach(db: &Db) -> Result<EventsSession> {
        Ok(EventsSession::new(db))
    }

    fn apply(session: &EventsSession, client: &Client<'_>, operation: &Operation) -> Checked {
        Ok(session.apply(client, operation)?)
    }

    fn read_all(db: &Db) -> Checked<Vec<Claim>> {
        let store = EventStore::builder(db).read_only(true).threads(1).open()?;
        let view = store.view()?;
        Ok(reading::contents(&view)?.claims())
    }
}
