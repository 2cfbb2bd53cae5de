//! Sets of keys, as the places where membership changes. Every comparison is one, and so is any
//! combination of comparisons on one column.

use crate::events::key::Key;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeySet {
    /// Whether it holds the keys below the first cut.
    holds_lowest: bool,
    /// In strictly ascending order. Membership flips at each, and stays so up to the next.
    cuts: Vec<Key>,
}

/// How many of some rows or keys a set holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    None,
    Some,
    All,
}

impl KeySet {
    /// `start` and all above it.
    pub fn from(start: Key) -> KeySet {
        KeySet {
            holds_lowest: false,
            cuts: vec![start],
        }
    }

    /// From `start` up to `end`, which it lacks.
    pub fn between(start: Key, end: Key) -> KeySet {
        KeySet {
            holds_lowest: false,
            cuts: if start < end {
                vec![start, end]
            } else {
                vec![]
            },
        }
    }

    pub fn complement(mut self) -> KeySet {
        self.holds_lowest = !self.holds_lowest;
        self
    }

    pub fn union(sets: Vec<KeySet>) -> KeySet {
        KeySet::held_by(1, sets)
    }

    pub fn intersection(sets: Vec<KeySet>) -> KeySet {
        KeySet::held_by(sets.len() as i64, sets)
    }

    pub fn has_cuts(&self) -> bool {
        !self.cuts.is_empty()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.holds_past(self.cuts_up_to(key))
    }

    /// Whether it holds `least`, and the cuts above that, up to and with `greatest`.
    pub fn within(&self, least: &Key, greatest: &Key) -> (bool, &[Key]) {
        let (start, end) = (self.cuts_up_to(least), self.cuts_up_to(greatest));
        (self.holds_past(start), &self.cuts[start..end.max(start)])
    }

    /// How much it holds of the keys from `least` to `greatest`.
    pub fn coverage_of(&self, least: &Key, greatest: &Key) -> Coverage {
        match self.within(least, greatest) {
            (true, []) => Coverage::All,
            (false, []) => Coverage::None,
            _ => Coverage::Some,
        }
    }

    /// Its keys, if they are no more than `most`.
    pub fn points(&self, most: usize) -> Option<Vec<Key>> {
        let (stretches, []) = self.cuts.as_chunks::<2>() else {
            return None;
        };
        let mut points = Vec::new();
        for [start, end] in stretches {
            // Keys that are next to each other, as in `IN (1, 2)`, share a stretch.
            let mut key = start.clone();
            for _ in 0..8 {
                if key < *end {
                    let next = key.successor();
                    points.push(std::mem::replace(&mut key, next));
                }
            }
            if key < *end || points.len() > most {
                return None;
            }
        }
        (!self.holds_lowest).then_some(points)
    }

    fn cuts_up_to(&self, key: &Key) -> usize {
        self.cuts.partition_point(|cut| cut <= key)
    }

    fn holds_past(&self, cuts: usize) -> bool {
        self.holds_lowest == cuts.is_multiple_of(2)
    }

    /// The keys that at least `least` of the sets hold.
    fn held_by(least: i64, sets: Vec<KeySet>) -> KeySet {
        let (mut holders, mut changes) = (0, Vec::new());
        for set in sets {
            holders += i64::from(set.holds_lowest);
            let steps = if set.holds_lowest { [-1, 1] } else { [1, -1] };
            changes.extend(set.cuts.into_iter().zip(steps.into_iter().cycle()));
        }
        changes.sort();
        let mut merged = KeySet {
            holds_lowest: holders >= least,
            cuts: Vec::new(),
        };
        for at_one_key in changes.chunk_by(|a, b| a.0 == b.0) {
            holders += at_one_key.iter().map(|(_, step)| step).sum::<i64>();
            if (holders >= least) != merged.holds_past(merged.cuts.len()) {
                merged.cuts.push(at_one_key[0].0.clone());
            }
        }
        merged
    }
}
