//! The raft store: a vote, each kind of entry, a purge, and a group that has installed a snapshot.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{BasicNode, CommittedLeaderId, Entry, EntryPayload, LogId, LogIdOptionExt};
use openraft::{Membership, RaftLogReader, Vote};
use serde_json::{Value, json};
use stormkeel::Db;
use stormkeel_stores::raft::Store;
use stormkeel_stores::raft::kv::{self, Command, Types};

use crate::{Scratch, Subject, builder};

pub const SUBJECT: Subject = Subject {
    name: "raft",
    builder,
    create,
    write,
    read,
};

const GROUPS: [&str; 2] = ["leader", "follower"];

fn block_on<T>(future: impl Future<Output = Result<T>>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(future).unwrap()
}

/// One term of the leader, which applies all but its last entry. Then the follower catches up.
async fn term(db: &Db, round: u8) -> Result<[Store<Types>; 2]> {
    let mut leader = Store::<Types>::open(db, GROUPS[0], kv::apply).await?;
    let mut follower = Store::<Types>::open(db, GROUPS[1], kv::apply).await?;
    let term = u64::from(round) + 1;
    leader.log.save_vote(&Vote::new_committed(term, 1)).await?;
    follower.log.save_vote(&Vote::new(term, 1)).await?;

    let nodes = BTreeMap::from([1, 2, 2 + term].map(|id| (id, BasicNode::new(format!("n{id}")))));
    let payloads = [
        EntryPayload::Blank,
        EntryPayload::Membership(Membership::new(vec![BTreeSet::from([1, 2])], nodes)),
        EntryPayload::Normal(Command::put(format!("kept {round}"), [round, 0xFF])),
        EntryPayload::Normal(Command::compare_and_swap("lease", None, Some(&[round]))),
        EntryPayload::Normal(Command::delete("kept 0")),
        EntryPayload::Normal(Command::put("never applied", "")),
    ];
    let first = leader.machine.applied_state().await?.0.next_index();
    let ids = (first..).map(|index| LogId::new(CommittedLeaderId::new(term, 1), index));
    let entries = (ids.zip(payloads)).map(|(log_id, payload)| Entry { log_id, payload });
    let entries = Vec::from_iter(entries);
    leader.log.truncate(entries[0].log_id).await?;
    leader.log.blocking_append(entries.clone()).await?;
    leader.machine.apply(entries[..5].to_vec()).await?;
    if round == 1 {
        leader.log.purge(entries[0].log_id).await?;
    }

    let snapshot = leader.machine.get_current_snapshot().await?.unwrap();
    let installed = (follower.machine).install_snapshot(&snapshot.meta, snapshot.snapshot);
    installed.await?;
    Ok([leader, follower])
}

fn create(scratch: &Scratch) {
    let db = builder(scratch).open().unwrap();
    SUBJECT.write_and_close(db, 0);
    scratch.ok("compact db");
}

fn write(db: &Db, round: u8) -> Box<dyn Any> {
    Box::new(block_on(term(db, round)))
}

async fn contents(db: &Db, group: &str) -> Result<Value> {
    let mut store = Store::<Types>::open(db, group, kv::apply).await?;
    let mut state = Vec::new();
    for pair in store.reader.view().iter() {
        let (key, value) = pair?;
        state.push(format!("{}: {:?}", key.escape_ascii(), &value[..]));
    }
    Ok(json!({
        "group": group,
        "vote": store.log.read_vote().await?,
        "purged": store.log.get_log_state().await?.last_purged_log_id,
        "log": store.log.try_get_log_entries(..).await?,
        "applied": store.machine.applied_state().await?,
        "state": state,
    }))
}

fn read(scratch: &Scratch) -> Value {
    let db = builder(scratch).read_only(true).open().unwrap();
    json!({ "groups": GROUPS.map(|group| block_on(contents(&db, group))) })
}
