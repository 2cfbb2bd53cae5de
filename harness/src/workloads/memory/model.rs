//! What the store should hold and answer, in plain maps and the slowest way.

use std::collections::{BTreeMap, BTreeSet};

use stormkeel_stores::memory::{Edge, Entry, Hit, Id, Metric};

use super::operation::{Name, Point, Search, Way};
use crate::workloads::oracle::Claim;

/// The oracle's tables. `NAMES` has the keys of `ENTRIES` alone, for what needs only presence.
pub(super) const ENTRIES: &str = "the entries";
pub(super) const NAMES: &str = "the ids";
pub(super) const EDGES: &str = "the edges";

const TOLERANCE: f64 = 1e-9;

/// One version of an entry.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Fact {
    pub content: String,
    pub embedding: Option<Vec<f32>>,
    pub tag: Option<u64>,
    pub time: i64,
    pub context_hash: Option<u64>,
    pub confidence: Option<f32>,
    pub status: Option<String>,
}

impl Fact {
    pub fn of(entry: Entry) -> (Name, Fact) {
        let fact = Fact {
            tag: entry.metadata.get("tag").and_then(|tag| tag.as_u64()),
            content: entry.content,
            embedding: entry.embedding,
            time: entry.timestamp_ns,
            context_hash: entry.context_hash,
            confidence: entry.confidence,
            status: entry.status,
        };
        (name_of(entry.id), fact)
    }

    pub fn value(&self) -> Vec<u8> {
        let Fact { content, time, .. } = self;
        let marks = (self.context_hash, self.confidence, &self.status);
        let rest = format!(" at {time} {:?} {:?} {marks:?}", self.embedding, self.tag);
        [content.as_bytes(), rest.as_bytes()].concat()
    }
}

/// The later names are UUIDs. Ids sort as their names do.
pub(super) fn id_of(name: Name) -> Id {
    Id::new(u128::from(name) << if name < 4 { 0 } else { 120 })
}

pub(super) fn name_of(id: Id) -> Name {
    let name = (id.get() | id.get() >> 120) as Name;
    assert_eq!(id_of(name), id, "the store has made up an id");
    name
}

pub(super) fn entry_key(name: Name) -> Vec<u8> {
    format!("{name:03}").into()
}

/// The end comes first, so an entry's incoming edges are one range.
pub(super) fn edge_key(from: Name, to: Name, relation: &str) -> Vec<u8> {
    format!("{to:03}<{from:03} {relation}").into()
}

pub(super) fn edge_pair(edge: &Edge) -> (Vec<u8>, Vec<u8>) {
    let key = edge_key(name_of(edge.from), name_of(edge.to), &edge.relation);
    (key, edge.weight.to_string().into())
}

pub(super) fn presence(name: Name, is_there: bool) -> Claim {
    Claim::point(NAMES, &entry_key(name), is_there.then_some(b""))
}

pub(super) fn all_entries(facts: &[(Name, Fact)]) -> Claim {
    let pair = |(name, fact): &(Name, Fact)| (entry_key(*name), fact.value());
    Claim::whole(ENTRIES, facts.iter().map(pair).collect())
}

pub(super) fn all_edges(edges: &[Edge]) -> Claim {
    let mut pairs = Vec::from_iter(edges.iter().map(edge_pair));
    pairs.sort();
    Claim::whole(EDGES, pairs)
}

pub(super) fn vector(point: Point) -> Vec<f32> {
    point.map(f32::from).into()
}

/// What a query can have seen: the entries just before it, and the writes that overlapped it.
#[derive(Default)]
pub(super) struct Window {
    pub before: Vec<(Name, Fact)>,
    /// No fact is a delete.
    pub overlapping: Vec<(Name, Option<Fact>)>,
}

impl Window {
    fn versions(&self, name: Name) -> impl Iterator<Item = &Fact> {
        let old = self.before.iter().map(|(name, fact)| (name, Some(fact)));
        let new = self
            .overlapping
            .iter()
            .map(|(name, fact)| (name, fact.as_ref()));
        old.chain(new)
            .filter_map(move |(own, fact)| fact.filter(|_| *own == name))
    }

    /// The entries that were the same throughout.
    pub fn steady(&self) -> impl Iterator<Item = &(Name, Fact)> {
        let is_touched = |name| self.overlapping.iter().any(|(other, _)| *other == name);
        self.before
            .iter()
            .filter(move |(name, _)| !is_touched(*name))
    }

    /// Every hit must be a version that was there, passes, and has that score. There must be enough
    /// of them, and an exact search may leave out no steady entry that is better than its last.
    pub fn judge(&self, wanted: &SearchQuery, hits: &[Hit]) -> Result<(), String> {
        let sign = if wanted.metric == Metric::L2 {
            1.0
        } else {
            -1.0
        };
        let places = Vec::from_iter(hits.iter().map(|hit| (sign * hit.score, hit.id)));
        let names = BTreeSet::from_iter(hits.iter().map(|hit| name_of(hit.id)));
        if !places.is_sorted() || names.len() < hits.len() || hits.len() > wanted.search.top {
            return Err(format!("{hits:?} is no ranking of that length"));
        }
        for hit in hits {
            let name = name_of(hit.id);
            let mut scores = self
                .versions(name)
                .filter_map(|one| wanted.score(name, one));
            if !scores.any(|score| (score - hit.score).abs() < TOLERANCE) {
                return Err(format!("entry {name} with the score {}", hit.score));
            }
        }
        let is_short = hits.len() < wanted.search.top;
        for (name, fact) in self.steady().filter(|(name, _)| !names.contains(name)) {
            let Some(score) = wanted.score(*name, fact) else {
                continue;
            };
            let is_better = |&(last, _): &(f64, Id)| sign * score < last - TOLERANCE;
            if is_short || (wanted.search.exact && places.last().is_some_and(is_better)) {
                return Err(format!("{hits:?}, without entry {name} at {score}"));
            }
        }
        Ok(())
    }
}

/// A search, as the model sees it.
pub(super) struct SearchQuery {
    pub metric: Metric,
    pub search: Search,
    pub excluded: BTreeSet<Name>,
}

impl SearchQuery {
    /// None if the search must not find the entry.
    fn score(&self, name: Name, fact: &Fact) -> Option<f64> {
        let search = &self.search;
        let passes = !self.excluded.contains(&name)
            && search.tag.is_none_or(|tag| fact.tag == Some(tag.into()))
            && search.times.is_none_or(|times| is_within(fact.time, times));
        let stored = fact.embedding.as_ref().filter(|_| passes)?;
        let sum = |term: fn(f64, f64) -> f64| -> f64 {
            let pairs = search.point.iter().zip(stored);
            pairs.map(|(&q, &x)| term(q.into(), x.into())).sum()
        };
        let dot = sum(|q, x| q * x);
        Some(match self.metric {
            Metric::Cosine => dot / sum(|q, _| q * q).sqrt() / sum(|_, x| x * x).sqrt(),
            Metric::Dot => dot,
            _ => sum(|q, x| (q - x).powi(2)).sqrt(),
        })
    }
}

pub(super) fn is_within(time: i64, [from, to]: [i8; 2]) -> bool {
    (from.into()..to.into()).contains(&time)
}

/// The fewest steps to each entry that is at most `depth` away, other than the start.
pub(super) fn depths(edges: &[Edge], start: Name, way: Way, depth: usize) -> BTreeMap<Name, usize> {
    let mut depths = BTreeMap::from([(start, 0)]);
    for step in 1..=depth.min(edges.len()) {
        for edge in edges {
            let (from, to) = (name_of(edge.from), name_of(edge.to));
            for (here, there, barred) in [(from, to, Way::In), (to, from, Way::Out)] {
                if way != barred && depths.get(&here) == Some(&(step - 1)) {
                    depths.entry(there).or_insert(step);
                }
            }
        }
    }
    depths.remove(&start);
    depths
}
