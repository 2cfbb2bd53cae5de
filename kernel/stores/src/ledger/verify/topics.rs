//! Works out each topic's rankings by sorting its history, and compares the index with them.

use std::collections::BTreeMap;

use super::Verifier;
use crate::ledger::StandardLens::{Authority, Consensus, Recency, Votes};
use crate::ledger::index::entries::{self, Liveness, Place, Stance, Topic, Winners};
use crate::ledger::index::heap::{Heap, RunnersUp};
use crate::ledger::layout::Stored;
use crate::ledger::{AgentId, Assertion, Error, Hash, Result, Score};

/// The live assertions of one topic, oldest first.
struct Rivals {
    topic: Topic,
    /// For messages.
    name: String,
    live: Vec<Rival>,
}

struct Rival {
    place: Place,
    agent: AgentId,
    value: Hash,
}

impl Verifier {
    pub(super) fn topics(&mut self) -> Result<()> {
        let mut open: Option<Rivals> = None;
        let history = self.reader.all_indexed(&[entries::tag::HISTORY]);
        self.each(history, |verifier, key, value| {
            verifier.explained += 1;
            let (assertion, liveness) = verifier.history_entry(key, value)?;
            let topic = Topic::of(&assertion);
            if let Some(done) = open.take_if(|rivals| rivals.topic != topic) {
                let outcome = verifier.rankings(&done);
                verifier.note(outcome)?;
            }
            if liveness == Liveness::Live {
                let rivals = open.get_or_insert_with(|| Rivals {
                    topic,
                    name: format!("{:?} {:?}", assertion.subject(), assertion.predicate()),
                    live: Vec::new(),
                });
                rivals.live.push(Rival {
                    place: Place::of(&assertion),
                    agent: assertion.agent(),
                    value: entries::value_id(&assertion),
                });
            }
            Ok(())
        })?;
        let outcome = open.map_or(Ok(()), |done| self.rankings(&done));
        self.note(outcome).map(drop)
    }

    fn history_entry(&mut self, key: &[u8], value: &[u8]) -> Result<(Assertion, Liveness)> {
        let hash = Place::split_key(key)?.1.hash;
        let assertion = self.reader.existing_assertion(hash)?;
        if Topic::of(&assertion).history_key(Place::of(&assertion)) != key {
            let reason = format!("the assertion {hash} is indexed in the wrong place");
            return Err(Error::damaged(reason));
        }
        let liveness = Liveness::decode(value)?;
        match (liveness, self.reader.is_superseded(&assertion, None)?) {
            (Liveness::Retired, false) => {
                self.find(format!("the assertion {hash} is retired without cause"));
            }
            (Liveness::Live, true) if self.report.is_indexed => {
                self.find(format!("the assertion {hash} has outlived its epoch"));
            }
            _ => {}
        }
        if let (Liveness::Live, Some(key)) = (liveness, entries::member_key(&assertion)) {
            self.expect(&key, &[], || format!("the entry of {hash} in its epoch"))?;
        }
        Ok((assertion, liveness))
    }

    fn rankings(&mut self, Rivals { topic, name, live }: &Rivals) -> Result<()> {
        let mut by_agent = BTreeMap::<AgentId, Vec<&Rival>>::new();
        let mut weighed = Vec::new();
        for rival in live {
            by_agent.entry(rival.agent).or_default().push(rival);
            let tally = self.reader.tally(rival.place.hash)?;
            weighed.push(rival.place.scored(tally.weight));
        }

        let mut by_value = BTreeMap::<Hash, Vec<Place>>::new();
        let mut trusted = Vec::new();
        for (agent, own) in by_agent {
            let places = own.iter().map(|rival| rival.place).collect();
            self.heap(&Heap::of_agent(topic, agent), places, name)?;
            let &Rival { place, value, .. } = own[own.len() - 1];
            by_value.entry(value).or_default().push(place);

            let key = topic.stance_key(agent);
            let place = place.scored(self.applied_rank(agent, &key)?);
            let what = || format!("the stance of agent {agent} on {name}");
            self.expect(&key, &Stance { place, value }.encode(), what)?;
            trusted.push(place);
        }

        let mut supported = Vec::new();
        for (value, places) in by_value {
            let count = Score::from(places.len() as u64);
            let latest = self.heap(&Heap::supporters(topic, value), places, name)?;
            let place = latest.scored(count);
            let what = || format!("the support for the value of {}", place.hash);
            self.expect(&topic.support_key(value), &place.encode(), what)?;
            supported.push(place);
        }

        let mut winners = Winners::default();
        for (lens, places) in [
            (Recency, live.iter().map(|rival| rival.place).collect()),
            (Votes, weighed),
            (Consensus, supported),
            (Authority, trusted),
        ] {
            *winners.top(lens) = Some(self.heap(&Heap::ranking(topic, lens), places, name)?);
        }
        let what = || format!("the entry of winners for {name}");
        self.expect(&topic.winners_key(), &winners.encode(), what)
    }

    /// The rank that a stance should have. While the indexer is behind, an older one will do.
    fn applied_rank(&self, agent: AgentId, stance_key: &[u8]) -> Result<Score> {
        if !self.report.is_indexed
            && let Some(stance) = Stance::found(self.reader.indexed(stance_key)?)?
        {
            return Ok(stance.place.score);
        }
        Ok(Score::from_f64(self.reader.trust(agent)?))
    }

    /// Checks that a heap holds these places, of which there is at least one, and returns its top.
    fn heap(&mut self, heap: &Heap, mut places: Vec<Place>, topic: &str) -> Result<Place> {
        places.sort_unstable();
        let top = places
            .pop()
            .expect("a heap is checked for a live assertion");
        if let Some(key) = heap.runners_up_key() {
            let runners_up = RunnersUp::found(self.reader.indexed(key)?)?;
            self.explained += u64::from(runners_up.is_some());
            let RunnersUp {
                floor,
                places: listed,
            } = runners_up.unwrap_or_default();
            let with_keys = places.partition_point(|place| Some(*place) <= floor);
            if places.split_off(with_keys) != listed {
                self.find(format!("the runners-up of a ranking of {topic} are wrong"));
            }
        }
        for place in places {
            let what = || format!("the place of {} in a ranking of {topic}", place.hash);
            self.expect(&heap.key(place), &[], what)?;
        }
        Ok(top)
    }
}
