//! Entries, edges and times.

use serde_json::json;
use stormkeel::Db;
use stormkeel_stores::memory::{
    Batch, Direction, Draft, Edge, Error, Id, MemoryStore, Metric, Query, Refusal, VerifyReport,
};

use crate::support::{empty, refusal};

#[test]
fn an_entry_comes_back_exactly_and_an_update_keeps_its_time_and_edges() {
    let store = empty();
    let parent = store.insert(Draft::new("parent")).unwrap();
    let embedding = [f32::MAX, -0.0, 1e-44];
    let nested = json!({"a": [0.1, 5e-324, u64::MAX, null], "é": "\0"});
    let draft = Draft::new("child")
        .embedding(embedding)
        .metadata("m", nested.clone());
    let draft = draft.context_hash(u64::MAX).confidence(0.3).status("open");
    let id = store.insert(draft.parent(parent, "of", -2.5)).unwrap();
    assert_eq!(id.to_string().as_bytes()[14], b'4', "{id} is a random UUID");
    assert_eq!(id.to_string().parse(), Ok(id));

    let mut entry = store.get(id).unwrap().unwrap();
    let bits = Vec::from_iter(entry.embedding.iter().flatten().map(|one| one.to_bits()));
    assert_eq!(bits, embedding.map(f32::to_bits));
    assert_eq!(entry.metadata["m"], nested);
    let marks = (
        entry.context_hash,
        entry.confidence,
        entry.status.as_deref(),
    );
    assert_eq!(marks, (Some(u64::MAX), Some(0.3), Some("open")));
    assert!(entry.timestamp_ns > 1_600_000_000_000_000_000);

    entry.status = Some("done".into());
    store.update(entry.clone()).unwrap();
    assert_eq!(
        store.get_many([id, Id::new(1)]).unwrap(),
        [Some(entry.clone()), None]
    );
    store.update(Draft::new("bare").id(id)).unwrap();
    let bare = store.get(id).unwrap().unwrap();
    assert_eq!(
        (bare.timestamp_ns, bare.embedding),
        (entry.timestamp_ns, None)
    );
    let edges = store.neighbours(parent, Direction::Incoming).unwrap();
    assert_eq!(edges, [Edge::new(id, parent, "of", -2.5)]);
    assert_eq!(store.search(&Query::new(&embedding, 1)).unwrap(), []);
    assert_eq!(store.verify().unwrap(), VerifyReport::default());
}

#[test]
fn a_bad_step_is_refused_with_its_cause_and_nothing_is_written() {
    let store = empty();
    let deep = (0..65).fold(json!(1), |inner, _| json!([inner]));
    let entry = || Draft::new("").id(2);
    let cases = [
        (
            entry().embedding([1.0]),
            "dimension 1, and the store has dimension 2",
        ),
        (entry().embedding([1.0, f32::NAN]), "NaN at index 1"),
        (entry().embedding([f32::INFINITY, 0.0]), "inf at index 0"),
        (entry().embedding([0.0, -0.0]), "zero vector"),
        (entry().parent(3, "", 1.0), "there is no entry 3"),
        (entry().parent(1, "", f32::NAN), "weight is NaN"),
        (
            entry().parent(1, "r".repeat(1025), 1.0),
            "relation has 1025 bytes",
        ),
        (entry().confidence(1.5), "confidence is 1.5"),
        (entry().metadata("m", deep), "64 levels"),
        (entry().id(1), "already an entry 1"),
    ];
    for (draft, words) in cases {
        let mut batch = Batch::new();
        batch.insert(Draft::new("").id(1).embedding([1.0, 0.0]));
        batch.insert(draft);
        let error = store.commit(batch).unwrap_err();
        assert!(matches!(error, Error::Refused { step: 1, .. }), "{error:?}");
        assert!(error.to_string().contains(words), "{error}");
    }
    let too_long = entry().embedding(vec![1.0; 65_537]);
    assert_eq!(
        refusal(store.put(too_long)),
        Refusal::DimensionOutOfRange(65_537)
    );
    assert_eq!(
        refusal(store.update(entry())),
        Refusal::NoSuchEntry(2.into())
    );
    assert_eq!(refusal(store.update(Draft::new(""))), Refusal::NoId);
    assert_eq!(
        refusal(store.search(&Query::new(&[0.0], 1))),
        Refusal::ZeroVector
    );
    assert_eq!(store.db().snapshot().seq().get(), 0);
}

#[test]
fn settings_are_checked_and_remembered() {
    let db = Db::in_memory().unwrap();
    let builder = || MemoryStore::builder(&db);
    let store = builder().metric(Metric::L2).open().unwrap();
    store.insert(Draft::new("").embedding([0.0, 0.0])).unwrap();
    assert_eq!(builder().open().unwrap().metric().unwrap(), Metric::L2);
    for (builder, words) in [
        (builder().metric(Metric::Dot), "metric l2, not dot"),
        (builder().dimension(3), "dimension 2, not 3"),
        (builder().links(1), "at least 2"),
    ] {
        let error = builder.open().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn walks_end_in_cycles_and_a_delete_takes_its_edges_along() {
    let store = empty();
    let mut batch = Batch::new();
    (1..=4).for_each(|id| batch.insert(Draft::new("").id(id)));
    for (from, to, relation) in [
        (1, 2, "a"),
        (2, 3, "a"),
        (3, 1, "a"),
        (2, 2, "a"),
        (3, 4, "b"),
    ] {
        batch.link(Edge::new(from, to, relation, 1.0));
    }
    store.commit(batch).unwrap();
    let walk = |direction, depth, relations: &str| {
        let reached = store.walk_where(1, direction, depth, |edge| {
            relations.contains(&edge.relation)
        });
        Vec::from_iter(reached.unwrap().iter().map(|one| (one.id.get(), one.depth)))
    };
    assert_eq!(
        walk(Direction::Outgoing, usize::MAX, "ab"),
        [(2, 1), (3, 2), (4, 3)]
    );
    assert_eq!(walk(Direction::Outgoing, 9, "a"), [(2, 1), (3, 2)]);
    assert_eq!(walk(Direction::Both, 1, "ab"), [(2, 1), (3, 1)]);
    assert_eq!(store.neighbours(2, Direction::Both).unwrap().len(), 3);

    assert_eq!(
        [store.delete(2).unwrap(), store.delete(2).unwrap()],
        [true, false]
    );
    assert_eq!(
        [(); 2].map(|()| store.unlink(3, 4, "b").unwrap()),
        [true, false]
    );
    let left: Result<Vec<_>, _> = store.edges().unwrap().collect();
    assert_eq!(left.unwrap(), [Edge::new(3, 1, "a", 1.0)]);
    assert_eq!(store.verify().unwrap(), VerifyReport::default());
}

#[test]
fn time_ranges_reach_both_ends_of_time() {
    let store = empty();
    for time in [i64::MAX, 0, i64::MIN, -1] {
        store.insert(Draft::new("").timestamp_ns(time)).unwrap();
    }
    let times = |entries: stormkeel_stores::memory::Entries| {
        Vec::from_iter(entries.map(|entry| entry.unwrap().timestamp_ns))
    };
    assert_eq!(
        times(store.between(..).unwrap()),
        [i64::MIN, -1, 0, i64::MAX]
    );
    assert_eq!(times(store.between(-1..i64::MAX).unwrap()), [-1, 0]);
    assert_eq!(
        times(store.between(i64::MAX..=i64::MAX).unwrap()),
        [i64::MAX]
    );
    assert_eq!(times(store.between(..i64::MIN).unwrap()), [0; 0]);
}
