//! Each policy starts a checkpoint on its own.

use std::time::Duration;

use stormkeel::{Builder, Db};

use crate::support::{Outcome, eventually, fill};

fn check(policy: fn(Builder) -> Builder) -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = policy(Db::builder(&dir).idle_after(Duration::from_secs(3600))).open()?;
    fill(&db.default_keyspace(), 0..100, 1000)?;
    db.sync()?;
    eventually("a short replay", || {
        let reader = Db::builder(&dir).read_only(true).open().unwrap();
        reader.recovery_report().replayed_commits <= 30
    });
    Ok(())
}

#[test]
fn by_commits() -> Outcome {
    check(|builder| builder.checkpoint_every_commits(30))
}

#[test]
fn by_log_bytes() -> Outcome {
    check(|builder| builder.checkpoint_every_log_bytes(30_000))
}

#[test]
fn by_time() -> Outcome {
    check(|builder| builder.checkpoint_every_interval(Duration::from_millis(50)))
}
