//! The life of the index: saved, caught up, followed and swept.

use std::time::Duration;

use stormkeel::Db;
use stormkeel::env::Env;
use stormkeel_stores::memory::{Batch, Draft, Error, MemoryStore, Metric, Query, VerifyReport};

use crate::support::{Points, fill, ids, place, point, points, recall, small};

fn delete(store: &MemoryStore, points: &mut Points, doomed: fn(u64) -> bool, at_once: usize) {
    let ids = Vec::from_iter(points.keys().copied().filter(|&id| doomed(id)));
    points.retain(|&id, _| !doomed(id));
    for ids in ids.chunks(at_once) {
        let mut batch = Batch::new();
        ids.iter().for_each(|&id| batch.delete(id));
        store.commit(batch).unwrap();
    }
}

#[test]
fn reopening_loads_the_index_and_catches_up_on_only_what_it_lacks() {
    let (place, mut all) = (place(), points(0..900));
    let open = || small(&place().open().unwrap(), Metric::Cosine);
    let store = open();
    fill(&store, &all);
    let before = recall(&store, &all);
    let index = store.stats().unwrap().index;
    assert!(index.update_time.min(index.search_time) > Duration::ZERO);
    drop(store);

    let store = open();
    assert_eq!(recall(&store, &all), before);
    assert_eq!(store.stats().unwrap().index.inserted, 0);
    fill(&store, &points(900..950));
    all.extend(points(900..950));
    delete(&store, &mut all, |id| id < 100, 100);
    store.db().close().unwrap();
    drop(store);

    let store = open();
    assert!(recall(&store, &all) > 0.97);
    let index = store.stats().unwrap().index;
    assert_eq!(
        (index.inserted, index.deleted_nodes, index.was_rebuilt),
        (50, 100, false)
    );
    assert_eq!(store.verify().unwrap(), VerifyReport::default());
}

#[test]
fn space_and_recall_recover_after_heavy_deletion() {
    for at_once in [10, 5000] {
        let db = Db::in_memory().unwrap();
        let (store, mut all) = (small(&db, Metric::L2), points(0..3000));
        let sizes = || {
            store.save_index().unwrap();
            db.compact().unwrap();
            let stats = store.stats().unwrap();
            let disk: u64 = stats
                .kernel
                .levels
                .iter()
                .map(|level| level.file_bytes)
                .sum();
            (stats.index.bytes, disk)
        };
        fill(&store, &all);
        let before = sizes();
        delete(&store, &mut all, |id| id % 5 != 0, at_once);
        let (after, recall) = (sizes(), recall(&store, &all));
        assert!(recall > 0.97, "{recall}");
        assert!(
            after.0 * 3 < before.0 && after.1 * 3 < before.1,
            "{before:?} {after:?}"
        );

        store.optimize().unwrap();
        assert_eq!(store.stats().unwrap().index.nodes, 600);
        delete(&store, &mut all, |_| true, 5000);
        assert_eq!(store.stats().unwrap().index.nodes, 0);
        store.save_index().unwrap();
        assert_eq!(db.keyspace("memory.index").unwrap().iter().count(), 1);
    }
}

#[test]
fn a_sweep_ends_though_each_delete_has_a_handle_of_its_own() {
    let db = Db::in_memory().unwrap();
    let open = || MemoryStore::open(&db).unwrap();
    fill(&open(), &points(0..300));
    for id in 0..150 {
        open().delete(id).unwrap();
    }
    assert!(open().stats().unwrap().index.deleted_nodes < 100);
}

#[test]
fn a_reader_follows_the_writer_and_writes_nothing() {
    let place = place();
    let writer = small(&place().open().unwrap(), Metric::Cosine);
    let db = place().read_only(true).open().unwrap();
    let reader = MemoryStore::open(&db).unwrap();
    let best = |id| ids(reader.search(&Query::new(&point(id), 1)).unwrap());
    fill(&writer, &points(0..50));
    assert_eq!(best(7), [0; 0]);
    db.refresh().unwrap();
    assert_eq!(best(7), [7]);

    writer.delete(7).unwrap();
    fill(&writer, &points(50..60));
    writer.save_index().unwrap();
    db.refresh().unwrap();
    assert!(best(7) != [7] && best(55) == [55]);
    assert_eq!(reader.verify().unwrap(), VerifyReport::default());
    let refused = reader.insert(Draft::new(""));
    assert!(matches!(
        refused,
        Err(Error::Kernel(stormkeel::Error::ReadOnly))
    ));
}

/// As when a crash takes back commits that a reader has seen, and others take their serials.
#[test]
fn a_graph_of_another_history_is_not_used() {
    let env = Env::memory();
    let place = || Db::builder("/db").env(env.clone());
    let db = place().open().unwrap();
    let write = |id: u64, seed| {
        let store = MemoryStore::open(&db).unwrap();
        store
            .insert(Draft::new("").id(id).embedding(point(seed)))
            .unwrap();
        // It must not save its index.
        std::mem::forget(store);
    };
    write(1, 1);
    let names = db.keyspace_names().unwrap();
    let spaces = Vec::from_iter(names.iter().map(|name| db.keyspace(name).unwrap()));
    let earlier = db.snapshot();
    write(2, 2);
    let reader = MemoryStore::open(&place().read_only(true).open().unwrap()).unwrap();
    assert_eq!(reader.verify().unwrap(), VerifyReport::default());

    for space in &spaces {
        space.clear().unwrap();
        for (key, value) in earlier.iter(space).map(Result::unwrap) {
            space.put(key, value).unwrap();
        }
    }
    write(3, 3);
    reader.db().refresh().unwrap();
    assert_eq!(reader.verify().unwrap(), VerifyReport::default());
    assert_eq!(ids(reader.search(&Query::new(&point(3), 1)).unwrap()), [3]);
    db.close().unwrap();
}
