//! A panic in a background task is a halt with its cause, and reaches no caller.

use std::sync::Arc;
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Builder, Db, Error};

use crate::support::{Brake, OnMark, Outcome, eventually, fill, small, submit};

#[track_caller]
fn assert_panicked(error: &Error, expected_task: &str) {
    let Error::Panicked { task, message, .. } = error.root_cause() else {
        panic!("not a panic: {error}");
    };
    assert_eq!((*task, message.as_str()), (expected_task, "on purpose"));
}

/// The observer panics at `mark`, and again when it is told of the halt.
fn check(builder: Builder, mark: &'static str, task: &str, provoke: impl Fn(&Db)) -> Outcome {
    let env = Env::memory();
    let observer =
        OnMark(move |name: &str| assert!(name != mark && name != "db.halted", "on purpose"));
    let observed = env.clone().with_observer(Arc::new(observer));
    let db = builder.env(observed).open()?;
    db.put("before", "kept")?;
    provoke(&db);
    eventually("a halt", || db.drop_keyspace("none").is_err());

    assert_panicked(&submit(&db, 0).wait().unwrap_err(), task);
    assert_eq!(db.get("before")?.unwrap(), "kept");
    assert_panicked(&db.close().unwrap_err(), task);
    let db = Db::builder("/db").env(env).open()?;
    assert_eq!(db.get("before")?.unwrap(), "kept");
    Ok(())
}

#[test]
fn in_the_log_task() -> Outcome {
    let builder = small("/db").sync_every_interval(Duration::from_millis(1));
    check(builder, "wal.synced_by_timer", "commit", |db| {
        fill(&db.default_keyspace(), 0..1, 10).unwrap();
    })
}

#[test]
fn in_the_flush_task() -> Outcome {
    check(small("/db"), "flush.done", "flush", |db| {
        // The second write freezes the first, and has room without waiting for the flush.
        let _ = fill(&db.default_keyspace(), 0..1, 70 << 10);
        let _ = submit(db, 1).wait();
    })
}

#[test]
fn in_the_compaction_task() -> Outcome {
    check(small("/db"), "compaction.discarded", "compaction", |db| {
        let keyspace = db.default_keyspace();
        // So that the next segment holds only what the range delete covers.
        let _ = db.checkpoint();
        let _ = fill(&keyspace, 0..100, 100);
        let _ = db.checkpoint();
        let _ = db.delete_range([0; 4]..[1; 4]);
        let _ = db.checkpoint();
    })
}

#[test]
fn every_ticket_of_the_group_hears_of_it() -> Outcome {
    let brake = Arc::new(Brake::default());
    let env = brake.env(|name| assert!(name != "commit.shared_sync", "on purpose"));
    let db = Db::builder("/db").env(env.clone()).open()?;
    brake.apply(&db);
    let tickets = [0, 1, 2].map(|number| submit(&db, number));
    brake.release();
    for ticket in tickets {
        let error = ticket.wait().unwrap_err();
        assert!(matches!(error, Error::Panicked { .. }), "it is in doubt");
        assert_panicked(&error, "commit");
    }
    assert!(matches!(db.put("later", ""), Err(Error::Halted { .. })));
    assert_panicked(&db.close().unwrap_err(), "commit");
    Db::builder("/db").env(env).open()?.put("later", "")?;
    Ok(())
}
