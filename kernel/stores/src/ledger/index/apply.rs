//! Brings the index into line with one record.
//!
//! Invariants: after each call the index agrees with itself, so a batch may end between any two.
//! And each call looks at what the index holds already, so the same record may come twice, or out
//! of order, as it does when a rescan runs beside the feed.

use super::entries::{self, Ballot, Liveness, Place, Stance, Topic, Winners};
use super::heap::Heap;
use super::write_buffer::WriteBuffer;
use crate::ledger::StandardLens::{self, Authority, Consensus, Recency, Votes};
use crate::ledger::{AgentId, Assertion, Hash, Reader, Result, Score, Tally, Vote};

/// Indexes an assertion, or retires it if its epoch has ended.
pub(super) fn assertion(
    reader: &Reader,
    buffer: &mut WriteBuffer,
    assertion: &Assertion,
) -> Result<()> {
    let (topic, place) = (Topic::of(assertion), Place::of(assertion));
    let history_key = topic.history_key(place);
    let before = buffer.get(&history_key)?;
    let after = match reader.is_superseded(assertion, None)? {
        true => Liveness::Retired,
        false => Liveness::Live,
    };
    if before == Some(after) {
        return Ok(());
    }
    buffer.set(history_key, Some(after));

    let (was_live, is_live) = (before == Some(Liveness::Live), after == Liveness::Live);
    if was_live == is_live {
        return Ok(());
    }
    if let Some(key) = entries::member_key(assertion) {
        buffer.set_present(key, is_live);
    }
    let tally: Option<Tally> = buffer.get(&entries::tally_key(place.hash))?;
    let weighed = place.scored(tally.unwrap_or_default().weight);
    let change = |place| (was_live.then_some(place), is_live.then_some(place));
    Rankings::edit(buffer, &topic, |rankings| {
        rankings.replace(Recency, change(place))?;
        rankings.replace(Votes, change(weighed))?;
        rankings.reconsider_stance(reader, assertion, change(place))
    })
}

/// Counts a vote, unless its agent has cast a later one.
pub(super) fn vote(reader: &Reader, buffer: &mut WriteBuffer, vote: &Vote) -> Result<()> {
    let ballot_key = entries::ballot_key(vote.assertion(), vote.agent());
    let (earlier, ballot) = (buffer.get::<Ballot>(&ballot_key)?, Ballot::of(vote));
    if earlier >= Some(ballot) {
        buffer.mark("ledger.older_vote_ignored");
        return Ok(());
    }
    let tally_key = entries::tally_key(vote.assertion());
    let before: Tally = buffer.get(&tally_key)?.unwrap_or_default();
    let mut after = before;
    match earlier {
        Some(earlier) => {
            let others = before.weight.saturating_sub(earlier.weight);
            after.weight = others.saturating_add(ballot.weight);
        }
        None => after.add(ballot.weight),
    }
    buffer.set(ballot_key, Some(ballot));
    buffer.set(tally_key, Some(after));

    // Only a repair can have taken the assertion, and that must not stop the indexer.
    let Some(assertion) = reader.assertion(vote.assertion())? else {
        return Ok(());
    };
    let (topic, place) = (Topic::of(&assertion), Place::of(&assertion));
    if buffer.get(&topic.history_key(place))? != Some(Liveness::Live) {
        return Ok(());
    }
    let weighed = |tally: Tally| Some(place.scored(tally.weight));
    Rankings::edit(buffer, &topic, |rankings| {
        rankings.replace(Votes, (weighed(before), weighed(after)))
    })
}

/// Ranks an agent's stance on a topic by the trust that the agent has now.
pub(super) fn trust(
    reader: &Reader,
    buffer: &mut WriteBuffer,
    agent: AgentId,
    topic: &Topic,
) -> Result<()> {
    let key = topic.stance_key(agent);
    let Some(before) = buffer.get::<Stance>(&key)? else {
        return Ok(());
    };
    let place = before.place.scored(Score::from_f64(reader.trust(agent)?));
    if place == before.place {
        return Ok(());
    }
    buffer.set(key, Some(Stance { place, ..before }));
    Rankings::edit(buffer, topic, |rankings| {
        rankings.replace(Authority, (Some(before.place), Some(place)))
    })
}

/// What leaves a heap, and what joins it.
type Change = (Option<Place>, Option<Place>);

/// The rankings of one topic.
struct Rankings<'a> {
    buffer: &'a mut WriteBuffer,
    topic: &'a Topic,
    winners: Winners,
}

impl Rankings<'_> {
    fn edit(
        buffer: &mut WriteBuffer,
        topic: &Topic,
        edit: impl FnOnce(&mut Rankings<'_>) -> Result<()>,
    ) -> Result<()> {
        let key = topic.winners_key();
        let before = buffer.get(&key)?.unwrap_or_default();
        let mut rankings = Rankings {
            buffer,
            topic,
            winners: before,
        };
        edit(&mut rankings)?;
        if rankings.winners != before {
            rankings.buffer.set(key, rankings.winners.entry());
        }
        Ok(())
    }

    fn replace(&mut self, lens: StandardLens, (old, new): Change) -> Result<()> {
        if old == new {
            return Ok(());
        }
        Heap::ranking(self.topic, lens).replace(self.buffer, self.winners.top(lens), old, new)
    }

    /// An assertion joins or leaves the live ones of its agent.
    fn reconsider_stance(
        &mut self,
        reader: &Reader,
        assertion: &Assertion,
        (old, new): Change,
    ) -> Result<()> {
        let agent = assertion.agent();
        let key = self.topic.stance_key(agent);
        let before = self.buffer.get::<Stance>(&key)?;
        let plain = |stance: Option<Stance>| stance.map(|stance| stance.place.unscored());
        let mut latest = plain(before);
        Heap::of_agent(self.topic, agent).replace(self.buffer, &mut latest, old, new)?;
        if latest == plain(before) {
            return Ok(());
        }

        let stance_at = |place: Place| -> Result<Stance> {
            let value = match place.hash == assertion.hash() {
                true => entries::value_id(assertion),
                false => entries::value_id(&reader.existing_assertion(place.hash)?),
            };
            let place = place.scored(Score::from_f64(reader.trust(agent)?));
            Ok(Stance { place, value })
        };
        let after = latest.map(stance_at).transpose()?;
        self.buffer.set(key, after);

        let ranked = |stance: Option<Stance>| stance.map(|stance| stance.place);
        self.replace(Authority, (ranked(before), ranked(after)))?;
        if let Some(after) = after {
            let same = before.filter(|before| before.value == after.value);
            self.shift_support(after.value, (plain(same), latest))?;
            if same.is_some() {
                return Ok(());
            }
        }
        match before {
            Some(before) => self.shift_support(before.value, (plain(Some(before)), None)),
            None => Ok(()),
        }
    }

    /// A value stands in the `consensus` ranking as its latest supporter, scored by their number.
    fn shift_support(&mut self, value: Hash, (old, new): Change) -> Result<()> {
        let key = self.topic.support_key(value);
        let before = self.buffer.get::<Place>(&key)?;
        let mut latest = before.map(Place::unscored);
        Heap::supporters(self.topic, value).replace(self.buffer, &mut latest, old, new)?;

        let count = |place: Option<Place>| Score::from(u64::from(place.is_some()));
        let supporters = before.map_or(Score::ZERO, |place| place.score);
        let supporters = supporters.saturating_add(count(new));
        let after = latest.map(|place| place.scored(supporters.saturating_sub(count(old))));
        self.buffer.set(key, after);
        self.replace(Consensus, (before, after))
    }
}
