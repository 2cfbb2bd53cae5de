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
use stormkeel_stores::ledger::{Error, Reader};

pub use operation::LedgerOperation;
pub use session::LedgerSession;

use crate::invariant::{Invariant, Violation};
use crate::oracle::Claim;
use crate::random::Random;
use crate::store::{Client, Store};
use content::Content;
use operation::Generator;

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

    type Operation = LedgerOperation;
    type Session = LedgerSession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> LedgerOperation + use<> {
        let mut generator = Generator::new(random);
        move |random| LedgerOperation(generator.draw(random))
    }

    fn simpler(operation: &LedgerOperation) -> Vec<LedgerOperation> {
        Vec::from_iter(operation.0.simpler().map(LedgerOperation))
    }

    fn attach(db: &Db) -> Result<LedgerSession> {
        Ok(LedgerSession::new(db))
    }

    fn apply(session: &LedgerSession, client: &Client, operation: &LedgerOperation) -> Result<()> {
        match session.apply(client, &operation.0) {
            Ok(()) => {}
            Err(Trouble::Kernel(error)) => return Err(error),
            Err(Trouble::Wrong { expected, found }) => {
                client.fail(Violation::new(Invariant::Check, expected, found));
            }
        }
        Ok(())
    }

    fn read_all(db: &Db) -> Result<Vec<Claim>> {
        let mut content = Content::default();
        let checked = match Reader::open(db) {
            Err(Error::NoLedger) => Ok(()),
            Err(other) => Err(other.into()),
            Ok(reader) => {
                let reader = reader.snapshot();
                let read = content.read(&reader);
                read.and_then(|()| checks::derived(&reader, &content))
            }
        };
        match checked {
            Ok(()) => Ok(content.claims()),
            Err(Trouble::Kernel(error)) => Err(error),
            Err(Trouble::Wrong { expected, found }) => {
                Ok(vec![Claim::complaint(&expected, &found)])
            }
        }
    }
}

/// Why an operation or a check has not succeeded.
enum Trouble {
    /// A fault may explain this.
    Kernel(stormkeel::Error),
    /// Nothing explains this.
    Wrong { expected: String, found: String },
}

type Checked<T = ()> = Result<T, Trouble>;

impl From<stormkeel::Error> for Trouble {
    fn from(error: stormkeel::Error) -> Trouble {
        Trouble::Kernel(error)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Trouble {
        match error {
            Error::Kernel(error) => Trouble::Kernel(error),
            other => Trouble::Wrong {
                expected: "no refusal".to_owned(),
                found: other.to_string(),
            },
        }
    }
}

fn expect<T: PartialEq + std::fmt::Debug>(
    what: impl Fn() -> String,
    right: T,
    found: T,
) -> Checked {
    match right == found {
        true => Ok(()),
        false => Err(Trouble::Wrong {
            expected: format!("{} to be {right:?}", what()),
            found: format!("{found:?}"),
        }),
    }
}
