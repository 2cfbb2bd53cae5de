//! The bytes that a group stores and sends, which every later release must read.

use openraft::Vote;
use openraft::storage::RaftLogStorage;
use stormkeel_stores::raft::kv::Command;

use crate::support::{filled, id, snapshot_of};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn raft_stores_and_sends_the_bytes_of_version_1() {
    let (db, mut store) = filled([
        Command::put("gone", "1"),
        Command::put("a", "1"),
        Command::delete("gone"),
        Command::compare_and_swap("b", None, Some(b"2")),
    ])
    .await;
    let vote = Vote::new_committed(1, 7);
    store.log.save_vote(&vote).await.unwrap();
    store.log.purge(id(1)).await.unwrap();

    let mut lines = Vec::new();
    for name in db.keyspace_names().unwrap() {
        for pair in db.keyspace(&name).unwrap().iter() {
            let (key, value) = pair.unwrap();
            lines.push(format!("{name} {} {}", hex(&key), hex(&value)));
        }
    }
    let (snapshot, bytes) = snapshot_of(&mut store).await;
    let snapshot_id = snapshot.meta.snapshot_id;
    lines.push(format!("snapshot {snapshot_id} {}", hex(&bytes)));
    let golden = Vec::from_iter(include_str!("version-1.txt").lines());
    let found = lines.join("\n");
    assert!(lines == golden, "the group now stores:\n{found}\n");
}
