//! One store on a simulated machine, with no openraft above it.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{CommittedLeaderId, Entry, EntryPayload, LogId, LogIdOptionExt, Vote};
use stormkeel::Db;
use stormkeel::env::Env;
use stormkeel_sim::{Device, Disk, Effect, Fault, Machine, Settings, Trigger};
use stormkeel_stores::raft::Store;
use stormkeel_stores::raft::kv::{self, Command, Types};
use tokio::io::AsyncWriteExt;

use crate::life::{Cause, Life};

const SYNC: Duration = Duration::from_millis(50);
/// The follower has entries up to the first index, and the snapshot reaches to the second.
const OWN: u64 = 3;
const SNAPSHOT: u64 = 20;

/// Runs `future` on the calling task, which no poll may hold for as long as a sync takes.
fn block_on<T>(env: &Env, future: impl Future<Output = T>) -> T {
    let (mut future, waker) = (pin!(future), env.tasks().unparker());
    loop {
        let start = env.now();
        let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
        assert!(env.now() - start < SYNC, "a poll waited for a sync");
        match poll {
            Poll::Ready(output) => return output,
            Poll::Pending => env.tasks().park("future", None),
        }
    }
}

pub fn on_machine<T: 'static>(seed: u64, disk: &Disk, body: impl FnOnce(Env) -> T + 'static) -> T {
    let settings = Settings::new(seed).sync_latency_us(SYNC.as_micros() as u64);
    let outcome = Machine::new(&settings, disk.clone()).run(move |machine| {
        let process = machine.process("node");
        let env = process.env().clone();
        process.spawn("main", move || body(env)).join()
    });
    outcome.into_result().unwrap().unwrap()
}

pub fn open_db(env: &Env) -> stormkeel::Result<Db> {
    let builder = Db::builder("/data").env(env.clone());
    builder.write_ahead_bytes(0).open()
}

fn id(index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(1, 1), index)
}

/// Each entry puts a key of its own.
fn entries(last: u64) -> Vec<Entry<Types>> {
    let put = |index: u64| Entry {
        log_id: id(index),
        payload: EntryPayload::Normal(Command::put(index.to_be_bytes(), [7; 100])),
    };
    (0..=last).map(put).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Stage {
    Nothing,
    Voted,
    Appended,
    Applied,
    Installed,
}

/// Makes a follower's calls in the order that openraft may, and notes each that has returned.
async fn follow(db: &Db, stage: &Mutex<Stage>) -> Result<()> {
    let mut store = Store::<Types>::open(db, "follower", kv::apply).await?;
    store.log.save_vote(&Vote::new(1, 1)).await?;
    *stage.lock().unwrap() = Stage::Voted;
    store.log.blocking_append(entries(OWN + 1)).await?;
    *stage.lock().unwrap() = Stage::Appended;
    store.log.truncate(id(OWN + 1)).await?;
    store.machine.apply(entries(OWN)).await?;
    *stage.lock().unwrap() = Stage::Applied;

    let mut leader = Store::<Types>::open(db, "leader", kv::apply).await?;
    leader.machine.apply(entries(SNAPSHOT)).await?;
    let mut snapshot = leader.machine.get_current_snapshot().await?.unwrap();
    let mut bytes = Vec::new();
    tokio::io::copy(&mut snapshot.snapshot, &mut bytes).await?;
    let mut stream = store.machine.begin_receiving_snapshot().await?;
    for chunk in bytes.chunks(1000) {
        stream.write_all(chunk).await?;
    }
    store.log.purge(id(SNAPSHOT)).await?;
    let installed = store.machine.install_snapshot(&snapshot.meta, stream);
    installed.await?;
    *stage.lock().unwrap() = Stage::Installed;
    Ok(())
}

/// Checks that the store is whole, and has all that was reported. Returns its applied index.
async fn check(db: &Db, stage: Stage) -> Result<Option<u64>> {
    let mut store = Store::<Types>::open(db, "follower", kv::apply).await?;
    let (applied, _) = store.machine.applied_state().await?;
    let log = store.log.get_log_state().await?;
    let keys = store.reader.view().iter().count() as u64;
    assert_eq!(
        keys,
        applied.next_index(),
        "the state is not its position's"
    );
    let is_installed = applied == Some(id(SNAPSHOT));
    assert_eq!(log.last_purged_log_id, applied.filter(|_| is_installed));

    assert!(stage < Stage::Voted || store.log.read_vote().await?.is_some());
    assert!(stage < Stage::Appended || log.last_log_id >= Some(id(OWN)));
    assert!(stage < Stage::Applied || applied >= Some(id(OWN)));
    assert!(stage < Stage::Installed || is_installed);
    let mut names = db.keyspace_names()?;
    names.retain(|name| name.starts_with("raft.state.") && name.ends_with("follower"));
    assert_eq!(names.len(), 1, "{names:?}");
    Ok(applied.index())
}

#[test]
fn raft_store_keeps_what_it_reported_through_a_power_cut_at_any_call() {
    let mut found = std::collections::BTreeSet::new();
    let mut excused = 0;
    for point in 0.. {
        let disk = Disk::new(Device::Powersafe);
        let life = Life::begin(&disk);
        disk.arm(Fault::new(Effect::PowerCut, Trigger::nth(point / 4)));
        let stage = Arc::new(Mutex::new(Stage::Nothing));
        let reported = stage.clone();
        let outcome = on_machine(point, &disk, move |env| {
            let db = open_db(&env)?;
            block_on(&env, follow(&db, &reported))
        });
        if disk.has_power() {
            outcome.unwrap();
            break;
        }
        if let Err(error) = outcome {
            let cause = life.cause_of(&error, Duration::ZERO);
            assert_eq!(cause, Some(Cause::PowerCut), "at point {point}: {error}");
            excused += 1;
        }
        disk.restore_power(&disk.pending().draw(point));
        let stage = *stage.lock().unwrap();
        found.insert(on_machine(point, &disk, move |env| {
            let db = open_db(&env).unwrap();
            block_on(&env, check(&db, stage)).unwrap()
        }));
    }
    println!("a power cut excused {excused} errors");
    assert_eq!(found, [None, Some(OWN), Some(SNAPSHOT)].into());
}

#[test]
fn raft_groups_of_one_database_share_syncs() {
    const GROUPS: u64 = 16;
    let syncs = on_machine(0, &Disk::default(), |env| {
        let db = open_db(&env).unwrap();
        let stores = Vec::from_iter((0..GROUPS).map(|group| {
            let name = group.to_string();
            block_on(&env, Store::<Types>::open(&db, &name, kv::apply)).unwrap()
        }));
        let before = db.stats().unwrap().totals.syncs;
        let tasks = Vec::from_iter(stores.into_iter().map(|mut store| {
            let own = env.clone();
            let append = move || block_on(&own, store.log.blocking_append(entries(9))).unwrap();
            env.spawn("group", append).unwrap()
        }));
        for task in tasks {
            task.join().unwrap();
        }
        db.stats().unwrap().totals.syncs - before
    });
    assert!((1..=2).contains(&syncs), "{syncs} syncs");
}
