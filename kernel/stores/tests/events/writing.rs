//! Definitions, appends, loads and sealing.

use stormkeel::Db;
use stormkeel_stores::events::{
    Error, EventStore, MAX_EVENT_BYTES, NewEvent, Replay, Value, ValueRef,
};

use crate::{SIGNUP, entries, refused, run, store};

fn signup(context: &str, age: i64) -> NewEvent {
    let event = NewEvent::new("signup", context).with("plan", "pro");
    event.with("country", "US").with("age", age)
}

#[test]
fn an_invalid_event_stores_nothing() {
    let store = store();
    for (payload, words) in [
        (
            r#"{"plan": "gold", "country": "US"}"#,
            r#"one of ["free", "pro"], and not "gold""#,
        ),
        (r#"{"plan": "pro"}"#, r#""country" is required"#),
        (
            r#"{"plan": "pro", "country": "US", "age": 1.5}"#,
            "a whole number",
        ),
        (
            r#"{"plan": "pro", "country": "US", "colour": 1}"#,
            r#"no field "colour""#,
        ),
        (r#"{"plan": "pro", "plan": "free"}"#, "given twice"),
    ] {
        refused(
            &store,
            &format!("STORE signup FOR u PAYLOAD {payload}"),
            words,
        );
    }
    let large = signup(&"c".repeat(MAX_EVENT_BYTES), 1);
    assert!(store.append_all(&[signup("u", 1), large]).is_err());
    assert_eq!(run(&store, "QUERY signup COUNT"), "0");
    assert_eq!(store.append(&signup("u", 1)).unwrap().get(), 1);
}

#[test]
fn a_type_only_widens() {
    let store = store();
    store.append(&signup("u", 1)).unwrap();
    run(&store, "FLUSH");
    for (fields, words) in [
        (r#""city": "string""#, "must be optional"),
        (r#""age": "int""#, "can only become optional"),
        (
            r#""plan": ["pro"]"#,
            "can only become optional or gain variants",
        ),
        (r#""country": "string""#, "cannot be removed"),
        (r#""timestamp": "int | null""#, "would hide"),
    ] {
        refused(&store, &format!("DEFINE signup FIELDS {{{fields}}}"), words);
    }
    run(&store, SIGNUP);
    run(
        &store,
        r#"DEFINE signup FIELDS {"city": "string | null", "plan": ["free", "pro", "team"]}"#,
    );
    run(
        &store,
        r#"STORE signup FOR u PAYLOAD {"plan": "team", "country": "FR", "city": "Lyon"}"#,
    );
    assert_eq!(
        run(&store, "QUERY signup RETURN [plan, city]"),
        "pro null|team Lyon"
    );
}

#[test]
fn threads_append_while_zones_are_sealed_and_a_reopen_finds_all() {
    let folder = tempfile::tempdir().unwrap();
    let open = || {
        EventStore::builder(&Db::open(folder.path()).unwrap())
            .zone_rows(16)
            .open()
            .unwrap()
    };
    let store = open();
    run(&store, SIGNUP);
    let env = stormkeel::env::Env::os();
    let tasks = ["a", "b", "c"].map(|context| {
        let store = store.clone();
        let body = move || {
            for age in 0..100 {
                store.append(&signup(context, age)).unwrap();
                assert_eq!(
                    run(&store, &format!("QUERY signup FOR {context} COUNT")),
                    (age + 1).to_string()
                );
            }
        };
        env.spawn("client", body).unwrap()
    });
    tasks.into_iter().for_each(|task| task.join().unwrap());
    drop(store);

    let store = open();
    let ages = store
        .replay(&Replay::new("b"))
        .unwrap()
        .map(|event| event.unwrap().get("age").cloned());
    assert!(ages.eq((0..100).map(|age| Some(Value::Int(age)))));
    let zones = || {
        store
            .view()
            .unwrap()
            .explain(&"QUERY signup".parse().unwrap())
            .unwrap()
    };
    assert!(zones().recent_rows < 3 * 16 && zones().rows == 300);
    assert_eq!(store.append(&signup("a", 0)).unwrap().get(), 301);
}

#[test]
fn small_zones_are_merged() {
    let store = store();
    for age in 0..20 {
        store.append(&signup("u", age)).unwrap();
        store.flush().unwrap();
    }
    let plan = store
        .view()
        .unwrap()
        .explain(&"QUERY signup".parse().unwrap())
        .unwrap();
    assert_eq!((plan.zones, plan.recent_rows, plan.rows), (1, 0, 20));
}

#[test]
fn a_load_shows_at_once_or_leaves_no_key() {
    let db = Db::in_memory().unwrap();
    let store = EventStore::builder(&db).zone_rows(2).open().unwrap();
    assert!(matches!(EventStore::open(&db), Err(Error::AlreadyOpen)));
    run(&store, SIGNUP);
    let before = entries(&db);
    let staged = || {
        let mut loader = store.loader().unwrap();
        for age in 1..=40 {
            let mut values = [
                ValueRef::Text("free"),
                ValueRef::Text("US"),
                ValueRef::Int(age),
            ];
            loader
                .push("signup", "u", "2024-01-01".parse().unwrap(), &mut values)
                .unwrap();
        }
        assert!(entries(&db).len() > before.len());
        loader
    };
    drop(staged());
    assert_eq!(entries(&db), before);

    let loader = staged();
    store.append(&signup("u", 0)).unwrap();
    assert_eq!(run(&store, "QUERY signup COUNT"), "1");
    assert_eq!(loader.commit().unwrap().first_id().get(), 2);
    assert_eq!(
        run(&store, "QUERY signup RETURN [event_id, age] LIMIT 3"),
        "1 0|2 1|3 2"
    );
}
