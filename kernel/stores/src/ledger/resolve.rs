//! Queries: the materialized winner, and a fresh resolution from the records.
//!
//! Invariant: the answer depends on what is stored, and never on the order in which it came.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use super::index::entries::{Place, Topic, Winners};
use super::layout::Stored;
use super::{
    AgentId, Assertion, Candidate, Contest, Error, Lens, Reader, Result, Score, StandardLens,
    Tally, Timestamp,
};

/// Which assertions compete.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Query<'a> {
    pub(super) subject: &'a str,
    pub(super) predicate: &'a str,
    pub(super) as_of: Option<Timestamp>,
    pub(super) pack: Option<&'a str>,
}

impl<'a> Query<'a> {
    /// All about this subject and predicate whose epoch is not superseded, whatever their time.
    pub fn new(subject: &'a str, predicate: &'a str) -> Query<'a> {
        Query {
            subject,
            predicate,
            as_of: None,
            pack: None,
        }
    }

    /// Leaves out the assertions, votes and epochs that are later than `time`.
    pub fn as_of(mut self, time: Timestamp) -> Query<'a> {
        self.as_of = Some(time);
        self
    }

    /// Leaves out the assertions and votes of agents outside this trust pack.
    pub fn pack(mut self, name: &'a str) -> Query<'a> {
        self.pack = Some(name);
        self
    }
}

/// A candidate with what a lens gave it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Scored {
    /// The candidate.
    pub candidate: Candidate,
    /// Its score, or none if the lens ruled it out.
    pub score: Option<Score>,
}

/// What set the winner above the best of its rivals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// No other candidate has a score.
    Unopposed,
    /// It has the higher score.
    Score,
    /// They tie, and it is the later.
    Time,
    /// They tie in time too, and it has the higher confidence.
    Confidence,
    /// They tie in all else, and it has the greater hash.
    Hash,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Reason::Unopposed => "it has no rival",
            Reason::Score => "it has the highest score",
            Reason::Time => "it ties on score, and is later",
            Reason::Confidence => "it ties on score and time, and has the higher confidence",
            Reason::Hash => "it ties on score, time and confidence, and has the greater hash",
        })
    }
}

/// The outcome of [`Reader::resolve`].
#[derive(Clone, Debug, PartialEq)]
pub struct Resolution {
    ranking: Vec<Scored>,
}

impl Resolution {
    /// The winner, unless no candidate has a score.
    pub fn winner(&self) -> Option<&Assertion> {
        let first = self.ranking.first().filter(|first| first.score.is_some())?;
        Some(&first.candidate.assertion)
    }

    /// Every candidate, best first: the winner, and then its rivals.
    pub fn ranking(&self) -> &[Scored] {
        &self.ranking
    }

    /// Why the winner won.
    pub fn reason(&self) -> Option<Reason> {
        let place = |index: usize| {
            let Scored { candidate, score } = self.ranking.get(index)?;
            Some(Place::of(&candidate.assertion).scored((*score)?))
        };
        let first = place(0)?;
        Some(match place(1) {
            None => Reason::Unopposed,
            Some(second) if second.score != first.score => Reason::Score,
            Some(second) if second.time != first.time => Reason::Time,
            Some(second) if second.confidence != first.confidence => Reason::Confidence,
            Some(_) => Reason::Hash,
        })
    }
}

impl Reader {
    /// The winner under a standard lens. With no "as of" time and no pack it is materialized, and
    /// costs two gets. Otherwise this [resolves](Reader::resolve) afresh.
    pub fn winner(&self, query: Query<'_>, lens: StandardLens) -> Result<Option<Assertion>> {
        if query.as_of.is_some() || query.pack.is_some() {
            return Ok(self.resolve(query, &lens)?.winner().cloned());
        }
        let key = Topic::new(query.subject, query.predicate).winners_key();
        let winners = Winners::found(self.indexed(&key)?)?;
        let hash = winners.and_then(|winners| Some(winners.get(lens)?.hash));
        let winner = hash.map(|hash| self.existing_assertion(hash)).transpose()?;
        self.audit(query, &lens, winner.as_ref())?;
        Ok(winner)
    }

    /// Ranks every candidate under any lens, from one snapshot. It reads each indexed assertion
    /// about the subject and predicate with its votes, and holds them in memory.
    pub fn resolve(&self, query: Query<'_>, lens: &dyn Lens) -> Result<Resolution> {
        let candidates = self.snapshot().candidates(query)?;
        let contest = Contest {
            candidates: &candidates,
            now: query.as_of.unwrap_or_else(|| self.now()),
        };
        let scores = Vec::from_iter(candidates.iter().map(|one| lens.score(one, &contest)));
        let pairs = candidates.into_iter().zip(scores);
        let mut ranking =
            Vec::from_iter(pairs.map(|(candidate, score)| Scored { candidate, score }));
        ranking
            .sort_unstable_by_key(|one| Reverse((one.score, Place::of(&one.candidate.assertion))));

        let resolution = Resolution { ranking };
        self.audit(query, lens, resolution.winner())?;
        Ok(resolution)
    }

    fn candidates(&self, query: Query<'_>) -> Result<Vec<Candidate>> {
        let find_pack = |name: &str| {
            let name = name.to_owned();
            self.pack(&name)?.ok_or(Error::UnknownPack { name })
        };
        let pack = query.pack.map(find_pack).transpose()?;
        let counts = |agent: AgentId, time: Timestamp| {
            query.as_of.is_none_or(|as_of| time <= as_of)
                && pack.as_ref().is_none_or(|pack| pack.contains(&agent))
        };

        let mut candidates = Vec::new();
        for assertion in self.history(query.subject, query.predicate) {
            let assertion = assertion?;
            if !counts(assertion.agent(), assertion.time())
                || self.is_superseded(&assertion, query.as_of)?
            {
                continue;
            }
            let votes =
                self.latest_votes(assertion.hash(), |vote| counts(vote.agent(), vote.time()));
            candidates.push(Candidate {
                tally: Tally::of(&votes?),
                trust: self.trust(assertion.agent())?,
                assertion,
                is_stance: false,
                support: 0,
            });
        }
        count_support(&mut candidates);
        Ok(candidates)
    }
}

/// The candidates are oldest first.
fn count_support(candidates: &mut [Candidate]) {
    let mut stances = BTreeMap::new();
    for (index, candidate) in candidates.iter().enumerate() {
        stances.insert(candidate.assertion.agent(), index);
    }
    for &index in stances.values() {
        candidates[index].is_stance = true;
    }
    let mut support = BTreeMap::<&str, u64>::new();
    for &index in stances.values() {
        *support
            .entry(candidates[index].assertion.value())
            .or_default() += 1;
    }
    let count = |one: &Candidate| support.get(one.assertion.value()).map_or(0, |count| *count);
    let counts = Vec::from_iter(candidates.iter().map(count));
    for (candidate, count) in candidates.iter_mut().zip(counts) {
        candidate.support = count;
    }
}
