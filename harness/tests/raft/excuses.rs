//! Each excuse holds for the error that earns it, and not for one just outside it.

use std::time::Duration;

use anyhow::{Error, anyhow};
use openraft::error::Fatal;
use openraft::{AnyError, LogId, StorageIOError};
use stormkeel_sim::{CallKind, Disk, Effect, Fault, SyncFailure, Trigger};

use crate::alone::{on_machine, open_db};
use crate::life::{Cause, JUST_NOW, Life};
use crate::record::{Finding, Loss, Record};

const NOW: Duration = Duration::from_secs(1);
const FAILED_SYNC: Effect = Effect::FailedSync(SyncFailure::Lands);

/// Has `effect` strike the next `call` of a put. Returns the errors of that put and the next.
fn fail_a_put(disk: &Disk, effect: Effect, call: CallKind) -> [stormkeel::Error; 2] {
    let own = disk.clone();
    on_machine(0, disk, move |env| {
        let db = open_db(&env).unwrap();
        // After a lack of room each put tries to resume, which must fail too for the halt to last.
        let calls = if effect == Effect::NoSpace { 64 } else { 1 };
        (0..calls).for_each(|skip| own.arm(Fault::new(effect, Trigger::nth(skip).call(call))));
        [(); 2].map(|()| db.put("key", "value").unwrap_err())
    })
}

/// What a node stops with when the store has given openraft this message.
fn through_openraft(message: impl ToString) -> Error {
    let error = StorageIOError::<u64>::write_logs(AnyError::error(message));
    Fatal::StorageError(error.into()).into()
}

fn reworded(error: &stormkeel::Error, from: &str, to: &str) -> Error {
    let message = error.to_string();
    assert!(message.contains(from), "{message}");
    through_openraft(message.replacen(from, to, 1))
}

#[test]
fn raft_excuses_a_refusal_for_room_only_while_its_own_disk_is_full() {
    let disk = Disk::default();
    let (life, own) = (Life::begin(&disk), disk.clone());
    let refusal = on_machine(0, &disk, move |env| {
        let db = open_db(&env).unwrap();
        own.set_capacity_bytes(Some(own.used_bytes()));
        db.put("key", "value").unwrap_err()
    });
    let refusal = through_openraft(refusal);
    assert_eq!(life.cause_of(&refusal, NOW), Some(Cause::FullDisk));
    disk.set_capacity_bytes(None);
    assert_eq!(life.cause_of(&refusal, NOW), None);
}

#[test]
fn raft_excuses_a_disk_error_only_for_its_own_call_path_disk_and_life() {
    let faults = [
        (FAILED_SYNC, CallKind::SyncData, "sync", Cause::FailedSync),
        (Effect::NoSpace, CallKind::Write, "write", Cause::FullDisk),
    ];
    for (effect, call, action, cause) in faults {
        let (disk, other_disk) = (Disk::default(), Disk::default());
        let (life, other_node) = (Life::begin(&disk), Life::begin(&other_disk));
        let [error, halted] = fail_a_put(&disk, effect, call);
        for error in [&error, &halted] {
            assert_eq!(life.cause_of(&error.clone().into(), NOW), Some(cause));
            assert_eq!(life.cause_of(&through_openraft(error), NOW), Some(cause));
        }

        let stormkeel::Error::Io { error: answer, .. } = &error else {
            panic!("{error}");
        };
        let damage = format!("/data/000001.wal is damaged at offset 0: {error}");
        for (what, wrong) in [
            ("another path", reworded(&error, "1.wal", "2.wal")),
            ("a longer path", reworded(&error, ".wal", ".wal.old")),
            ("another call", reworded(&error, action, "read")),
            ("another answer", reworded(&error, &answer.to_string(), "?")),
            ("a halt for another cause", reworded(&halted, "1.", "2.")),
            ("damage", through_openraft(damage)),
            ("no storage error", anyhow!("{error}")),
            ("a panic", Fatal::<u64>::Panicked.into()),
        ] {
            assert_eq!(life.cause_of(&wrong, NOW), None, "{what}");
        }
        let error = through_openraft(&error);
        assert_eq!(other_node.cause_of(&error, NOW), None, "another disk");
        assert_eq!(Life::begin(&disk).cause_of(&error, NOW), None, "next life");
    }
}

#[test]
fn raft_excuses_by_a_power_cut_only_the_calls_that_it_failed() {
    let disk = Disk::default();
    let life = Life::begin(&disk);
    let [error, _] = fail_a_put(&disk, Effect::PowerCut, CallKind::Write);
    let cut = through_openraft(&error);
    assert_eq!(life.cause_of(&cut, NOW), Some(Cause::PowerCut));

    assert_eq!(Life::begin(&disk).cause_of(&cut, NOW), None, "next life");
    for wrong in [
        reworded(&error, "the simulated process has crashed", "not found"),
        through_openraft("/data/000001.wal is damaged at offset 0: the file is missing"),
        Fatal::<u64>::Panicked.into(),
    ] {
        assert_eq!(life.cause_of(&wrong, NOW), None, "{wrong}");
    }
}

#[test]
fn raft_excuses_the_race_in_openraft_only_just_after_a_higher_vote() {
    const CLOSED: &str = "replication channel closed";
    let race = StorageIOError::<u64>::read_snapshot(None, AnyError::error(CLOSED));
    let race = Fatal::StorageError(race.into()).into();
    let disk = Disk::default();
    let life = Life::begin(&disk);
    assert_eq!(life.cause_of(&race, NOW), None, "no higher vote");

    life.note_higher_vote(NOW);
    assert_eq!(life.cause_of(&race, NOW), Some(Cause::Race));
    assert_eq!(life.cause_of(&race, NOW + JUST_NOW), None, "too late");
    assert_eq!(Life::begin(&disk).cause_of(&race, NOW), None, "next life");
    for wrong in [through_openraft(CLOSED), anyhow!(CLOSED)] {
        assert_eq!(life.cause_of(&wrong, NOW), None, "{wrong}");
    }
}

#[test]
fn raft_excuses_a_lost_worker_only_by_the_error_that_ended_it() {
    let machine = |text: &str| StorageIOError::<u64>::write_state_machine(AnyError::error(text));
    let apply = |text: &str| StorageIOError::<u64>::apply(LogId::default(), AnyError::error(text));
    let stop = |error: StorageIOError<u64>| Error::from(Fatal::StorageError(error.into()));
    for gone in [
        apply("channel closed"),
        machine("can not send to sm::Worker"),
    ]
    .map(stop)
    {
        let disk = Disk::default();
        let life = Life::begin(&disk);
        let [error, _] = fail_a_put(&disk, FAILED_SYNC, CallKind::SyncData);
        assert_eq!(life.cause_of(&gone, NOW), None, "no call of it failed");
        life.note_machine_error(&machine("a task of the raft store has panicked").into());
        assert_eq!(life.cause_of(&gone, NOW), None, "it failed otherwise");

        life.note_machine_error(&machine(&error.to_string()).into());
        assert_eq!(life.cause_of(&gone, NOW), Some(Cause::FailedSync));
        for wrong in [through_openraft("channel closed"), stop(apply("no entry"))] {
            assert_eq!(life.cause_of(&wrong, NOW), None, "{wrong}");
        }
    }
}

#[test]
fn raft_excuses_a_refused_founding_only_after_an_earlier_life() {
    let disk = Disk::default();
    let first = Life::begin(&disk);
    on_machine(0, &disk, |env| drop(open_db(&env).unwrap()));
    assert!(!first.may_have_state());
    assert!(Life::begin(&disk).may_have_state());
}

#[test]
fn raft_counts_an_excused_error_and_reports_any_other() {
    let disk = Disk::default();
    let life = Life::begin(&disk);
    let [error, _] = fail_a_put(&disk, FAILED_SYNC, CallKind::SyncData);
    let (right, wrong) = (through_openraft(&error), reworded(&error, "sync", "read"));
    let mut record = Record::default();
    for loss in [Loss::Stop, Loss::Request] {
        for error in [&right, &wrong] {
            record.judge(1, loss, error, life.cause_of(error, NOW));
        }
    }
    let counted = [
        ("node stopped by a failed sync".to_owned(), 1),
        ("request failed by a failed sync".to_owned(), 1),
    ];
    assert_eq!(record.excuses, counted.into());
    let error = wrong.to_string();
    let stopped = Finding::Stopped {
        node: 1,
        error: error.clone(),
    };
    let failed = Finding::FailedRequest { node: 1, error };
    assert_eq!(record.findings, [stopped, failed]);
}
