//! The stored bytes stay as `docs/events.md` specifies them, and wrong ones give errors.

use stormkeel::Db;
use stormkeel_stores::events::{Error, EventStore, Reply};

use crate::{entries, run};

/// Version 1: a zone with every kind of index, a recent row and a remembered query.
const GOLDEN: &str = include_str!("version-1.txt");

fn golden() -> Vec<(Vec<u8>, Vec<u8>)> {
    let bytes = |hex: &str| {
        Vec::from_iter(
            (0..hex.len() / 2).map(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap()),
        )
    };
    let pairs = GOLDEN.lines().map(|line| line.split_once(':').unwrap());
    pairs
        .map(|(key, value)| (bytes(key), bytes(value)))
        .collect()
}

fn holding(entries: &[(Vec<u8>, Vec<u8>)]) -> Db {
    let db = Db::in_memory().unwrap();
    let (keyspace, mut batch) = (db.keyspace("events.store").unwrap(), db.batch());
    entries
        .iter()
        .for_each(|(key, value)| batch.put(&keyspace, key, value));
    batch.commit().unwrap();
    db
}

#[test]
fn the_same_events_give_the_same_bytes() {
    let db = Db::in_memory().unwrap();
    let store = EventStore::builder(&db).shards(2).open().unwrap();
    run(
        &store,
        r#"DEFINE t FIELDS {"n": "int | null", "x": "float", "e": ["a", "b"], "ok": "bool"}"#,
    );
    run(
        &store,
        r#"STORE t FOR c AT 0 PAYLOAD {"n": -5, "x": 0.5, "e": "b", "ok": true}"#,
    );
    run(
        &store,
        r#"STORE t FOR d AT 7200 PAYLOAD {"x": -1, "e": "a", "ok": false}"#,
    );
    run(
        &store,
        r#"STORE t FOR e AT 36000 PAYLOAD {"n": 9, "x": 0.5, "e": "a", "ok": false}"#,
    );
    run(
        &store,
        r#"STORE t FOR c AT 90000 PAYLOAD {"n": 25, "x": 3, "e": "a", "ok": true}"#,
    );
    run(&store, "FLUSH");
    run(&store, "REMEMBER QUERY t RETURN [n] AS r");
    run(
        &store,
        r#"STORE t FOR c AT 1 PAYLOAD {"n": 300, "x": 2, "e": "a", "ok": true}"#,
    );
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let lines = String::from_iter(
        entries(&db)
            .iter()
            .map(|(key, value)| format!("{}:{}\n", hex(key), hex(value))),
    );
    assert!(lines == GOLDEN, "the bytes are now\n{lines}");

    let reopened = EventStore::open(&holding(&golden())).unwrap();
    assert_eq!(run(&reopened, "SHOW r"), "-5|null|9|25|300");
}

#[test]
fn a_newer_version_is_refused() {
    let refusal = EventStore::open(&holding(&[(b"v".into(), vec![2])]));
    assert!(matches!(
        refusal,
        Err(Error::NewerFormat { version: 2, .. })
    ));
}

#[test]
fn no_wrong_byte_causes_a_panic() {
    let (whole, mut refusals) = (golden(), 0);
    let db = holding(&whole);
    let keyspace = db.keyspace("events.store").unwrap();
    for (key, value) in &whole {
        for (at, flip) in (0..value.len()).flat_map(|at| [(at, 0x01), (at, 0x42), (at, 0xFF)]) {
            let mut wrong = value.clone();
            wrong[at] ^= flip;
            keyspace.put(key, wrong).unwrap();
            for statement in [
                "QUERY t FOR c WHERE n > 0 AND n < 20 OR e = a OR timestamp = 7200 ORDER BY x",
                "QUERY t SUM n, AVG x, MAX timestamp BY e",
                "EXPLAIN QUERY t WHERE x = 1 COUNT BY ok",
                "SHOW r",
                "LIST REMEMBERED",
            ] {
                let store = EventStore::builder(&db).read_only(true).open();
                refusals += match store.and_then(|store| store.execute(statement)) {
                    Ok(Reply::Rows(rows)) => rows.filter(Result::is_err).count(),
                    other => usize::from(other.is_err()),
                };
            }
        }
        keyspace.put(key, value).unwrap();
    }
    assert!(refusals > 500, "only {refusals} were noticed");
}
