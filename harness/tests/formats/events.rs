//! The event store: zones with every kind of column and index, recent rows, and remembered queries.

use std::any::Any;

use serde_json::{Value, json};
use stormkeel::Db;
use stormkeel_stores::events::{EventStore, Reply};

use crate::{Scratch, Subject, builder, lines};

pub const SUBJECT: Subject = Subject {
    name: "events",
    builder,
    create,
    write,
    read,
};

const DEFINE: &str = r#"DEFINE sale FIELDS {"count": "int | null", "price": "float", "paid": "bool",
    "size": ["s", "m", "l"], "note": "string", "due": "datetime", "never": "int | null"}"#;

const QUESTIONS: &str = r#"
    SHOW large
    SHOW totals
    SHOW latest
    REPLAY FOR shop-1 SINCE 400000
    QUERY sale RETURN [event_id] WHERE size = "m" AND paid = true
    QUERY sale RETURN [event_id] WHERE note = "a note that is too long for a summary: 5"
    QUERY sale RETURN [event_id] WHERE count IN (1000, 8000) OR price < -3
    QUERY sale RETURN [event_id] WHERE due >= "1970-01-04" AND due < "1970-01-08"
    QUERY sale FOR shop-2 COUNT, SUM count"#;

fn sale(number: i64) -> String {
    let payload = json!({
        "count": (number % 5 > 0).then_some(number.pow(3)),
        "price": number as f64 / 4.0 - 4.0,
        "paid": number % 2 == 0,
        "size": (["s", "m", "l"][number as usize % 3]),
        "note": format!("a note that is too long for a summary: {number}"),
        "due": number * 86_400,
    });
    let (shop, time) = (number % 4, number * 10_000);
    format!("STORE sale FOR shop-{shop} AT {time} PAYLOAD {payload}")
}

fn create(scratch: &Scratch) {
    let db = builder(scratch).open().unwrap();
    let store = EventStore::builder(&db).shards(2).open().unwrap();
    let run = |statement: &str| drop(store.execute(statement).unwrap());
    run(DEFINE);
    (0..32).for_each(|number| run(&sale(number)));
    run("FLUSH");
    run("REMEMBER QUERY sale RETURN [count, size] WHERE count > 20000 AS large");
    run("REMEMBER QUERY sale COUNT, SUM price BY size AS totals");
    run("REMEMBER QUERY sale RETURN [event_id] AS latest KEEP 3 ROWS");
    run(r#"DEFINE visit FIELDS {"page": "string"}"#);
    run(r#"STORE visit FOR shop-1 AT 500000 PAYLOAD {"page": "/é"}"#);
    run(&sale(32));
    db.compact().unwrap();
    drop(store);
    db.close().unwrap();
}

fn write(db: &Db, round: u8) -> Box<dyn Any> {
    let store = EventStore::open(db).unwrap();
    let first = 40 * i64::from(round);
    for statement in [sale(first), "FLUSH".to_owned(), sale(first + 1)] {
        store.execute(&statement).unwrap();
    }
    store.settle().unwrap();
    Box::new(store)
}

fn read(scratch: &Scratch) -> Value {
    // `events exec` would store what SHOW works out.
    let db = builder(scratch).read_only(true).open().unwrap();
    let store = EventStore::open(&db).unwrap();
    let mut contents = json!({"export": lines(scratch, "events export db", "")});
    for question in QUESTIONS.trim().lines().map(str::trim) {
        contents[question] = match store.execute(question).unwrap() {
            Reply::Rows(rows) => rows.map(|row| json!(row.unwrap())).collect(),
            Reply::Events(events) => events.map(|one| one.unwrap().id().get()).collect(),
            _ => panic!("{question} gives no rows"),
        };
    }
    contents
}
