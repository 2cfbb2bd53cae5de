//! A set of places in the index, which yields its greatest however the set changes.
//!
//! The owner keeps the *top* in an entry that it has anyway, so a set of one costs nothing. The
//! others are keys in order, but for a few runners-up on a *bench*, which is one entry. Without the
//! bench, rivals that keep overtaking each other would leave deleted keys for every search to cross.
//!
//! Invariant: top > each on the bench > the bench's floor >= each that has a key.

use super::draft::Draft;
use super::entries::{Place, Topic};
use crate::ledger::codec::Fields;
use crate::ledger::layout::{Stored, key};
use crate::ledger::{AgentId, Hash, Result, StandardLens};

const SUPPORTERS: u8 = b'd';
const OLDER: u8 = b'o';
const RANKING: u8 = b'r';

const SEATS: usize = 8;

pub struct Heap {
    /// The key of the bench, and the start of the other keys.
    prefix: Vec<u8>,
    /// A heap that shrinks only when an epoch ends needs none.
    has_bench: bool,
}

#[derive(Default)]
pub struct Bench {
    /// None if no place has a key.
    pub floor: Option<Place>,
    /// Ascending.
    pub seated: Vec<Place>,
}

impl Heap {
    /// What competes on a topic under a lens.
    pub fn ranking(topic: &Topic, lens: StandardLens) -> Heap {
        Heap {
            prefix: key(RANKING, &[topic.bytes(), &[lens as u8]]),
            has_bench: lens != StandardLens::Recency,
        }
    }

    /// An agent's live assertions on a topic. The top is its stance.
    pub fn of_agent(topic: &Topic, agent: AgentId) -> Heap {
        Heap {
            prefix: key(OLDER, &[topic.bytes(), agent.as_bytes()]),
            has_bench: false,
        }
    }

    /// The stances on a topic that have one value.
    pub fn supporters(topic: &Topic, value: Hash) -> Heap {
        Heap {
            prefix: key(SUPPORTERS, &[topic.bytes(), value.as_bytes()]),
            has_bench: true,
        }
    }

    pub fn bench_key(&self) -> Option<&[u8]> {
        self.has_bench.then_some(&self.prefix)
    }

    pub fn key(&self, place: Place) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.prefix.len() + size_of::<Place>());
        key.extend(&self.prefix);
        place.write(&mut key);
        key
    }

    /// Takes `old` out of the set and puts `new` in.
    pub(super) fn replace(
        &self,
        draft: &mut Draft,
        top: &mut Option<Place>,
        old: Option<Place>,
        new: Option<Place>,
    ) -> Result<()> {
        if *top == old && new >= old {
            *top = new;
            return Ok(());
        }
        let mut bench = match self.bench_key() {
            Some(key) => draft.get(key)?.unwrap_or_default(),
            // With the floor this high, each runner-up gets a key.
            None => Bench {
                floor: new.max(*top),
                seated: Vec::new(),
            },
        };
        match old {
            Some(old) if *top == Some(old) => *top = self.pop(draft, &mut bench)?,
            Some(old) if Some(old) > bench.floor => bench.seated.retain(|other| *other != old),
            Some(old) => draft.set_present(self.key(old), false),
            None => {}
        }
        if let Some(loser) = new.min(*top) {
            self.add(draft, &mut bench, loser);
        }
        *top = new.max(*top);

        if let Some(key) = self.bench_key() {
            let is_used = bench.floor.is_some() || !bench.seated.is_empty();
            draft.set(key.to_vec(), is_used.then_some(bench));
        }
        Ok(())
    }

    fn add(&self, draft: &mut Draft, bench: &mut Bench, place: Place) {
        if Some(place) <= bench.floor {
            return draft.set_present(self.key(place), true);
        }
        let seat = bench.seated.partition_point(|other| *other < place);
        bench.seated.insert(seat, place);
        if bench.seated.len() > SEATS {
            let lowest = bench.seated.remove(0);
            draft.set_present(self.key(lowest), true);
            bench.floor = Some(lowest);
        }
    }

    /// Takes out the greatest runner-up.
    fn pop(&self, draft: &mut Draft, bench: &mut Bench) -> Result<Option<Place>> {
        if let (true, Some(floor)) = (bench.seated.is_empty(), bench.floor) {
            let wanted = if self.has_bench { SEATS } else { 1 };
            let mut keys = draft.last_keys(&self.prefix, &self.key(floor), wanted + 1)?;
            let taken = keys.split_off(keys.len().saturating_sub(wanted));
            for key in taken {
                bench.seated.push(Place::ending(&key)?.1);
                draft.set_present(key, false);
            }
            if self.has_bench {
                draft.mark("ledger.ranking_refilled");
                let left = keys.first().map(|key| Place::ending(key)).transpose()?;
                bench.floor = left.map(|(_, place)| place);
            }
        }
        Ok(bench.seated.pop())
    }
}

impl Stored for Bench {
    const WHAT: &str = "the runners-up of a ranking";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.reserve((1 + self.seated.len()) * size_of::<Place>() + 1);
        self.floor.write(bytes);
        self.seated.iter().for_each(|place| place.write(bytes));
    }

    fn read(fields: &mut Fields<'_>) -> Option<Bench> {
        let floor = Stored::read(fields)?;
        let mut seated = Vec::with_capacity(SEATS + 1);
        while !fields.0.is_empty() {
            seated.push(Place::read(fields)?);
        }
        Some(Bench { floor, seated })
    }
}
