//! Vectors to test with, and the plain answer to a search.

use std::collections::BTreeMap;

use stormkeel::env::Env;
use stormkeel::{Builder, Db};
use stormkeel_stores::memory::{Batch, Draft, Error, Hit, MemoryStore, Metric, Query, Refusal};

pub type Points = BTreeMap<u64, Vec<f32>>;

pub fn empty() -> MemoryStore {
    MemoryStore::open(&Db::in_memory().unwrap()).unwrap()
}

/// A database that can be opened again and again.
pub fn place() -> impl Fn() -> Builder {
    let env = Env::memory();
    move || Db::builder("/db").env(env.clone()).write_ahead_bytes(0)
}

/// Settings under which a thousand entries are walked rather than scanned.
pub fn small(db: &Db, metric: Metric) -> MemoryStore {
    let builder = MemoryStore::builder(db).metric(metric).links(6);
    builder.ef_construction(40).ef_search(30).open().unwrap()
}

pub fn point(seed: u64) -> Vec<f32> {
    let mut state = seed;
    let next = |_| {
        state = (state ^ 0x5555 ^ state >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        state = (state ^ state >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        (state >> 40) as f32 / (1 << 23) as f32 - 1.0
    };
    (0..8).map(next).collect()
}

pub fn points(ids: std::ops::Range<u64>) -> Points {
    ids.map(|id| (id, point(id))).collect()
}

pub fn fill(store: &MemoryStore, points: &Points) {
    let mut batch = Batch::new();
    for (&id, point) in points {
        let draft = Draft::new("").id(id).embedding(point.clone());
        let draft = draft.metadata("half", id % 2).metadata("rare", id % 97);
        batch.put(draft.timestamp_ns(id as i64));
    }
    store.commit(batch).unwrap();
}

pub fn ids(hits: Vec<Hit>) -> Vec<u64> {
    hits.iter().map(|hit| hit.id.get() as u64).collect()
}

pub fn nearest(points: &Points, metric: Metric, query: &[f32], top: usize) -> Vec<u64> {
    let distance = |point: &[f32]| {
        let sum = |term: fn(f64, f64) -> f64| -> f64 {
            let pairs = query.iter().zip(point);
            pairs.map(|(&q, &x)| term(q.into(), x.into())).sum()
        };
        match metric {
            Metric::Cosine => -sum(|q, x| q * x) / sum(|_, x| x * x).sqrt(),
            Metric::Dot => -sum(|q, x| q * x),
            _ => sum(|q, x| (q - x) * (q - x)),
        }
    };
    let mut all = Vec::from_iter(points.iter().map(|(&id, point)| (distance(point), id)));
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    all.iter().take(top).map(|&(_, id)| id).collect()
}

/// The share of the true ten that a hundred searches find. None may find what is not in `points`.
#[track_caller]
pub fn recall(store: &MemoryStore, points: &Points) -> f64 {
    let mut right = 0;
    for query in (1 << 40..).take(100).map(point) {
        let found = ids(store.search(&Query::new(&query, 10)).unwrap());
        assert_eq!(found.len(), 10);
        assert!(found.iter().all(|id| points.contains_key(id)));
        let truth = nearest(points, store.metric().unwrap(), &query, 10);
        right += found.iter().filter(|id| truth.contains(id)).count();
    }
    right as f64 / 1000.0
}

#[track_caller]
pub fn refusal<T: std::fmt::Debug>(ending: Result<T, Error>) -> Refusal {
    match ending {
        Err(Error::Refused { cause, .. }) => cause,
        other => panic!("no refusal: {other:?}"),
    }
}
