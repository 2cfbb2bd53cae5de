//! The event store through its public API.

mod format;
mod language;
mod planning;
mod remembering;
mod writing;

use stormkeel::Db;
use stormkeel_stores::events::{EventStore, Reply, Value};

const SIGNUP: &str =
    r#"DEFINE signup FIELDS {"plan": ["free", "pro"], "country": "string", "age": "int | null"}"#;

fn store() -> EventStore {
    let store = EventStore::open(&Db::in_memory().unwrap()).unwrap();
    store.execute(SIGNUP).unwrap();
    store
}

/// The rows of a statement, with `|` between rows and a space between values.
#[track_caller]
fn run(store: &EventStore, statement: &str) -> String {
    let Reply::Rows(rows) = store.execute(statement).unwrap() else {
        return String::new();
    };
    let text = |row: Vec<Value>| Vec::from_iter(row.iter().map(Value::to_string)).join(" ");
    Vec::from_iter(rows.map(|row| text(row.unwrap()).replace('"', ""))).join("|")
}

#[track_caller]
fn refused(store: &EventStore, statement: &str, words: &str) {
    let error = store.execute(statement).unwrap_err().to_string();
    assert!(
        error.contains(words),
        "{statement:.80}: no {words:?} in {error}"
    );
}

/// Every key of the store, with its value.
fn entries(db: &Db) -> Vec<(Vec<u8>, Vec<u8>)> {
    let entries = db
        .keyspace("events.store")
        .unwrap()
        .iter()
        .map(Result::unwrap);
    entries
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}
