//! The memory store: entries with every field, edges, and a saved graph that later writes overtake.

use std::any::Any;

use serde_json::{Value, json};
use stormkeel::Db;
use stormkeel_stores::memory::{Draft, Edge, Id, MemoryStore};

use crate::{Scratch, Subject, builder, lines};

pub const SUBJECT: Subject = Subject {
    name: "memory",
    builder,
    create,
    write,
    read,
};

fn id(number: u8) -> Id {
    u64::from(number).into()
}

fn draft(number: u8) -> Draft {
    Draft::new(format!("note {number}"))
        .id(id(number))
        .embedding([f32::from(number) / 4.0, f32::from(number % 5), -1.5])
        .metadata("team", ["red", "blue"][usize::from(number % 2)])
        .timestamp_ns((i64::from(number) - 4) * 1_000_000_000)
}

fn create(scratch: &Scratch) {
    let full = json!({
        "id": "f81d4fae-7dec-11d0-a765-00a0c91e6bf6",
        "content": "all fields, é",
        "embedding": [1, 2, 3],
        "metadata": {"tags": ["a", 7, true], "nested": {"x": null}},
        "timestamp": "2025-01-31T09:30:00Z",
        "context_hash": u64::MAX,
        "confidence": 0.75,
        "status": "done",
        "edges": [{"to": 200, "relation": "follows", "weight": 0.5}],
    });
    let bare = json!({"id": 200, "content": "no embedding", "timestamp": 0});
    let file = format!("{full}\n{bare}\n");
    lines(scratch, "memory import db - --metric l2 --json", &file);

    let db = builder(scratch).open().unwrap();
    let store = MemoryStore::open(&db).unwrap();
    for number in 1..=24 {
        store.insert(draft(number)).unwrap();
    }
    store.delete(id(9)).unwrap();
    drop(store);
    db.compact().unwrap();
    db.close().unwrap();
}

/// The graph is not saved until the store is dropped.
fn write(db: &Db, round: u8) -> Box<dyn Any> {
    let store = MemoryStore::open(db).unwrap();
    let added = store.insert(draft(30 + round)).unwrap();
    store.link(Edge::new(added, id(5), "cites", -1.0)).unwrap();
    let moved = draft(10 + round).embedding([f32::from(round), 2.0, 0.0]);
    store.update(moved).unwrap();
    store.delete(id(round)).unwrap();
    Box::new(store)
}

fn read(scratch: &Scratch) -> Value {
    let rows =
        |command: &str, input| lines(scratch, &format!("memory {command} --format jsonl"), input);
    let ids = |rows: Value, column: &str| {
        Value::from_iter(
            rows.as_array()
                .unwrap()
                .iter()
                .map(|row| row[column].clone()),
        )
    };
    let search = |flags: &str| {
        let command = format!("search db --queries - --top 4{flags}");
        ids(rows(&command, "[0.9, 2.2, 0.1]\n[7.3, 0.4, -1]"), "ids")
    };
    scratch.ok("memory verify db");
    json!({
        "export": rows("export db", ""),
        "by_time": ids(rows("between db", ""), "id"),
        "incoming": rows("neighbours db 200 --direction in", ""),
        "nearest": search(""),
        "nearest_red": search(" --where team=red"),
    })
}
