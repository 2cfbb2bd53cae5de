//! The `memory` commands.

use std::fs;

use serde_json::{Value, json};

use crate::scratch::Scratch;

const NOTES: &str = r#"{"id": 1, "content": "tea", "embedding": [1, 0], "metadata": {"user": "ada"}, "timestamp": "2025-01-02", "edges": [{"to": 2, "relation": "with", "weight": 0.1}]}
{"id": 2, "content": "=milk", "embedding": [0.6, 0.8], "user": "bob", "timestamp": "2025-01-01T01:00:00.000000001+01:00"}
{"id": "67e55044-10b1-426f-9247-bb680e5fe0c8", "content": "", "embedding": [-1, 1e-40], "timestamp": -5, "confidence": 0.3, "status": "new", "context_hash": 18446744073709551615}
"#;

fn filled() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("notes.jsonl", NOTES);
    scratch.write("queries", "[1, 0]\r\n\r\n[0, 2]\r\n");
    assert_eq!(scratch.json("memory import db notes.jsonl", 0)["rows"], 3);
    scratch
}

fn column(scratch: &Scratch, arguments: &str, name: &str) -> Value {
    let lines = scratch.ok(&format!("memory {arguments} --format jsonl"));
    let cell = |line| serde_json::from_str::<Value>(line).unwrap()[name].take();
    lines.lines().map(cell).collect()
}

#[test]
fn a_sabotage_is_caught() {
    let arguments = "run --workload memory --seed 0 --sabotage skip-wal-sync --jobs 1";
    let summary = Scratch::new().json(arguments, 1);
    assert_eq!(summary["failures"][0]["seed"], 0, "{summary}");
}

#[test]
fn searches_rank_filter_and_forget() {
    let scratch = filled();
    let search = |more: &str| {
        column(
            &scratch,
            &format!("search db --queries queries --top 2{more}"),
            "ids",
        )
    };
    assert_eq!(
        search(""),
        json!([[1, 2], [2, "67e55044-10b1-426f-9247-bb680e5fe0c8"]])
    );
    assert_eq!(search(" --where user=bob --exact"), json!([[2], [2]]));
    assert_eq!(search(" --from 2025-01-01T12:00"), json!([[1], [1]]));
    let table = scratch.ok("memory search db --queries queries --top 1 --format csv");
    assert!(
        table.starts_with("query,rank,id,score,content\n1,1,1,1.0,tea\n"),
        "{table}"
    );
    assert!(table.ends_with(",'=milk\n"), "{table}");

    let deleted = scratch.json("memory delete db 2 9", 0);
    assert_eq!(deleted, json!({"deleted": 1, "missing": [9]}));
    assert_eq!(search(" --from 0"), json!([[1], [1]]));
    assert_eq!(scratch.run("memory get db 2").code, 1);
    assert_eq!(column(&scratch, "neighbours db 1", "id"), json!([]));
    assert_eq!(scratch.json("memory optimize db", 0)["index"]["nodes"], 2);
}

#[test]
fn edges_and_times_are_listed() {
    let scratch = filled();
    scratch.ok("memory link db 67e55044-10b1-426f-9247-bb680e5fe0c8 1 --weight -2");
    assert_eq!(
        column(&scratch, "neighbours db 1", "weight"),
        json!([0.1, -2.0])
    );
    let walk = "neighbours db 2 --direction in --depth 5";
    assert_eq!(column(&scratch, walk, "content"), json!(["tea", ""]));
    assert_eq!(column(&scratch, "candidates db 1", "content"), json!([""]));
    assert_eq!(scratch.json("memory unlink db 1 2", 0)["unlinked"], 1);
    assert_eq!(column(&scratch, walk, "content"), json!([]));

    assert_eq!(
        column(&scratch, "between db", "content"),
        json!(["", "=milk", "tea"])
    );
    let times = column(&scratch, "between db -4 2025-01-02", "timestamp");
    assert_eq!(times, json!(["2025-01-01T00:00:00.000000001Z"]));
}

#[test]
fn an_export_imports_as_the_same_store() {
    let scratch = filled();
    let exported = scratch.ok("memory export db");
    assert!(exported.contains("18446744073709551615") && exported.contains("[-1.0,1e-40]"));
    assert_eq!(
        scratch
            .pipe(exported.as_bytes(), "memory import copy -")
            .code,
        0
    );
    assert_eq!(scratch.ok("memory export copy"), exported);
    let again = scratch.json("memory import copy notes.jsonl --overwrite", 0);
    assert_eq!(again["replaced"], 3);
    assert_eq!(scratch.ok("memory export copy"), exported);
}

#[test]
fn bad_input_names_its_line_and_changes_nothing() {
    let scratch = filled();
    for (row, words) in [
        (r#"{"embedding": [1, 2, 3]}"#, "dimension 3"),
        (r#"{"embedding": [0, 0]}"#, "zero vector"),
        (r#"{"embedding": [1e39, 0]}"#, "too large"),
        (r#"{"embedding": [1, null]}"#, "index 1 is no number"),
        (r#"{"content": "", "edges": [{"to": 77}]}"#, "no entry 77"),
        (r#"{"content": "", "id": 5}"#, "duplicate id 5"),
        (r#"{"content": "", "id": -1}"#, "is no id"),
        (r#"{"content": "", "timestamp": "3000-01-01"}"#, "2261"),
        (r#"{"content": "", "n": 18446744073709551616}"#, "64 bits"),
        (r#"{"text": "misnamed"}"#, "needs a `content`"),
    ] {
        scratch.write(
            "bad.jsonl",
            format!("{{\"id\": 5, \"embedding\": [1, 1]}}\n{row}\n"),
        );
        scratch.refused("memory import db bad.jsonl", &["line 2", words]);
        scratch.refused("memory import new bad.jsonl", &["line 2", words]);
    }
    scratch.refused("memory import db notes.jsonl", &["line 1", "--overwrite"]);
    scratch.refused(
        "memory import db notes.jsonl --metric l2",
        &["cosine, not l2"],
    );
    scratch.write("queries", "[1, 0]\n[NaN, 1]\n");
    scratch.refused("memory search db --queries queries", &["line 2", "NaN"]);
    scratch.refused("memory delete new 1", &["no database"]);
}

#[test]
fn damage_is_a_finding_and_a_reindex_follows_a_repair() {
    let scratch = Scratch::new();
    let row = |id| json!({"id": id, "content": format!("note {id}."), "embedding": [1, id]});
    let rows = String::from_iter((0..200).map(|id| format!("{}\n", row(id))));
    assert_eq!(scratch.pipe(rows.as_bytes(), "memory import db -").code, 0);
    let segments = scratch.contents().into_iter();
    let mut segments = segments.filter(|(path, _)| path.extension() == Some("seg".as_ref()));
    let (path, mut bytes) = segments
        .find_map(|(path, bytes)| Some((path, bytes?)))
        .unwrap();
    let offset = memchr::memmem::find(&bytes, b"note 100.").unwrap();
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_eq!(scratch.run("memory get db 100").code, 1);

    scratch.run("repair db");
    let ending = scratch.run("memory verify db");
    assert!(
        ending.code == 1 && ending.text().contains("reindex"),
        "{}",
        ending.stderr
    );
    let left = scratch.json("memory reindex db", 0)["entries"].take();
    assert!((150..200).contains(&left.as_u64().unwrap()), "{left}");
    assert_eq!(scratch.json("memory verify db", 0)["ok"], true);
}
