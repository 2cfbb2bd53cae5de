//! Draws the operations of one seed. Few keys are used, so that they are overwritten, deleted
//! and read again at every depth of the tree.

use std::ops::Bound;

use stormkeel::MAX_KEY_BYTES;
use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;

use super::data::{Key, Keys, Space, Value};
use super::edges::{EXCESSES, Edges};
use super::operation::{
    Change, Commit, Edit, End, Operation, Place, Removal, Route, Step, Submission, Wait,
};
use super::typed;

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

/// The longest value of each class: empty, short, within a sector, past one, past a log block.
const LENGTHS: &[((u64, u64), u64)] = &[
    ((0, 0), 12),
    ((1, 24), 200),
    ((25, 200), 50),
    ((400, 1300), 6),
    ((3900, 9000), 1),
];

pub(super) struct Generator {
    kinds: Vec<(Kind, u64)>,
    lengths: Vec<((u64, u64), u64)>,
    keyspaces: &'static [Space],
    /// Sorted.
    keys: Vec<Key>,
    /// Where the next write goes, for a seed that writes its keys in order.
    next_key: Option<usize>,
    batch_writes: u64,
    delete_odds: u64,
    /// One write of a batch in this many deletes a range. Some seeds have none, and so keep more.
    range_odds: Option<u64>,
    edges: Edges,
    /// The last key of an edge's length that was written, which reads and ranges then aim at too.
    edge_key: Option<Key>,
    typed: bool,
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
        let edges = Edges::draw(random);
        let keyspaces = edges.crowd.map_or_else(|| random.scaled(1..=4), |_| 4);
        Generator {
            kinds,
            lengths: random.swarm(LENGTHS),
            keyspaces: &Space::ALL[..keyspaces as usize],
            keys: draw_keys(random),
            next_key: random.one_in(5).then_some(0),
            batch_writes: random.scaled(2..=12),
            delete_odds: random.scaled(2..=10),
            range_odds: (!random.one_in(3)).then(|| random.scaled(4..=63)),
            edges,
            edge_key: None,
            typed: random.one_in(10),
            drawn: 0,
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> Operation {
        let operation = self.untyped(random);
        match self.typed {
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
        match uses_handles && self.keyspaces.len() > 1 && random.one_in(10) {
            true => Operation::Stale {
                then: Box::new(operation),
            },
            false => operation,
        }
    }

    fn operation(&mut self, random: &mut Random) -> Operation {
        let keyspace = random.pick(self.keyspaces);
        if let Some(bulk) = self.edges.bulk(keyspace, random) {
            return bulk;
        }
        let slot = random.between(0..=SLOTS - 1) as u8;
        let snapshot = random.one_in(3).then_some(slot);
        let from = random.pick(&[End::Front, End::Back, End::Both]);
        let wait_ms = random.pick(&[0, 0, 0, 1, 30]);
        match random.weighted(&self.kinds) {
            Kind::Put => self.change(random, false).alone(),
            Kind::Delete => self.change(random, true).alone(),
            kind @ (Kind::SyncBatch | Kind::BufferedBatch) => Operation::Batch {
                buffered: matches!(kind, Kind::BufferedBatch),
                writes: self.edits(random),
            },
            Kind::Get => Operation::Get {
                keyspace,
                key: self.key_or_near(random),
                snapshot,
            },
            kind @ (Kind::Scan | Kind::KeptScan) => {
                let kept = matches!(kind, Kind::KeptScan);
                Operation::Scan {
                    keyspace,
                    keys: self.keys(random),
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
            },
            Kind::Release => Operation::Release { slot },
            Kind::Keyspace => Operation::Keyspace { keyspace },
            Kind::DropKeyspace => Operation::DropKeyspace { keyspace },
            Kind::Keyspaces => Operation::Keyspaces,
            Kind::DeleteRange => Operation::DeleteRange {
                keyspace,
                keys: self.keys(random),
            },
            Kind::Transaction => Operation::Transaction {
                slot: slot / 2,
                steps: self.steps(random),
                commit: random.pick(&[None, None, Some(Commit::Sync), Some(Commit::Buffered)]),
            },
            Kind::Transact => Operation::Transact {
                steps: self.steps(random),
            },
            Kind::Swap => {
                let delete = random.one_in(self.delete_odds);
                Operation::Swap {
                    change: self.change(random, delete),
                    expects_absent: random.one_in(4),
                }
            }
            Kind::Tickets => Operation::Tickets {
                batches: Vec::from_iter((0..random.between(1..=4)).map(|_| Submission {
                    buffered: random.one_in(2),
                    writes: self.edits(random),
                })),
                wait: random.pick(&[Wait::InOrder, Wait::LastFirst, Wait::Poll, Wait::Drop]),
            },
            Kind::Feed => Operation::Feed {
                slot: slot / 2,
                from: random.pick(&[Place::Oldest, Place::Newest, Place::Kept, Place::Nowhere]),
            },
            Kind::Follow => Operation::Follow {
                slot: slot / 2,
                steps: random.one_in(3).then(|| random.scaled(1..=7) as u32),
                wait_ms,
                wake: random.one_in(5).then(|| self.change(random, false)),
            },
            Kind::Cursor => {
                let [writes, later] = [2, 3].map(|odds| match random.one_in(odds) {
                    true => self.edits(random),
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
                wait_ms,
            },
            Kind::AtALimit => match random.between(1..=6) {
                1 => self.edges.long_named_keyspace(),
                2 | 3 => self.edges.idle_cursor(random),
                _ => Operation::Oversize {
                    excess: random.pick(EXCESSES),
                    route: random.pick(&[
                        Route::Alone,
                        Route::Batch,
                        Route::Ticket,
                        Route::Transaction,
                    ]),
                    writes: self.edits(random),
                },
            },
        }
    }

    fn steps(&mut self, random: &mut Random) -> Vec<Step> {
        let steps = (0..random.between(1..=5)).map(|_| {
            let keyspace = random.pick(self.keyspaces);
            match random.between(1..=4) {
                1 => Step::Get {
                    keyspace,
                    key: self.key_or_near(random),
                },
                2 => Step::Scan {
                    keyspace,
                    keys: self.keys(random),
                    from: random.pick(&[End::Front, End::Back, End::Both]),
                    steps: (!random.one_in(3)).then(|| random.scaled(0..=7) as u32),
                },
                _ => Step::Write(self.edit(random)),
            }
        });
        steps.collect()
    }

    fn edits(&mut self, random: &mut Random) -> Vec<Edit> {
        Vec::from_iter((0..random.scaled(1..=self.batch_writes)).map(|_| self.edit(random)))
    }

    fn edit(&mut self, random: &mut Random) -> Edit {
        if self.range_odds.is_some_and(|odds| random.one_in(odds)) {
            return Edit::Range(Removal {
                keyspace: random.pick(self.keyspaces),
                keys: self.keys(random),
            });
        }
        let delete = random.one_in(self.delete_odds);
        Edit::Key(self.change(random, delete))
    }

    fn change(&mut self, random: &mut Random, delete: bool) -> Change {
        let key = match &mut self.next_key {
            Some(next) if !delete => {
                *next += 1;
                self.keys[*next % self.keys.len()].clone()
            }
            _ => random.pick(&self.keys),
        };
        let edge_key = self.edges.key(random);
        if edge_key.is_some() {
            self.edge_key.clone_from(&edge_key);
        }
        let key = edge_key.unwrap_or(key);
        let (shortest, longest) = random.weighted(&self.lengths);
        let edge_length = (!delete).then(|| self.edges.value_bytes(random)).flatten();
        let length = edge_length.unwrap_or(random.between(shortest..=longest) as u32);
        let fills = [
            (Value::Text(length), 4),
            (Value::Noise(length), 3),
            (Value::Zeros(length), 1),
        ];
        Change {
            keyspace: random.pick(self.keyspaces),
            key,
            value: (!delete).then(|| random.weighted(&fills)),
        }
    }

    fn key_or_near(&self, random: &mut Random) -> Key {
        let Key(mut key) = match &self.edge_key {
            Some(key) if random.one_in(12) => key.clone(),
            _ => random.pick(&self.keys),
        };
        match random.between(1..=12) {
            1 if key.len() < MAX_KEY_BYTES => key.push(0),
            2 => drop(key.pop()),
            _ => {}
        }
        Key(key)
    }

    fn keys(&self, random: &mut Random) -> Keys {
        match random.between(1..=4) {
            1 => Keys::All,
            2 => {
                let Key(mut prefix) = random.pick(&self.keys);
                prefix.truncate(prefix.len().saturating_sub(random.scaled(0..=4) as usize));
                Keys::Prefix(Key(prefix))
            }
            _ => {
                let mut ends = [self.key_or_near(random), self.key_or_near(random)];
                // Now and then a range is left backwards, and so is empty.
                match (random.one_in(10), self.typed) {
                    (true, _) => {}
                    (_, true) => ends.sort_by_key(|key| typed::key_bytes(&typed::key(key))),
                    (_, false) => ends.sort(),
                }
                let [lower, upper] = ends.map(|key| match random.between(1..=5) {
                    1 => Bound::Unbounded,
                    2 | 3 => Bound::Included(key),
                    _ => Bound::Excluded(key),
                });
                Keys::Range(lower, upper)
            }
        }
    }
}

/// Keys over a small alphabet, so that many are prefixes of others.
fn draw_keys(random: &mut Random) -> Vec<Key> {
    let alphabets: [&[u8]; 3] = [b"abcdefgh", b"abc", b"\x00\x01a\xfe\xff"];
    let alphabet = random.pick(&alphabets);
    let stem_bytes = random.weighted(&[(0, 12), (7, 2), (15, 1), (140, 1)]);
    let mut keys = Vec::from_iter((0..random.scaled(3..=127)).map(|_| {
        let mut key = vec![Key::STEM; if random.one_in(4) { 0 } else { stem_bytes }];
        key.extend((0..random.between(1..=4)).map(|_| random.pick(alphabet)));
        Key(key)
    }));
    if random.one_in(3) {
        keys.push(Key(Vec::new()));
    }
    keys.sort();
    keys.dedup();
    keys
}
