//! Entries and stores for the tests.

use std::collections::{BTreeMap, BTreeSet};

use openraft::storage::{RaftLogStorageExt, RaftStateMachine};
use openraft::{BasicNode, CommittedLeaderId, Entry, EntryPayload, LogId, Membership, Snapshot};
use stormkeel::Db;
use stormkeel_stores::raft::kv::{self, Command, Types};
use stormkeel_stores::raft::{Reader, Store};
use tokio::io::AsyncReadExt;

pub type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

pub async fn open(db: &Db) -> Store<Types> {
    Store::open(db, "main", kv::apply).await.unwrap()
}

pub fn id(index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(1, 7), index)
}

/// The members at index 0, and then the commands.
pub fn entries(commands: impl IntoIterator<Item = Command>) -> Vec<Entry<Types>> {
    let nodes = BTreeMap::from([(7, BasicNode::new("seven"))]);
    let members = EntryPayload::Membership(Membership::new(vec![BTreeSet::from([7])], nodes));
    let payloads = [members]
        .into_iter()
        .chain(commands.into_iter().map(EntryPayload::Normal));
    let ids = (0..).map(id);
    Vec::from_iter((ids.zip(payloads)).map(|(log_id, payload)| Entry { log_id, payload }))
}

/// A store in a new database that has logged and applied the commands.
pub async fn filled(commands: impl IntoIterator<Item = Command>) -> (Db, Store<Types>) {
    let db = Db::in_memory().unwrap();
    let mut store = open(&db).await;
    let entries = entries(commands);
    store.log.blocking_append(entries.clone()).await.unwrap();
    store.machine.apply(entries).await.unwrap();
    (db, store)
}

pub fn pairs(reader: &Reader) -> Pairs {
    let pairs = reader.view().iter().map(Result::unwrap);
    (pairs.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect()
}

/// The current snapshot, at its end, and its bytes.
pub async fn snapshot_of(store: &mut Store<Types>) -> (Snapshot<Types>, Vec<u8>) {
    let mut snapshot = store.machine.get_current_snapshot().await.unwrap().unwrap();
    let mut bytes = Vec::new();
    snapshot.snapshot.read_to_end(&mut bytes).await.unwrap();
    (snapshot, bytes)
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    let message = error.to_string();
    assert!(message.contains(words), "{message}");
}
