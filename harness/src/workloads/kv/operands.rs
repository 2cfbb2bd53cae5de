//! Draws the keys, ranges and values of one seed's operations. Few keys are used, so that they are
//! overwritten, deleted and read again at every depth of the tree.

use std::ops::Bound;

use stormkeel::MAX_KEY_BYTES;
use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;

use super::data::{Key, Keys, Space, Value};
use super::edges::Edges;
use super::operation::{Change, Edit, Removal};
use super::typed;

/// The longest value of each class: empty, short, within a sector, past one, past a log block.
const LENGTHS: &[((u64, u64), u64)] = &[
    ((0, 0), 12),
    ((1, 24), 200),
    ((25, 200), 50),
    ((400, 1300), 6),
    ((3900, 9000), 1),
];

pub(super) struct Operands {
    lengths: Vec<((u64, u64), u64)>,
    pub keyspaces: &'static [Space],
    /// Sorted.
    keys: Vec<Key>,
    /// Where the next write goes, for a seed that writes its keys in order.
    next_key: Option<usize>,
    batch_writes: u64,
    pub delete_odds: u64,
    /// One write of a batch in this many deletes a range. Some seeds have none, and so keep more.
    range_odds: Option<u64>,
    pub edges: Edges,
    /// The last key of an edge's length that was written, which reads and ranges then aim at too.
    edge_key: Option<Key>,
    pub typed: bool,
}

impl Operands {
    pub fn new(random: &mut Random) -> Operands {
        let edges = Edges::draw(random);
        let keyspaces = edges.crowd.map_or_else(|| random.scaled(1..=4), |_| 4);
        Operands {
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
        }
    }

    pub fn edits(&mut self, random: &mut Random) -> Vec<Edit> {
        Vec::from_iter((0..random.scaled(1..=self.batch_writes)).map(|_| self.edit(random)))
    }

    pub fn edit(&mut self, random: &mut Random) -> Edit {
        if self.range_odds.is_some_and(|odds| random.one_in(odds)) {
            return Edit::Range(Removal {
                keyspace: random.pick(self.keyspaces),
                keys: self.keys(random),
            });
        }
        let delete = random.one_in(self.delete_odds);
        Edit::Key(self.change(random, delete))
    }

    pub fn change(&mut self, random: &mut Random, delete: bool) -> Change {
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

    pub fn key_or_near(&self, random: &mut Random) -> Key {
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

    pub fn keys(&self, random: &mut Random) -> Keys {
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
