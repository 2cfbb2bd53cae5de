//! The state machine, and reads of the log.

use openraft::RaftLogReader;
use openraft::storage::RaftStateMachine;
use stormkeel::{Db, MAX_KEY_BYTES};
use stormkeel_stores::raft::kv::{self, Command, Response, Types};
use stormkeel_stores::raft::{ApplyError, Changes, Store};

use crate::support::{Pairs, assert_says, entries, filled, id, open, pairs};

#[tokio::test]
async fn raft_commands_see_those_before_them_in_one_commit() {
    let db = Db::in_memory().unwrap();
    let mut store = open(&db).await;
    let commands = entries([
        Command::put("a", "1"),
        Command::compare_and_swap("a", Some(b"1"), Some(b"2")),
        Command::compare_and_swap("a", Some(b"1"), None),
        Command::put("b", "3"),
        Command::delete("b"),
        Command::put(vec![0; MAX_KEY_BYTES + 1], ""),
    ]);
    let before = db.stats().unwrap().totals.commits;
    let responses = store.machine.apply(commands).await.unwrap();

    assert_eq!(db.stats().unwrap().totals.commits, before + 1);
    assert_eq!(responses[..3], [const { Response::Done }; 3]);
    assert!(matches!(&responses[3], Response::Mismatch { current: Some(now), .. } if now == b"2"));
    assert!(matches!(&responses[6], Response::Refused { reason, .. } if reason.contains("65536")));
    assert_eq!(
        pairs(&store.reader),
        Pairs::from([("a".into(), "2".into())])
    );
}

#[tokio::test]
async fn raft_machine_of_ones_own_scans_and_deletes_ranges() {
    /// Leaves only the newest key, whose value is its index and how many keys it found.
    fn newest(command: Command, changes: &mut Changes) -> Result<Response, ApplyError> {
        let Command::Put { key, .. } = command else {
            return Err("only puts are known".into());
        };
        let found = changes.range(..).count() + changes.prefix("b").count();
        changes.delete_range(..);
        changes.put(key, format!("{} {found}", changes.index()));
        Ok(Response::Done)
    }
    let db = Db::in_memory().unwrap();
    let mut store = Store::<Types>::open(&db, "main", newest).await.unwrap();
    let commands = entries(["a", "b", "c"].map(|key| Command::put(key, "")));
    store.machine.apply(commands).await.unwrap();
    let expected = Pairs::from([("c".into(), "3 2".into())]);
    assert_eq!(pairs(&store.reader), expected);
}

#[tokio::test]
async fn raft_machine_that_fails_or_panics_moves_neither_state_nor_position() {
    let picky = |command: Command, changes: &mut Changes| {
        kv::apply(command.clone(), changes)?;
        match command {
            Command::Put { key, .. } if key == b"fail" => Err("not this one".into()),
            Command::Put { key, .. } if key == b"panic" => panic!("as the test asks"),
            _ => Ok(Response::Done),
        }
    };
    for (key, words) in [("fail", "index 2: not this one"), ("panic", "has panicked")] {
        let db = Db::in_memory().unwrap();
        let mut store = Store::<Types>::open(&db, "main", picky).await.unwrap();
        let commands = entries([Command::put("a", "1"), Command::put(key, "2")]);
        assert_says(store.machine.apply(commands).await.unwrap_err(), words);
        assert_eq!(store.machine.applied_state().await.unwrap().0, None);
        assert_eq!(pairs(&store.reader), Pairs::new());
    }
}

#[tokio::test]
async fn raft_cuts_large_entries_into_several_batches_and_messages() {
    let commands = (0..10u8).map(|key| Command::put([key], vec![key; 1 << 20]));
    let (db, mut store) = filled([]).await;
    let before = db.stats().unwrap().totals.commits;
    store
        .machine
        .apply(entries(commands.clone()))
        .await
        .unwrap();
    assert_eq!(db.stats().unwrap().totals.commits, before + 2);
    assert_eq!(store.machine.applied_state().await.unwrap().0, Some(id(10)));

    let (_db, mut store) = filled(commands).await;
    let some = store.log.limited_get_log_entries(1, 11).await.unwrap();
    let all = store.log.try_get_log_entries(1..11).await.unwrap();
    assert_eq!((some.len(), all.len()), (4, 10));
}
