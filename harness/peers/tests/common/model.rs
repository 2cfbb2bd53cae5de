//! The transactions of the workload, and the rows that they should leave.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use stormkeel_crashtest::Random;
use stormkeel_crashtest::crash_test::Step;

const KEYS: u32 = 200;
const MAX_CHANGES: u64 = 31;

/// Each transaction writes its step's id here, so that no two leave the same rows.
const STEP_KEY: u32 = 0;

/// A part of a transaction.
pub enum Change {
    Put(u32, Vec<u8>),
    Delete(Range<u32>),
}

/// The hash of each row's value, by key.
#[derive(Default)]
pub struct Contents(BTreeMap<u32, u64>);

/// A fingerprint of all rows.
#[derive(Clone, PartialEq, Eq)]
pub struct State {
    rows: usize,
    hash: u64,
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rows (#{:016x})", self.rows, self.hash)
    }
}

impl Contents {
    pub fn put(&mut self, key: u32, value: &[u8]) {
        self.0.insert(key, hash(value));
    }

    pub fn apply(&mut self, changes: &[Change]) {
        for change in changes {
            match change {
                Change::Put(key, value) => self.put(*key, value),
                Change::Delete(keys) => self.0.retain(|key, _| !keys.contains(key)),
            }
        }
    }

    /// `None` before the first commit.
    pub fn state(&self) -> Option<State> {
        (!self.0.is_empty()).then(|| State {
            rows: self.0.len(),
            hash: hash(&self.0),
        })
    }
}

pub fn draw_changes(step: &mut Step, max_value_bytes: u64) -> Vec<Change> {
    let stamp = Change::Put(STEP_KEY, step.id().to_le_bytes().to_vec());
    let random = step.random();
    let count = random.scaled(1..=MAX_CHANGES);
    let drawn = (0..count).map(|_| draw_change(random, max_value_bytes));
    drawn.chain([stamp]).collect()
}

fn draw_change(random: &mut Random, max_value_bytes: u64) -> Change {
    let key = random.between(1..=KEYS.into()) as u32;
    if random.one_in(5) {
        let count = random.scaled(1..=KEYS.into()) as u32;
        return Change::Delete(key..key + count);
    }
    // No two words of a value are equal, so a misplaced sector shows.
    let (length, first) = (random.scaled(1..=max_value_bytes), random.number());
    let mut value = vec![0; length as usize];
    for (index, word) in (0..).zip(value.chunks_mut(8)) {
        word.copy_from_slice(&first.wrapping_add(index).to_le_bytes()[..word.len()]);
    }
    Change::Put(key, value)
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
