//! The key-value workload: the kernel's own API, with nothing on top.

mod access;
mod catalog;
mod commits;
mod cursor;
mod data;
mod edges;
mod feed;
mod follower;
mod generator;
mod limits;
mod operands;
mod operation;
mod reads;
mod session;
mod simpler;
mod transaction;
mod typed;
mod volume;
mod wakers;

use stormkeel::{Db, Result};
use stormkeel_crashtest::Random;

use crate::workloads::oracle::Claim;
use crate::workloads::store::{Checked, Client, Pins, SetupOperation, Store};
use data::Space;
use generator::Generator;
use operation::Operation;
use session::KvSession;

/// The oracle's table of the keyspaces that have been created.
const CATALOG: &str = "the list of keyspaces";
/// The oracle's table of the named cursors.
const CURSORS: &str = "the list of cursors";

/// All of the kernel's API, over a few keyspaces: writes, reads, snapshots, transactions, tickets,
/// the change feed and a reader in another process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kv;

impl Store for Kv {
    const NAME: &'static str = "kv";

    const MARKS: &'static [&'static str] = &[
        "commit.keyspace_was_dropped",
        "commit.line_was_full",
        "compaction.discarded",
        "cursor.survived_with_its_log",
        "feed.expired",
        "feed.from_read_only_snapshot",
        "feed.from_snapshot",
        "feed.next_log",
        "feed.woken",
        "flush.range_deletes",
        "follower.fed_across_reopen",
        "follower.outlived_its_tail",
        "follower.stale",
        "follower.tail_went",
        "keyspace.long_prefix",
        "keyspace.read_after_drop",
        "limit.refused",
        "swap.mismatch",
        "ticket.dropped",
        "ticket.polled_early",
        "ticket.waker_blocked",
        "ticket.waker_committed",
        "ticket.waker_panicked",
        "transaction.conflict",
        "transaction.conflict_in_group",
        "transaction.retried",
        "transaction.went_first",
        "wal.synced_by_timer",
    ];

    type Operation = Operation;
    type Session = KvSession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> Operation + use<> {
        let mut generator = Generator::new(random);
        move |random| generator.draw(random)
    }

    fn on_cue(cue: SetupOperation, next: &mut impl FnMut() -> Operation) -> Option<Operation> {
        match cue {
            SetupOperation::Look { feed } => Some(Operation::Follower {
                feed,
                from_snapshot: feed,
                wait_ms: 0,
            }),
            SetupOperation::BufferedWrite => {
                std::iter::repeat_with(next).find_map(Operation::buffered)
            }
        }
    }

    fn group_bytes(operations: &[&Operation], clients: usize) -> u64 {
        volume::group_bytes(operations, clients)
    }

    fn key_bytes(operations: &[&Operation]) -> u64 {
        volume::key_bytes(operations)
    }

    fn holdings(session: &KvSession) -> Pins {
        session.holdings()
    }

    fn simpler(operation: &Operation) -> Vec<Operation> {
        operation.simpler()
    }

    fn attach(db: &Db) -> Result<KvSession> {
        KvSession::new(db)
    }

    fn apply(session: &KvSession, client: &Client<'_>, operation: &Operation) -> Checked {
        Ok(session.apply(client, operation)?)
    }

    fn read_all(db: &Db) -> Checked<Vec<Claim>> {
        let mut state = Vec::new();
        for space in Space::ALL {
            let mut entries = Vec::new();
            if let Some(keyspace) = db.find_keyspace(space.name())? {
                for entry in keyspace.iter() {
                    let (key, value) = entry?;
                    entries.push((key.to_vec(), value.to_vec()));
                }
            }
            state.push(Claim::whole(space.name(), entries));
        }

        state.push(catalog::list(db)?);

        let cursors = db.cursors()?.into_iter();
        let cursors = cursors.map(|(name, offset)| (name.into(), offset.to_string().into()));
        state.push(Claim::whole(CURSORS, cursors.collect()));
        Ok(state)
    }
}
