//! The ledger store's workload.
//!
//! The oracle holds what was submitted, as the `content` of a few tables, and never hears of the
//! indexer's commits. What the ledger derives from that content is held against a `model`, at each
//! recovery and whenever an operation asks.

mod checks;
mod content;
mod model;
mod operation;
mod pool;
mod session;
mod writes;

use stormkeel::{Db, Result};
use stormkeel_crashtest::Random;
use stormkeel_stores::ledger::{Error, Reader};

use crate::workloads::oracle::Claim;
use crate::workloads::store::{Checked, Client, Store};
use content::Content;
use operation::{Generator, Operation};
use session::LedgerSession;

/// Assertions, votes and settings in a ledger, with its indexer running.
#[derive(Clone, Copy, Debug, Default)]
pub struct LedgerStore;

impl Store for LedgerStore {
    const NAME: &'static str = "ledger";

    const MARKS: &'static [&'static str] = &[
        "ledger.checked_behind",
        "ledger.checked_caught_up",
        "ledger.commit_staged",
        "ledger.feed_expired",
        "ledger.indexer_failed",
        "ledger.job_resumed",
        "ledger.job_took_several_batches",
        "ledger.older_vote_ignored",
        "ledger.quota_spent",
        "ledger.ranking_refilled",
        "ledger.rescan_began",
        "ledger.resumed_behind",
        "ledger.write_retried",
        "ledger.write_slowed",
        "ledger.write_stalled",
    ];

    const SCALE: u64 = 16;

    type Operation = Operation;
    type Session = LedgerSession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> Operation + use<> {
        let mut generator = Generator::new(random);
        move |random| generator.draw(random)
    }

    fn simpler(operation: &Operation) -> Vec<Operation> {
        Vec::from_iter(operation.simpler())
    }

    fn attach(db: &Db) -> Result<LedgerSession> {
        Ok(LedgerSession::new(db))
    }

    fn apply(session: &LedgerSession, client: &Client, operation: &Operation) -> Checked {
        session.apply(client, operation)
    }

    fn read_all(db: &Db) -> Checked<Vec<Claim>> {
        let mut content = Content::default();
        match Reader::open(db) {
            Err(Error::NoLedger) => {}
            opened => {
                let reader = opened?;
                let snapshot = reader.snapshot();
                content.read(&snapshot)?;
                checks::derived(&snapshot, &content)?;
            }
        }
        Ok(content.claims())
    }
}
