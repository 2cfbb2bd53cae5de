//! What an open finds, and what it refuses.

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{RaftLogReader, Vote};
use stormkeel::Db;
use stormkeel_stores::raft::kv::{self, Command, Types};
use stormkeel_stores::raft::{Error, MAX_GROUP_NAME_BYTES, SnapshotStream, Store};

use crate::support::{Pairs, assert_says, entries, filled, id, open, pairs};

async fn refusal(db: &Db, group: &str) -> Error {
    let opened = Store::<Types>::open(db, group, kv::apply).await;
    opened.unwrap_err()
}

#[tokio::test]
async fn raft_group_is_as_it_was_left_even_when_read_only() {
    let dir = tempfile::tempdir().unwrap();
    let entries = entries(["a", "b", "c", "d"].map(|key| Command::put(key, "1")));
    let db = Db::open(dir.path()).unwrap();
    let mut store = open(&db).await;
    store.log.save_vote(&Vote::new(3, 7)).await.unwrap();
    store.log.blocking_append(entries.clone()).await.unwrap();
    store.machine.apply(entries[..2].to_vec()).await.unwrap();
    store.log.truncate(id(4)).await.unwrap();
    store.log.purge(id(1)).await.unwrap();
    db.close().unwrap();

    for read_only in [true, false] {
        let db = Db::builder(dir.path()).read_only(read_only).open().unwrap();
        let mut store = open(&db).await;
        assert_eq!(store.log.read_vote().await.unwrap(), Some(Vote::new(3, 7)));
        let state = store.log.get_log_state().await.unwrap();
        assert_eq!(state.last_purged_log_id, Some(id(1)));
        let found = store.log.try_get_log_entries(..).await.unwrap();
        assert_eq!(found, entries[2..4]);
        assert_eq!(
            pairs(&store.reader),
            Pairs::from([("a".into(), "1".into())])
        );
        if read_only {
            assert!(matches!(refusal(&db, "other").await, Error::NoGroup { .. }));
        }
    }
}

#[tokio::test]
async fn raft_purge_ahead_of_the_state_does_not_outlive_the_process() {
    let db = Db::in_memory().unwrap();
    let mut store = open(&db).await;
    let entries = entries([Command::put("a", "1")]);
    store.log.blocking_append(entries.clone()).await.unwrap();
    store.log.purge(id(9)).await.unwrap();
    assert_eq!(store.log.try_get_log_entries(..).await.unwrap(), []);
    drop(store);

    let found = open(&db).await.log.try_get_log_entries(..).await.unwrap();
    assert_eq!(found, entries);
}

#[tokio::test]
async fn raft_groups_keep_apart_and_open_once() {
    let (db, store) = filled([Command::put("a", "1")]).await;
    for group in ["0.main", "main.1", &"g".repeat(MAX_GROUP_NAME_BYTES)] {
        let mut other = Store::<Types>::open(&db, group, kv::apply).await.unwrap();
        assert_eq!(pairs(&other.reader), Pairs::new());
        assert_eq!(other.log.get_log_state().await.unwrap().last_log_id, None);
    }
    let again = refusal(&db, "main").await;
    assert!(matches!(again, Error::AlreadyOpen { .. }));
    drop(store);
    assert_eq!(pairs(&open(&db).await.reader).len(), 1);
    assert_eq!(db.keyspace_names().unwrap().len(), 1 + 4 * 3);

    assert_says(refusal(&db, "").await, "group name has 0 bytes");
    assert_says(refusal(&db, &"g".repeat(256)).await, "has 256 bytes");
}

#[tokio::test]
async fn raft_group_that_has_lost_records_is_refused() {
    type Harm = fn(&Db) -> stormkeel::Result<()>;
    let cases: [(Harm, &str); 5] = [
        (
            |db| db.drop_keyspace("raft.log.main").map(drop),
            "\"raft.log.main\" is missing",
        ),
        (
            |db| db.drop_keyspace("raft.state.0.main").map(drop),
            "\"raft.state.0.main\" is missing",
        ),
        (
            |db| db.drop_keyspace("raft.meta.main").map(drop),
            "the record of the format is missing",
        ),
        (
            |db| db.keyspace("raft.meta.main")?.delete("generation"),
            "generation is missing",
        ),
        (
            |db| db.keyspace("raft.meta.main")?.delete("applied"),
            "starts at index 1, but its state needs index 0",
        ),
    ];
    for (harm, words) in cases {
        let (db, mut store) = filled([Command::put("a", "1")]).await;
        store.log.purge(id(0)).await.unwrap();
        drop(store);
        harm(&db).unwrap();
        let error = refusal(&db, "main").await;
        assert!(error.is_damage(), "{error}");
        assert_says(error, words);
    }
}

#[tokio::test]
async fn raft_group_of_a_later_release_or_of_other_types_is_refused() {
    openraft::declare_raft_types!(Numbers: D = u64, R = (), SnapshotData = SnapshotStream);

    let (db, store) = filled([Command::put("a", "1")]).await;
    drop(store);
    let opened = Store::<Numbers>::open(&db, "main", |_, _| Ok(())).await;
    let error = opened.unwrap().log.get_log_state().await.unwrap_err();
    assert_says(error, "with the types that wrote it");

    let meta = db.keyspace("raft.meta.main").unwrap();
    meta.put("format", [2]).unwrap();
    assert_says(refusal(&db, "main").await, "newer format (version 2)");
}
