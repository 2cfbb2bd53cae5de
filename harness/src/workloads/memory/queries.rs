//! Reads and searches, beside the writes of other clients.
//!
//! What the oracle can judge is claimed to it. For the rest, a client reads all entries first, which
//! the oracle does judge, and holds the answer against those and the writes that overlapped.

use std::collections::{BTreeMap, BTreeSet};

use stormkeel_stores::memory::{Direction, Edge, Error, Hit, MemoryStore, Query, Refusal};

use super::model::{self, EDGES, ENTRIES, Fact, SearchQuery, Window, entry_key, id_of, name_of};
use super::operation::{Name, Point, Search, TARGETS, Way};
use super::session::Work;
use super::state::{edges_of, facts_of};
use super::writes::starting_with;
use crate::workloads::oracle::{Claim, Reader};
use crate::workloads::store::{Checked, Stop};

impl Work<'_> {
    pub fn get(&self, names: &[Name]) -> Checked {
        self.claimed(|| {
            let entries = self.store.get_many(names.iter().copied().map(id_of))?;
            let claims = names.iter().zip(entries).map(|(&name, entry)| {
                let value = entry.map(|entry| Fact::of(entry).1.value());
                Claim::point(ENTRIES, &entry_key(name), value.as_deref())
            });
            Ok(((), claims.collect()))
        })
    }

    pub fn neighbours(&self, name: Name, way: Way) -> Checked {
        let strays = self.claimed(|| {
            let edges = self.store.neighbours(id_of(name), direction(way))?;
            let pairs = model::all_edges(&edges).entries;
            let outgoing = (0..TARGETS).map(|to| model::edge_key(name, to, ""));
            let outgoing = outgoing.filter(|_| way != Way::In);
            let prefixes =
                Vec::from_iter(outgoing.chain((way != Way::Out).then(|| entry_key(name))));
            let claims = prefixes.iter().map(|prefix| {
                let within = pairs.iter().filter(|(key, _)| key.starts_with(prefix));
                Claim {
                    bounds: starting_with(prefix.clone()),
                    ..Claim::whole(EDGES, within.cloned().collect())
                }
            });
            let is_stray = |key: &[u8]| !prefixes.iter().any(|prefix| key.starts_with(prefix));
            let has_strays = pairs.iter().any(|(key, _)| is_stray(key));
            Ok((has_strays.then_some(edges), claims.collect()))
        })?;
        let wrong = |edges| Stop::wrong("the edges of one entry", format!("{edges:?}"));
        strays.map(wrong).map_or(Ok(()), Err)
    }

    pub fn walk(&self, name: Name, way: Way, depth: usize) -> Checked {
        let unended = self.unended();
        let edges = self.edges()?;
        let reached = self.store.walk(id_of(name), direction(way), depth)?;
        let expected = model::depths(&edges, name, way, depth);
        let found = BTreeMap::from_iter(reached.iter().map(|one| (name_of(one.id), one.depth)));
        let is_orderly = found.len() == reached.len() && reached.is_sorted_by_key(|one| one.depth);
        let is_right = found == expected && reached.iter().all(|one| edges.contains(&one.edge));
        match is_orderly && (is_right || self.since(&unended).is_some()) {
            true => Ok(()),
            false => Err(Stop::wrong(format!("{expected:?}"), format!("{reached:?}"))),
        }
    }

    pub fn between(&self, times: [i8; 2]) -> Checked {
        let range = i64::from(times[0])..times[1].into();
        let (window, found) = self.windowed(|| {
            self.claimed(|| {
                let facts = facts_of(self.store.between(range)?)?;
                let claim = |(name, fact): &(Name, Fact)| {
                    Claim::point(ENTRIES, &entry_key(*name), Some(&fact.value()))
                };
                let claims = facts.iter().map(claim).collect();
                Ok((facts, claims))
            })
        })?;
        let is_within = |(_, fact): &&(Name, Fact)| model::is_within(fact.time, times);
        let is_right = found.is_sorted_by(|a, b| (a.1.time, a.0) < (b.1.time, b.0))
            && found.iter().all(|one| is_within(&one))
            && window
                .steady()
                .filter(is_within)
                .all(|one| found.contains(one));
        match is_right {
            true => Ok(()),
            false => Err(Stop::wrong("that time, in order", format!("{found:?}"))),
        }
    }

    pub fn search(&self, search: &Search) -> Checked {
        let (window, hits) = self.windowed(|| Ok(ask(&self.store, search)?))?;
        self.judge(&window, search.clone(), BTreeSet::new(), &hits)
    }

    /// The query is itself stored, so this is judged only if no write overlaps it.
    pub fn candidates(&self, name: Name, top: usize) -> Checked {
        let unended = self.unended();
        let edges = self.edges()?;
        let (window, answer) =
            self.windowed(|| match self.store.edge_candidates(id_of(name), top) {
                Err(Error::Refused {
                    cause: Refusal::NoSuchEntry(_) | Refusal::NoEmbedding(_),
                    ..
                }) => Ok(None),
                other => Ok(Some(other?)),
            })?;
        if self.since(&unended).is_some() {
            return Ok(());
        }
        let own = window.before.iter().find(|(other, _)| *other == name);
        match (own.and_then(|(_, fact)| fact.embedding.as_ref()), answer) {
            (None, None) => Ok(()),
            (Some(embedding), Some(hits)) => {
                let point: Point = std::array::from_fn(|index| embedding[index] as i8);
                let linked = edges.iter().filter(|edge| edge.from == id_of(name));
                let excluded = linked.map(|edge| name_of(edge.to)).chain([name]);
                let search = Search {
                    point,
                    top,
                    ..Search::default()
                };
                self.judge(&window, search, excluded.collect(), &hits)
            }
            (_, answer) => Err(Stop::wrong(
                "candidates if and only if the entry has an embedding",
                format!("{answer:?}"),
            )),
        }
    }

    fn judge(
        &self,
        window: &Window,
        search: Search,
        excluded: BTreeSet<Name>,
        hits: &[Hit],
    ) -> Checked {
        let wanted = SearchQuery {
            metric: self.operation.metric,
            search,
            excluded,
        };
        let verdict = window.judge(&wanted, hits);
        verdict.map_err(|found| Stop::wrong("the nearest of the present entries", found))
    }

    fn edges(&self) -> Checked<Vec<Edge>> {
        self.claimed(|| {
            let edges = edges_of(&self.store)?;
            let claim = model::all_edges(&edges);
            Ok((edges, vec![claim]))
        })
    }

    fn windowed<T>(&self, query: impl FnOnce() -> Checked<T>) -> Checked<(Window, T)> {
        let unended = self.unended();
        let before = self.claimed(|| {
            let facts = facts_of(self.store.entries()?)?;
            let claim = model::all_entries(&facts);
            Ok((facts, vec![claim]))
        })?;
        let answer = query()?;
        let overlapping = self.since(&unended).unwrap_or_default();
        let window = Window {
            before,
            overlapping,
        };
        Ok((window, answer))
    }

    /// For each batch so far, whether it may yet take effect.
    fn unended(&self) -> Vec<bool> {
        let batches = self.session.batches.borrow();
        batches.iter().map(|batch| !batch.has_ended).collect()
    }

    /// What the batches since then may have written, unless there were none.
    fn since(&self, unended: &[bool]) -> Option<Vec<(Name, Option<Fact>)>> {
        let batches = self.session.batches.borrow();
        let overlaps = |(index, _): &(usize, _)| unended.get(*index) != Some(&false);
        let overlapping = batches.iter().enumerate().filter(overlaps);
        let lists = Vec::from_iter(overlapping.map(|(_, batch)| batch.entries.clone()));
        (!lists.is_empty()).then(|| lists.concat())
    }

    /// Makes a call that reads one state, and has the oracle judge its claims.
    fn claimed<T>(&self, read: impl FnOnce() -> Result<(T, Vec<Claim>), Error>) -> Checked<T> {
        let call = self.client.begin();
        match read() {
            Ok((answer, claims)) => {
                let view = self.client.viewed(call, Reader::Live);
                self.client.claim(&view, claims);
                Ok(answer)
            }
            Err(error) => {
                self.client.abandon(call);
                Err(error.into())
            }
        }
    }
}

pub(super) fn ask(store: &MemoryStore, search: &Search) -> Result<Vec<Hit>, Error> {
    let vector = model::vector(search.point);
    let mut query = Query::new(&vector, search.top).exact(search.exact);
    if let Some(tag) = search.tag {
        query = query.matching("tag", tag);
    }
    if let Some([from, to]) = search.times {
        query = query.between(i64::from(from)..to.into());
    }
    store.search(&query)
}

fn direction(way: Way) -> Direction {
    match way {
        Way::Out => Direction::Outgoing,
        Way::In => Direction::Incoming,
        Way::Both => Direction::Both,
    }
}
