//! Searches, against the plain answer.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;
use stormkeel::Db;
use stormkeel_stores::memory::{Draft, Edge, Metric, Query, Refusal, VerifyReport};

use crate::support::{Points, empty, fill, ids, nearest, point, points, recall, refusal, small};

#[test]
fn each_metric_has_good_recall_and_an_exact_mode() {
    let points = points(0..1500);
    for metric in [Metric::Cosine, Metric::Dot, Metric::L2] {
        let store = small(&Db::in_memory().unwrap(), metric);
        fill(&store, &points);
        let recall = recall(&store, &points);
        assert!(recall > 0.97, "{metric}: {recall}");
        for query in (9000..9030).map(point) {
            let hits = store.search(&Query::new(&query, 25).ef(1).exact(true));
            assert_eq!(ids(hits.unwrap()), nearest(&points, metric, &query, 25));
        }
    }
}

#[test]
fn filters_give_as_many_results_as_there_are() {
    let store = small(&Db::in_memory().unwrap(), Metric::Cosine);
    let points = points(0..2000);
    fill(&store, &points);
    for vector in (9000..9020).map(point) {
        let check = |query: Query<'_>, passes: fn(u64) -> bool, least_right: usize| {
            let mut passing = points.clone();
            passing.retain(|&id, _| passes(id));
            let truth = nearest(&passing, Metric::Cosine, &vector, 10);
            let found = ids(store.search(&query).unwrap());
            assert_eq!(found.len(), truth.len());
            assert!(found.iter().all(|&id| passes(id)));
            assert!(found.iter().filter(|id| truth.contains(id)).count() >= least_right);
        };
        let query = || Query::new(&vector, 10);
        check(query().matching("half", 1), |id| id % 2 == 1, 8);
        check(query().matching("rare", 5.0), |id| id % 97 == 5, 10);
        check(
            query().between(500..).between(..504),
            |id| (500..504).contains(&id),
            4,
        );
        check(
            query().matching("rare", 5).between(..200),
            |id| id < 200 && id % 97 == 5,
            3,
        );
        check(query().matching("half", "1"), |_| false, 0);
    }
}

#[test]
fn a_filter_finds_items_of_arrays_and_is_not_fooled_by_a_full_signature() {
    let store = empty();
    let entry = |id: u64| Draft::new("").id(id).embedding([1.0]);
    let many = Vec::from_iter((0..2000).map(|number| format!("tag {number}")));
    store.insert(entry(1).metadata("tags", many)).unwrap();
    store
        .insert(entry(2).metadata("tags", json!({"a": 1})))
        .unwrap();
    for (value, expected) in [
        (json!("tag 7"), vec![1]),
        (json!("tag"), vec![]),
        (json!({"a": 1}), vec![2]),
    ] {
        let hits = store.search(&Query::new(&[1.0], 5).matching("tags", value));
        assert_eq!(ids(hits.unwrap()), expected);
    }
}

#[test]
fn vectors_that_one_byte_cannot_tell_apart_are_still_ranked_right() {
    let far_out = |seed| Vec::from_iter(point(seed).iter().map(|number| number + 1000.0));
    let points = Points::from_iter((0..800).map(|id| (id, far_out(id))));
    let store = small(&Db::in_memory().unwrap(), Metric::L2);
    fill(&store, &points);
    for query in (9000..9010).map(far_out) {
        let found = ids(store.search(&Query::new(&query, 10)).unwrap());
        assert_eq!(found, nearest(&points, Metric::L2, &query, 10));
    }
}

#[test]
fn copies_of_one_vector_do_not_trap_a_search() {
    let mut points = points(0..1500);
    points
        .range_mut(..500)
        .for_each(|(_, copy)| *copy = point(7));
    let store = small(&Db::in_memory().unwrap(), Metric::Cosine);
    fill(&store, &points);
    let copies = store.search(&Query::new(&point(7), 20)).unwrap();
    assert_eq!(
        copies.iter().filter(|hit| hit.score > 0.999_999).count(),
        20
    );
    let finds_itself = |&id: &u64| ids(store.search(&Query::new(&point(id), 1)).unwrap()) == [id];
    let found = (500..1500).filter(finds_itself).count();
    assert!(found > 990, "{found}");
}

#[test]
fn an_outlier_is_still_found_once_its_neighbours_have_many_nearer_links() {
    let store = small(&Db::in_memory().unwrap(), Metric::L2);
    let far_out = |seed| Vec::from_iter(point(seed).iter().map(|number| number * 30.0));
    let outliers = Points::from_iter((5000..5010).map(|id| (id, far_out(id))));
    for part in [&points(0..300), &outliers, &points(300..2000)] {
        fill(&store, part);
    }
    for (&id, vector) in &outliers {
        assert_eq!(ids(store.search(&Query::new(vector, 1)).unwrap()), [id]);
    }
}

#[test]
fn candidates_leave_out_the_entry_and_those_that_it_has_edges_to() {
    let store = small(&Db::in_memory().unwrap(), Metric::Cosine);
    let points = points(0..1000);
    fill(&store, &points);
    let near = nearest(&points, Metric::Cosine, &points[&3], 7);
    store.link(Edge::new(3, near[1], "like", 1.0)).unwrap();
    assert_eq!(ids(store.edge_candidates(3, 5).unwrap()), near[2..]);
    let bare = store.insert(Draft::new("")).unwrap();
    assert_eq!(
        refusal(store.edge_candidates(bare, 5)),
        Refusal::NoEmbedding(bare)
    );
}

/// The writer moves one entry on, from point to point, so a reader knows what is owed and what is
/// gone.
#[test]
fn searches_on_threads_see_each_acknowledged_write() {
    const LAST: u64 = 5400;
    let store = small(&Db::in_memory().unwrap(), Metric::L2);
    fill(&store, &points(0..300));
    let put = |step: u64| {
        let draft = Draft::new("").id(9999).embedding([step as f32; 8]);
        store.put(draft).unwrap();
    };
    let acknowledged = AtomicU64::new(5000);
    put(5000);
    let read = || loop {
        let owed = acknowledged.load(Ordering::Acquire);
        let hits = store.search(&Query::new(&[LAST as f32; 8], 2)).unwrap();
        let farthest = (LAST - owed) as f64 * 8_f64.sqrt() + 1e-6;
        assert!(
            hits[0].id == 9999.into() && hits[0].score <= farthest,
            "{hits:?}"
        );
        assert_ne!(hits[1].id, hits[0].id);
        if owed == LAST {
            return;
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(read);
        scope.spawn(read);
        for step in 5001..=LAST {
            put(step);
            acknowledged.store(step, Ordering::Release);
        }
    });
    assert_eq!(store.verify().unwrap(), VerifyReport::default());
}
