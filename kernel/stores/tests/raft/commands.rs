//! Whatever command or member the store accepts reads back.

use std::collections::{BTreeMap, BTreeSet};

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{Entry, EntryPayload, Membership, RaftLogReader};
use serde::{Deserialize, Serialize};
use stormkeel::Db;
use stormkeel_stores::raft::{SnapshotStream, Store};

use crate::support::{assert_says, id};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Odd {
    #[default]
    Leaf,
    Nested(Box<Odd>),
    Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    },
    Patch(Option<Option<u8>>),
    OneWay {
        #[serde(rename(serialize = "written"))]
        read: u8,
    },
}

openraft::declare_raft_types!(Types: D = Odd, R = (), Node = Odd, SnapshotData = SnapshotStream);

fn nested(levels: usize) -> Odd {
    (0..levels).fold(Odd::Leaf, |inner, _| Odd::Nested(inner.into()))
}

fn long_key() -> Odd {
    let rest = BTreeMap::from([("é".repeat(5000), 1)]);
    Odd::Flat { rest }
}

async fn open(db: &Db) -> Store<Types> {
    Store::open(db, "main", |_, _| Ok(())).await.unwrap()
}

fn entry(payload: EntryPayload<Types>) -> Entry<Types> {
    let log_id = id(0);
    Entry { log_id, payload }
}

/// As a command and as a member, in the log, in the applied state and in a snapshot.
async fn check_reads_back(odd: Odd) {
    let members = Membership::new(
        vec![BTreeSet::from([7])],
        BTreeMap::from([(7, odd.clone())]),
    );
    for payload in [EntryPayload::Normal(odd), EntryPayload::Membership(members)] {
        let (db, entries) = (Db::in_memory().unwrap(), [entry(payload)]);
        let mut store = open(&db).await;
        store.log.blocking_append(entries.clone()).await.unwrap();
        store.machine.apply(entries.clone()).await.unwrap();
        let applied = store.machine.applied_state().await.unwrap();
        drop(store);

        let mut store = open(&db).await;
        assert!(store.log.try_get_log_entries(..).await.unwrap() == entries);
        assert!(store.machine.applied_state().await.unwrap() == applied);
        let sent = store.machine.get_current_snapshot().await.unwrap().unwrap();
        let mut other = open(&Db::in_memory().unwrap()).await;
        let installed = other.machine.install_snapshot(&sent.meta, sent.snapshot);
        installed.await.unwrap();
        assert!(other.machine.applied_state().await.unwrap() == applied);
    }
}

#[tokio::test]
async fn raft_reads_back_what_is_nested_deeply() {
    check_reads_back(nested(3000)).await;
}

#[tokio::test]
async fn raft_reads_back_a_long_text_key() {
    check_reads_back(long_key()).await;
}

#[tokio::test]
async fn raft_reads_a_stored_entry_that_is_deep_and_has_a_long_key() {
    let text = |text: &str| [&[0x60 + text.len() as u8], text.as_bytes()].concat();
    let db = Db::in_memory().unwrap();
    let mut store = open(&db).await;
    let leaf = entry(EntryPayload::Normal(Odd::Leaf));
    store.log.blocking_append([leaf]).await.unwrap();

    let log = db.keyspace("raft.log.main").unwrap();
    let stored = log.get([0; 8]).unwrap().unwrap();
    let bytes = [
        stored.strip_suffix(&text("Leaf")[..]).unwrap(),
        &[&[0xA1], &text("Nested")[..]].concat().repeat(300),
        &[0xA1],
        &text("Flat"),
        // A map of unstated length, and a text of 10,000 bytes.
        &[0xBF, 0x79, 0x27, 0x10],
        "é".repeat(5000).as_bytes(),
        &[0x01, 0xFF],
    ]
    .concat();
    log.put([0; 8], bytes).unwrap();

    let odd = (0..300).fold(long_key(), |inner, _| Odd::Nested(inner.into()));
    let found = store.log.try_get_log_entries(..).await.unwrap();
    assert!(found == [entry(EntryPayload::Normal(odd))]);
}

#[tokio::test]
async fn raft_refuses_a_command_that_would_not_read_back() {
    for odd in [Odd::Patch(Some(None)), Odd::OneWay { read: 1 }] {
        let mut store = open(&Db::in_memory().unwrap()).await;
        let appended = store
            .log
            .blocking_append([entry(EntryPayload::Normal(odd))]);
        assert_says(appended.await.unwrap_err(), "would not read back");
        assert_eq!(store.log.get_log_state().await.unwrap().last_log_id, None);
    }
}
