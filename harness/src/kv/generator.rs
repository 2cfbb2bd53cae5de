//! Draws the operations of one seed. Few keys are used, so that they are overwritten, deleted
//! and read again at every depth of the tree.

use std::ops::Bound;

use super::data::{Key, Keys, Space, Value};
use super::operation::{Change, End, Operation};
use crate::random::Random;

const SLOTS: u64 = 3;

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
        Generator {
            kinds,
            lengths: random.swarm(LENGTHS),
            keyspaces: &Space::ALL[..random.scaled(1..=4) as usize],
            keys: draw_keys(random),
            next_key: random.one_in(5).then_some(0),
            batch_writes: random.scaled(2..=12),
            delete_odds: random.scaled(2..=10),
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> Operation {
        let keyspace = random.pick(self.keyspaces);
        let slot = random.between(0..=SLOTS - 1) as u8;
        let snapshot = random.one_in(3).then_some(slot);
        let from = random.pick(&[End::Front, End::Back, End::Both]);
        match random.weighted(&self.kinds) {
            Kind::Put => self.change(random, false).alone(),
            Kind::Delete => self.change(random, true).alone(),
            Kind::SyncBatch => self.batch(random, false),
            Kind::BufferedBatch => self.batch(random, true),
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
            Kind::Snapshot => Operation::Snapshot { slot },
            Kind::Release => Operation::Release { slot },
            Kind::Keyspace => Operation::Keyspace { keyspace },
        }
    }

    fn batch(&mut self, random: &mut Random, buffered: bool) -> Operation {
        let writes = (0..random.scaled(1..=self.batch_writes)).map(|_| {
            let delete = random.one_in(self.delete_odds);
            self.change(random, delete)
        });
        Operation::Batch {
            buffered,
            writes: writes.collect(),
        }
    }

    fn change(&mut self, random: &mut Random, delete: bool) -> Change {
        let key = match &mut self.next_key {
            Some(next) if !delete => {
                *next += 1;
                self.keys[*next % self.keys.len()].clone()
            }
            _ => random.pick(&self.keys),
        };
        let (shortest, longest) = random.weighted(&self.lengths);
        let length = random.between(shortest..=longest) as u32;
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
        let Key(mut key) = random.pick(&self.keys);
        match random.between(1..=12) {
            1 => key.push(0),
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
                if !random.one_in(10) {
                    ends.sort();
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
        let mut key = vec![b'k'; if random.one_in(4) { 0 } else { stem_bytes }];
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
