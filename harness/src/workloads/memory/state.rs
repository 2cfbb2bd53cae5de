//! Reads a whole store that nobody is writing to, and holds each of its indexes against that.

use std::collections::BTreeSet;

use stormkeel::Db;
use stormkeel_stores::memory::{Direction, Edge, Entries, Error, MemoryStore};

use super::model::{self, Fact, NAMES, SearchQuery, Window, entry_key, id_of};
use super::operation::{Name, Search, TARGETS};
use super::queries::ask;
use crate::workloads::oracle::Claim;
use crate::workloads::store::{Checked, Stop, expect};

pub(super) fn facts_of(entries: Entries) -> Result<Vec<(Name, Fact)>, Error> {
    entries.map(|entry| entry.map(Fact::of)).collect()
}

pub(super) fn edges_of(store: &MemoryStore) -> Result<Vec<Edge>, Error> {
    store.edges()?.collect()
}

pub(super) fn read_all(db: &Db) -> Checked<Vec<Claim>> {
    let builder = MemoryStore::builder(db).ef_construction(4).ef_search(1);
    let store = builder.open()?;
    let (facts, edges) = (facts_of(store.entries()?)?, edges_of(&store)?);
    let names = facts.iter().map(|(name, _)| (entry_key(*name), Vec::new()));
    let claims = vec![
        model::all_entries(&facts),
        Claim::whole(NAMES, names.collect()),
        model::all_edges(&edges),
    ];

    let mut by_time = facts.clone();
    by_time.sort_by_key(|(name, fact)| (fact.time, *name));
    agree("the time index", facts_of(store.between(..)?)?, by_time)?;

    let mut incoming = Vec::new();
    for name in 0..TARGETS {
        incoming.extend(store.neighbours(id_of(name), Direction::Incoming)?);
    }
    incoming.sort_by(|a, b| (a.from, a.to, &a.relation).cmp(&(b.from, b.to, &b.relation)));
    agree("the incoming edges", &incoming, &edges)?;

    let stats = store.stats()?;
    let embedded = facts.iter().filter(|(_, fact)| fact.embedding.is_some());
    let embedded = embedded.count() as u64;
    let live_nodes = stats.index.nodes - stats.index.deleted_nodes;
    let counts = [stats.entries, stats.edges, stats.embeddings, live_nodes];
    let expected = [facts.len() as u64, edges.len() as u64, embedded, embedded];
    agree("the counts", counts, expected)?;
    agree("a rebuilt index", stats.index.was_rebuilt, false)?;

    check_searches(&store, facts)?;
    Ok(claims)
}

/// One search must find every embedding with its score, and one walks the graph.
fn check_searches(store: &MemoryStore, facts: Vec<(Name, Fact)>) -> Checked {
    let window = Window {
        before: facts,
        ..Window::default()
    };
    for top in [usize::MAX, 1] {
        let wanted = SearchQuery {
            metric: store.metric()?,
            search: Search {
                point: [1, -3, 7],
                top,
                ..Search::default()
            },
            excluded: BTreeSet::new(),
        };
        let verdict = window.judge(&wanted, &ask(store, &wanted.search)?);
        verdict.map_err(|found| Stop::wrong("the vector index", found))?;
    }
    Ok(())
}

fn agree<T: PartialEq + std::fmt::Debug>(what: &str, found: T, right: T) -> Checked {
    expect(|| what.into(), right, found)
}
