//! Draws the operations of one seed, each seed with its own mix of kinds.

use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;

use super::edges::EXCESSES;
use super::operands::Operands;
use super::operation::{Commit, End, Operation, Place, Route, Step, Submission, Wait};

const SLOTS: u64 = 3;
const CROWDING_OPERATIONS: u32 = 40;

#[derive(Clone, Copy)]
enum Kind {
    Put,
    Delete,
    SyncBatch,
    BufferedBatch,
    Get,
    Scan,
    KeptScan,
    Advance,
    Snapshot,
    Release,
    Keyspace,
    DropKeyspace,
    Keyspaces,
    DeleteRange,
    Transaction,
    Transact,
    Contend,
    Swap,
    Tickets,
    Feed,
    Follow,
    Cursor,
    Follower,
    AtALimit,
}

const KINDS: &[(Kind, u64)] = &[
    (Kind::Put, 24),
    (Kind::Delete, 7),
    (Kind::SyncBatch, 10),
    (Kind::BufferedBatch, 18),
    (Kind::Get, 18),
    (Kind::Scan, 8),
    (Kind::KeptScan, 3),
    (Kind::Advance, 6),
    (Kind::Snapshot, 3),
    (Kind::Release, 1),
    (Kind::Keyspace, 1),
    (Kind::DropKeyspace, 1),
    (Kind::Keyspaces, 1),
    (Kind::DeleteRange, 2),
    (Kind::Transaction, 10),
    (Kind::Transact, 2),
    (Kind::Contend, 2),
    (Kind::Swap, 2),
    (Kind::Tickets, 4),
    (Kind::Feed, 1),
    (Kind::Follow, 5),
    (Kind::Cursor, 3),
    (Kind::Follower, 2),
    (Kind::AtALimit, 1),
];

const PLACES_FOR_CURSORS: &[(Place, u64)] = &[
    (Place::Kept, 5),
    (Place::Newest, 3),
    (Place::Oldest, 1),
    (Place::Nowhere, 1),
];

pub(super) struct Generator {
    kinds: Vec<(Kind, u64)>,
    operands: Operands,
    drawn: u32,
}

impl Generator {
    pub fn new(random: &mut Random) -> Generator {
        let mut kinds = random.swarm(KINDS);
        // A seed that writes nothing has nothing to lose.
        let writer = random.pick(&[Kind::Put, Kind::SyncBatch, Kind::BufferedBatch]);
        kinds.push((writer, 20));
        // A long unsynced tail gives a power cut the most ways to tear it.
        if random.one_in(5) {
            kinds.push((Kind::BufferedBatch, 300));
        }
        // Old versions pile up under snapshots, until those of one key fill several blocks.
        if random.one_in(10) {
            kinds.extend([(Kind::Snapshot, 30), (Kind::Get, 150), (Kind::Put, 100)]);
        }
        Generator {
            kinds,
            operands: Operands::new(random),
            drawn: 0,
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> Operation {
        let operation = self.untyped(random);
        match self.operands.typed {
            true => Operation::Typed {
                then: Box::new(operation),
            },
            false => operation,
        }
    }

    fn untyped(&mut self, random: &mut Random) -> Operation {
        self.drawn += 1;
        // A crash often cuts a crowd short, so it is asked for again and again.
        if let Some(count) = self
            .operands
            .edges
            .crowd
            .filter(|_| self.drawn <= CROWDING_OPERATIONS)
        {
            let name_bytes = 3;
            return Operation::Crowd { count, name_bytes };
        }
        let operation = self.operation(random);
        let uses_handles = matches!(
            operation,
            Operation::Put { .. }
                | Operation::Batch { .. }
                | Operation::Get { .. }
                | Operation::Scan { .. }
                | Operation::Transaction { .. }
        );
        match uses_handles && self.operands.keyspaces.len() > 1 && random.one_in(10) {
            true => Operation::Stale {
                then: Box::new(operation),
            },
            false => operation,
        }
    }

    fn operation(&mut self, random: &mut Random) -> Operation {
        let keyspace = random.pick(self.operands.keyspaces);
        if let Some(bulk) = self.operands.edges.bulk(keyspace, random) {
            return bulk;
        }
        let slot = random.between(0..=SLOTS - 1) as u8;
        let snapshot = random.one_in(3).then_some(slot);
        let from = random.pick(&[End::Front, End::Back, End::Both]);
        let wait_ms = random.pick(&[0, 0, 0, 1, 30]);
        match random.weighted(&self.kinds) {
            Kind::Put => self.operands.change(random, false).alone(),
            Kind::Delete => self.operands.change(random, true).alone(),
            kind @ (Kind::SyncBatch | Kind::BufferedBatch) => Operation::Batch {
                buffered: matches!(kind, Kind::BufferedBatch),
                writes: self.operands.edits(random),
            },
            Kind::Get => Operation::Get {
                keyspace,
                key: self.operands.key_or_near(random),
                snapshot,
            },
            kind @ (Kind::Scan | Kind::KeptScan) => {
                let kept = matches!(kind, Kind::KeptScan);
                Operation::Scan {
                    keyspace,
                    keys: self.operands.keys(random),
                    from,
                    steps: (kept || random.one_in(2)).then(|| random.scaled(0..=7) as u32),
                    snapshot,
                    keep: kept.then_some(slot),
                }
            }
            Kind::Advance => Operation::Advance {
                slot,
                from,
                steps: (!random.one_in(4)).then(|| random.scaled(1..=7) as u32),
            },
            Kind::Snapshot => Operation::Snapshot {
                slot,
                read: random.one_in(2),
                follow: random.one_in(3),
            },
            Kind::Release => Operation::Release { slot },
            Kind::Keyspace => Operation::Keyspace { keyspace },
            Kind::DropKeyspace => Operation::DropKeyspace { keyspace },
            Kind::Keyspaces => Operation::Keyspaces,
            Kind::DeleteRange => Operation::DeleteRange {
                keyspace,
                keys: self.operands.keys(random),
            },
            Kind::Transaction => Operation::Transaction {
                slot: slot / 2,
                steps: self.steps(random),
                commit: random.pick(&[
                    None,
                    None,
                    None,
                    Some(Commit::Sync),
                    Some(Commit::Buffered),
                    Some(Commit::Ticket),
                ]),
            },
            Kind::Transact => Operation::Transact {
                steps: self.steps(random),
            },
            Kind::Contend => Operation::Contend {
                steps: self.steps(random),
                rival: self.operands.change(random, false),
            },
            Kind::Swap => {
                let delete = random.one_in(self.operands.delete_odds);
                Operation::Swap {
                    change: self.operands.change(random, delete),
                    expects_absent: random.one_in(4),
                }
            }
            Kind::Tickets => Operation::Tickets {
                batches: Vec::from_iter((0..random.between(1..=4)).map(|_| Submission {
                    buffered: random.one_in(2),
                    writes: self.operands.edits(random),
                })),
                wait: random.pick(&[
                    Wait::InOrder,
                    Wait::LastFirst,
                    Wait::Poll,
                    Wait::Drop,
                    Wait::WakerPanics,
                    Wait::WakerBlocks,
                    Wait::WakerCommits,
                ]),
            },
            Kind::Feed => Operation::Feed {
                slot: slot / 2,
                from: random.pick(&[Place::Oldest, Place::Newest, Place::Kept, Place::Nowhere]),
            },
            Kind::Follow => Operation::Follow {
                slot: slot / 2,
                steps: random.one_in(3).then(|| random.scaled(1..=7) as u32),
                wait_ms,
                wake: random
                    .one_in(5)
                    .then(|| self.operands.change(random, false)),
            },
            Kind::Cursor => {
                let [writes, later] = [2, 3].map(|odds| match random.one_in(odds) {
                    true => self.operands.edits(random),
                    false => Vec::new(),
                });
                Operation::Cursor {
                    slot: slot / 2,
                    to: random.weighted(PLACES_FOR_CURSORS),
                    buffered: random.one_in(2),
                    writes,
                    later,
                }
            }
            Kind::Follower => Operation::Follower {
                feed: random.one_in(2),
                from_snapshot: random.one_in(2),
                wait_ms,
            },
            Kind::AtALimit => match random.between(1..=6) {
                1 => self.operands.edges.long_named_keyspace(),
                2 | 3 => self.operands.edges.idle_cursor(random),
                _ => Operation::Oversize {
                    excess: random.pick(EXCESSES),
                    route: random.pick(&[
                        Route::Alone,
                        Route::Batch,
                        Route::Ticket,
                        Route::Transaction,
                    ]),
                    writes: self.operands.edits(random),
                },
            },
        }
    }

    fn steps(&mut self, random: &mut Random) -> Vec<Step> {
        let steps = (0..random.between(1..=5)).map(|_| {
            let keyspace = random.pick(self.operands.keyspaces);
            match random.between(1..=4) {
                1 => Step::Get {
                    keyspace,
                    key: self.operands.key_or_near(random),
                },
                2 => Step::Scan {
                    keyspace,
                    keys: self.operands.keys(random),
                    from: random.pick(&[End::Front, End::Back, End::Both]),
                    steps: (!random.one_in(3)).then(|| random.scaled(0..=7) as u32),
                },
                _ => Step::Write(self.operands.edit(random)),
            }
        });
        steps.collect()
    }
}
