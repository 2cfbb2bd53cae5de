//! Another process follows the feed while the writer rotates, flushes and compacts.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use stormkeel::{Change, Db};

use crate::support::{Outcome, PATIENCE, fill, key, small};

const DIR_VARIABLE: &str = "STORMKEEL_TEST_FOLLOW";
const COMMITS: u32 = 1000;

fn follow(dir: std::ffi::OsString) -> Outcome {
    let db = Db::builder(dir).read_only(true).open()?;
    let mut feed = db.feed(db.cursor("follower")?.unwrap())?;
    eprintln!("ready");
    for number in 0..COMMITS {
        let commit = feed.next_timeout(PATIENCE)?.unwrap();
        let change = commit.changes().next();
        assert!(matches!(change, Some(Change::Put { key: found, .. }) if found == key(number)));
    }
    assert!(db.get(key(COMMITS - 1))?.is_some());
    Ok(())
}

#[test]
fn sees_every_commit() -> Outcome {
    if let Some(dir) = std::env::var_os(DIR_VARIABLE) {
        return follow(dir);
    }
    let dir = tempfile::tempdir()?;
    let db = small(&dir).open()?;
    db.set_cursor("follower", db.feed_offsets().end)?;
    let mut child = Command::new(std::env::current_exe()?)
        .args(["--exact", "follower::sees_every_commit", "--nocapture"])
        .env(DIR_VARIABLE, dir.path())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut messages = BufReader::new(child.stderr.take().unwrap()).lines();
    assert_eq!(messages.next().unwrap()?, "ready");

    fill(&db.default_keyspace(), 0..COMMITS, 1000)?;
    db.sync()?;
    let complaints: Vec<_> = messages.collect();
    assert!(child.wait()?.success(), "{complaints:?}");
    Ok(())
}
