//! A priority queue of places that is stored in the index, and from which any place can be removed.
//!
//! It has three tiers. The caller keeps the greatest place, the *top*, in an entry that it has
//! anyway, so a set of one costs nothing. The next few, the *runners-up*, share one entry. Each of
//! the rest has a key of its own. Without the middle tier, assertions that keep overtaking each
//! other would leave tombstones for every search to step over.
//!
//! Invariant: top > each runner-up > the floor >= each place that has its own key.

use super::entries::{Place, Topic};
use super::write_buffer::WriteBuffer;
use crate::ledger::codec::Fields;
use crate::ledger::layout::{Stored, key};
use crate::ledger::{AgentId, Hash, Result, StandardLens};

const SUPPORTERS: u8 = b'd';
const OLDER: u8 = b'o';
const RANKING: u8 = b'r';

const MAX_RUNNERS_UP: usize = 8;

pub struct Heap {
    /// The key of the runners-up, and the start of the other keys.
    prefix: Vec<u8>,
    /// False for a heap that shrinks only when an epoch ends, since it leaves few tombstones.
    has_runners_up: bool,
}

#[derive(Default)]
pub struct RunnersUp {
    /// An upper bound on the places that have their own keys, or `None` if there are none.
    pub floor: Option<Place>,
    /// Ascending.
    pub places: Vec<Place>,
}

impl Heap {
    /// What competes on a topic under a lens.
    pub fn ranking(topic: &Topic, lens: StandardLens) -> Heap {
        Heap {
            prefix: key(RANKING, &[topic.bytes(), &[lens as u8]]),
            has_runners_up: lens != StandardLens::Recency,
        }
    }

    /// An agent's live assertions on a topic. The top is its stance.
    pub fn of_agent(topic: &Topic, agent: AgentId) -> Heap {
        Heap {
            prefix: key(OLDER, &[topic.bytes(), agent.as_bytes()]),
            has_runners_up: false,
        }
    }

    /// The stances on a topic that have one value.
    pub fn supporters(topic: &Topic, value: Hash) -> Heap {
        Heap {
            prefix: key(SUPPORTERS, &[topic.bytes(), value.as_bytes()]),
            has_runners_up: true,
        }
    }

    pub fn runners_up_key(&self) -> Option<&[u8]> {
        self.has_runners_up.then_some(&self.prefix)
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
        buffer: &mut WriteBuffer,
        top: &mut Option<Place>,
        old: Option<Place>,
        new: Option<Place>,
    ) -> Result<()> {
        if *top == old && new >= old {
            *top = new;
            return Ok(());
        }
        let mut runners_up = match self.runners_up_key() {
            Some(key) => buffer.get(key)?.unwrap_or_default(),
            // With the floor this high, each place below the top gets its own key.
            None => RunnersUp {
                floor: new.max(*top),
                places: Vec::new(),
            },
        };
        match old {
            Some(old) if *top == Some(old) => *top = self.pop(buffer, &mut runners_up)?,
            Some(old) if Some(old) > runners_up.floor => {
                runners_up.places.retain(|other| *other != old)
            }
            Some(old) => buffer.set_present(self.key(old), false),
            None => {}
        }
        if let Some(loser) = new.min(*top) {
            self.add(buffer, &mut runners_up, loser);
        }
        *top = new.max(*top);

        if let Some(key) = self.runners_up_key() {
            let is_used = runners_up.floor.is_some() || !runners_up.places.is_empty();
            buffer.set(key.to_vec(), is_used.then_some(runners_up));
        }
        Ok(())
    }

    fn add(&self, buffer: &mut WriteBuffer, runners_up: &mut RunnersUp, place: Place) {
        if Some(place) <= runners_up.floor {
            return buffer.set_present(self.key(place), true);
        }
        let index = runners_up.places.partition_point(|other| *other < place);
        runners_up.places.insert(index, place);
        if runners_up.places.len() > MAX_RUNNERS_UP {
            let lowest = runners_up.places.remove(0);
            buffer.set_present(self.key(lowest), true);
            runners_up.floor = Some(lowest);
        }
    }

    /// Takes out the greatest runner-up.
    fn pop(&self, buffer: &mut WriteBuffer, runners_up: &mut RunnersUp) -> Result<Option<Place>> {
        if let (true, Some(floor)) = (runners_up.places.is_empty(), runners_up.floor) {
            let wanted = if self.has_runners_up {
                MAX_RUNNERS_UP
            } else {
                1
            };
            let mut keys = buffer.last_keys(&self.prefix, &self.key(floor), wanted + 1)?;
            let taken = keys.split_off(keys.len().saturating_sub(wanted));
            for key in taken {
                runners_up.places.push(Place::split_key(&key)?.1);
                buffer.set_present(key, false);
            }
            if self.has_runners_up {
                buffer.mark("ledger.ranking_refilled");
                let left = keys.first().map(|key| Place::split_key(key)).transpose()?;
                runners_up.floor = left.map(|(_, place)| place);
            }
        }
        Ok(runners_up.places.pop())
    }
}

impl Stored for RunnersUp {
    const WHAT: &str = "the runners-up of a ranking";

    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.reserve((1 + self.places.len()) * size_of::<Place>() + 1);
        self.floor.write(bytes);
        self.places.iter().for_each(|place| place.write(bytes));
    }

    fn read(fields: &mut Fields<'_>) -> Option<RunnersUp> {
        let floor = Stored::read(fields)?;
        let mut places = Vec::with_capacity(MAX_RUNNERS_UP + 1);
        while !fields.0.is_empty() {
            places.push(Place::read(fields)?);
        }
        Some(RunnersUp { floor, places })
    }
}
