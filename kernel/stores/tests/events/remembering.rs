//! Remembered queries and snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use stormkeel::Db;
use stormkeel::env::{Clock, Env};
use stormkeel_stores::events::{Error, EventStore};

use crate::{SIGNUP, entries, refused, run, store};

fn sign_up(store: &EventStore, age: u32, second: u32) {
    let payload = format!(r#"{{"plan": "pro", "country": "US", "age": {age}}}"#);
    run(
        store,
        &format!("STORE signup FOR u{age} AT {second} PAYLOAD {payload}"),
    );
}

#[test]
fn showing_reads_the_frames_and_only_the_new_events() {
    let db = Db::in_memory().unwrap();
    let store = EventStore::builder(&db).shards(1).open().unwrap();
    run(&store, SIGNUP);
    sign_up(&store, 30, 100);
    run(&store, "FLUSH");
    let zone = Vec::from_iter(entries(&db).into_iter().filter(|(key, _)| key[0] == b'd'));
    let before = entries(&db).len();
    run(&store, "REMEMBER QUERY signup RETURN [age] AS ages");
    refused(&store, "REMEMBER QUERY signup AS ages", "FORGET it first");

    // With the old event's columns gone, only a query that reads them can fail.
    for (key, _) in &zone {
        db.keyspace("events.store").unwrap().delete(key).unwrap();
    }
    sign_up(&store, 20, 1);
    assert_eq!(run(&store, "SHOW ages"), "30|20");
    refused(
        &store,
        "QUERY signup SUM age",
        "signup.age is missing for the events 1 to 1",
    );
    let listed = &store.view().unwrap().remembered().unwrap()[0];
    assert_eq!(
        (listed.rows, listed.frames, &listed.marks[..]),
        (2, 1, &[2][..])
    );

    run(&store, "FORGET ages");
    refused(&store, "SHOW ages", "no query is remembered");
    assert_eq!(entries(&db).len(), before - zone.len() + 1);
}

struct Dial(Env, AtomicU64);

impl Clock for Dial {
    fn now(&self) -> Duration {
        self.0.now()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.1.load(Relaxed))
    }
}

#[test]
fn retention_drops_rows_and_frees_their_frames() {
    let (host, dial) = (Env::memory(), Arc::new(Dial(Env::os(), 100.into())));
    let env = Env::new(
        host.fs().clone(),
        dial.clone(),
        host.entropy().clone(),
        host.tasks().clone(),
    );
    let db = Db::builder("/db").env(env).open().unwrap();
    let store = EventStore::builder(&db).zone_rows(2).open().unwrap();
    run(&store, SIGNUP);
    run(
        &store,
        "REMEMBER QUERY signup RETURN [age] AS last KEEP 3 ROWS",
    );
    run(
        &store,
        "REMEMBER QUERY signup RETURN [age] AS young KEEP 1 MINUTE",
    );
    run(
        &store,
        "REMEMBER QUERY signup COUNT AS lately KEEP 60 SECONDS",
    );
    refused(
        &store,
        "REMEMBER QUERY signup COUNT AS n KEEP 3 ROWS",
        "use LIMIT",
    );
    (3..10).for_each(|age| sign_up(&store, age, age * 10));

    let shown = || ["last", "young", "lately"].map(|name| run(&store, &format!("SHOW {name}")));
    assert_eq!(shown(), ["7|8|9", "4|5|6|7|8|9", "6"]);
    dial.1.store(130, Relaxed);
    assert_eq!(shown(), ["7|8|9", "7|8|9", "3"]);
    dial.1.store(100, Relaxed);
    assert_eq!(shown(), ["7|8|9", "7|8|9", "3"]);
    let listed = store.view().unwrap().remembered().unwrap();
    assert_eq!(Vec::from_iter(listed.iter().map(|one| one.rows)), [3, 1, 4]);
}

#[test]
fn a_snapshot_carries_everything_or_nothing() {
    let source = store();
    run(
        &source,
        r#"DEFINE "odd one" FIELDS {"timestamp": "string", "x": "float"}"#,
    );
    sign_up(&source, 30, 100);
    run(
        &source,
        r#"STORE "odd one" FOR u30 AT 7 PAYLOAD {"timestamp": "=1\n", "x": 2.2250738585072011e-308}"#,
    );
    sign_up(&source, 30, 50);
    run(&source, "REMEMBER QUERY signup COUNT AS n KEEP 99999 DAYS");
    let export = |store: &EventStore| {
        Vec::from_iter(store.view().unwrap().export().unwrap().map(Result::unwrap))
    };
    let lines = export(&source);
    let range = r#"{"record":"context","type":"signup","context":"u30","events":2,"first":"1970-01-01T00:00:50Z","last":"1970-01-01T00:01:40Z"}"#;
    assert!(lines.contains(&range.to_owned()), "{lines:#?}");

    let db = Db::in_memory().unwrap();
    let copy = EventStore::builder(&db)
        .shards(7)
        .zone_rows(1)
        .open()
        .unwrap();
    let import = |lines: &[String]| copy.import(lines.iter().cloned().map(Ok::<_, Error>));
    let mut short = lines.clone();
    short.remove(lines.len() - 2);
    let newer = [lines[0].replace('1', "2")];
    for (bad, words) in [
        (&lines[..lines.len() - 1], "cut short"),
        (&short, "should have 3"),
        (&newer, "newer format"),
    ] {
        assert!(import(bad).unwrap_err().to_string().contains(words));
        assert_eq!(entries(&db), []);
    }
    assert_eq!(import(&lines).unwrap().count(), 3);
    assert_eq!(export(&copy), lines);
    assert_eq!(run(&copy, "SHOW n"), "2");
}
