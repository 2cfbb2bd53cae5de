//! The ledger that the clients of one process share, and the operations that are not writes.

use std::cell::Cell;
use std::rc::Rc;

use stormkeel::Db;
use stormkeel_stores::ledger::{Assertion, Error, Ledger, Reader, StandardLens, Timestamp, Vote};

use super::checks;
use super::content::{AUDIT_TIMES, Content, Fact};
use super::operation::Operation;
use super::pool::{POOL, SINGLES, TOPICS};
use crate::workloads::oracle;
use crate::workloads::store::{Checked, Client, Lazy, expect};

/// Mostly so small that the pool's few records take several batches.
const INDEX_BATCHES: [usize; 5] = [1, 2, 5, 16, 1024];

/// The handles of [`LedgerStore`](super::LedgerStore).
pub struct LedgerSession {
    /// Opened by the first operation that needs it, so that a backlog may outlast several crashes.
    ledger: Lazy<Ledger>,
    /// How many rebuilds have begun, and how many of those have returned.
    pub(super) rebuilds: Cell<(u32, u32)>,
}

impl LedgerSession {
    pub(super) fn new(db: &Db) -> LedgerSession {
        LedgerSession {
            ledger: Lazy::new(db, "the workload's ledger"),
            rebuilds: Cell::default(),
        }
    }

    pub(super) fn apply(&self, client: &Client, operation: &Operation) -> Checked {
        match *operation {
            Operation::Write { what, wait } => self.write(client, what, wait),
            Operation::Forge { assertion } => forge(&*self.ledger(client)?, assertion % SINGLES),
            Operation::CatchUp => {
                let (reader, content) = self.caught_up(client)?;
                checks::derived(&reader, &content)
            }
            Operation::Resolve { topic, as_of, pack } => {
                let (reader, content) = self.caught_up(client)?;
                if !reader.is_indexed()? {
                    return Ok(());
                }
                checks::resolutions(&reader, &content, (topic % TOPICS.len(), as_of, pack))
            }
            Operation::Audit { topic } => {
                audit(&*self.ledger(client)?, client, topic % TOPICS.len())
            }
            Operation::VerifyLedger => checks::clean(&self.ledger(client)?.verify()?),
            Operation::Rebuild => {
                let ledger = self.ledger(client)?;
                self.rebuilds.update(|(begun, ended)| (begun + 1, ended));
                let ending = ledger.rebuild_indexes();
                self.rebuilds.update(|(begun, ended)| (begun, ended + 1));
                Ok(ending?)
            }
            Operation::DropLedger => {
                self.ledger.drop_if_idle();
                Ok(())
            }
            Operation::Noise { bytes } => Ok(client.db().put("noise", vec![0; bytes.into()])?),
        }
    }

    pub(super) fn ledger(&self, client: &Client) -> Checked<Rc<Ledger>> {
        let batch = INDEX_BATCHES[client.operation() as usize % INDEX_BATCHES.len()];
        let builder = || Ledger::builder(client.db()).audit(true).index_batch(batch);
        Ok(self.ledger.get_or_open(|| builder().open())?)
    }

    fn caught_up(&self, client: &Client) -> Checked<(Reader, Content)> {
        self.ledger(client)?.catch_up()?;
        let (reader, content) = look(client)?;
        if client.is_alone() {
            expect(
                || "is_indexed after a wait".into(),
                true,
                reader.is_indexed()?,
            )?;
        }
        Ok((reader, content))
    }
}

/// Takes a snapshot that audits nothing, and has the oracle judge its content.
pub(super) fn look(client: &Client) -> Checked<(Reader, Content)> {
    let reader = Reader::open(client.db())?;
    let (reader, view) = client.view(|| Ok((reader.snapshot(), oracle::Reader::Live)))?;
    let mut content = Content::default();
    content.read(&reader)?;
    client.claim(&view, content.claims());
    Ok((reader, content))
}

fn forge(ledger: &Ledger, number: usize) -> Checked {
    let said = &POOL.assertions[number];
    let (mut assertion, mut vote) = (said.signed.to_bytes(), said.votes[0].signed.to_bytes());
    let starts = (assertion.len() - 64, vote.len() - 64);
    assertion[starts.0..].swap_with_slice(&mut vote[starts.1..]);

    let endings = [
        ledger.submit(&Assertion::from_bytes(&assertion)?),
        ledger.vote(&Vote::from_bytes(&vote)?),
    ];
    let refused = endings.map(|ending| matches!(ending, Err(Error::BadSignature { .. })));
    expect(
        || "the refusals of two forgeries".into(),
        [true; 2],
        refused,
    )
}

fn audit(ledger: &Ledger, client: &Client, topic: usize) -> Checked {
    let operation = i64::from(client.operation());
    // A query has no receipt, so the oracle could not order it among other clients' writes.
    let commit = (client.is_alone())
        .then(|| client.begin_commit(vec![Fact::Audit(operation).write()], true));
    let as_of = Timestamp::from_micros(match commit {
        Some(_) => AUDIT_TIMES + operation,
        None => -operation,
    });
    let ending = ledger.winner(checks::query(topic).as_of(as_of), StandardLens::Votes);
    match (commit, &ending) {
        (None, _) => {}
        (Some(commit), Ok(_)) => client.acknowledge(commit, None),
        (Some(commit), Err(Error::Kernel(error))) => client.conclude(commit, Err(error.clone()))?,
        (Some(commit), Err(_)) => client.withdraw(commit),
    }
    let right = vec![ending?.map(|winner| winner.hash())];

    let mut found = Vec::new();
    for record in ledger.audits() {
        let record = record?;
        found.extend((record.as_of == Some(as_of)).then_some(record.winner));
    }
    expect(|| "the audited winner".into(), right, found)
}
