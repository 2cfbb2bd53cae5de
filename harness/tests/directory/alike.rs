//! What the commands of the kernel and of every store do in the same way.

use std::fs;

use crate::scratch::Scratch;

/// Each store's prefix, and the flags with which it imports a [`table`].
const STORES: [(&str, &str); 4] = [
    ("", ""),
    ("memory ", ""),
    ("events ", " --type t --context subject --time time"),
    ("ledger ", " --key key"),
];

/// A file that each store can take, from a time and a confidence for each row.
fn table(rows: &[(&str, &str)]) -> String {
    let header = "id;content;subject;predicate;value;Time;Timestamp;Confidence\n";
    let rows = (1..).zip(rows).map(|(id, (time, confidence))| {
        format!("{id};text;s;p;v{id};{time};{time};{confidence}\n")
    });
    format!("{header}{}", String::from_iter(rows))
}

fn with_key() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("key", format!("stormkeel-secret-key 1 {}", "07".repeat(32)));
    scratch
}

#[test]
fn imports_and_exports_report_alike() {
    for (store, flags) in STORES {
        let scratch = with_key();
        scratch.write("in.csv", table(&[("2024-04-03", "0.5")]) + ";;\n");
        let report = scratch.json(&format!("{store}import db in.csv{flags} --timing"), 0);
        assert_eq!([&report["rows"], &report["blank_rows"]], [1, 1], "{store}");
        assert_eq!(report["detected"]["delimiter"], ";", "{store}");
        assert!(report["stats"].is_object(), "{store}");

        let lines = scratch.ok(&format!("{store}export db"));
        let listing = scratch.json(&format!("{store}export db"), 0);
        let saved = scratch.json(&format!("{store}export db out.jsonl"), 0);
        let count = lines.lines().count();
        assert_eq!(listing["rows"].as_array().unwrap().len(), count, "{store}");
        assert_eq!([&listing["count"], &saved["count"]], [count; 2], "{store}");
        assert_eq!(
            fs::read(scratch.path("out.jsonl")).unwrap(),
            lines.as_bytes()
        );
        scratch.refused(&format!("{store}export db out.jsonl"), &["exists"]);
        scratch.refused(&format!("{store}export db no/out"), &["no folder"]);
    }
}

#[test]
fn the_stores_read_numbers_and_dates_alike() {
    for (store, flags) in &STORES[1..] {
        let scratch = with_key();
        let import = |db: &str, rows: &[(&str, &str)], more: &str| {
            scratch.write("in.csv", table(rows));
            scratch.ok(&format!("{store}import {db} in.csv{flags}{more}"));
            scratch.ok(&format!("{store}export {db}"))
        };
        let local = [("03/04/2024 15:30", "0,75"), ("13/04/2024", "NA")];
        let export = import("local", &local, " --time-zone +02:00");
        for value in ["2024-04-03T13:30:00Z", "2024-04-12T22:00:00Z", ":0.75"] {
            assert!(export.contains(value), "{store}: no {value} in {export}");
        }
        let export = import("unit", &[("1712158200", "1")], " --time-unit seconds");
        assert!(export.contains("2024-04-03T15:30:00Z"), "{store}: {export}");

        scratch.write("in.csv", table(&local[..1]));
        let unclear = format!("{store}import db in.csv{flags}");
        scratch.refused(&unclear, &["line 2", "--date-order"]);
    }
}

#[test]
fn a_listing_that_meets_damage_is_still_one_object_and_no_file() {
    for (store, flags) in [STORES[0], STORES[1], STORES[3]] {
        let scratch = with_key();
        let rows = table(&[("2024-04-03", "1"); 60]).replace("text;s;p;v59;", "MARK;s;p;MARK;");
        scratch.write("in.csv", rows);
        scratch.ok(&format!("{store}import db in.csv{flags}"));
        scratch.ok("checkpoint db");
        for (path, bytes) in scratch.contents() {
            let mut bytes = bytes.unwrap_or_default();
            let is_segment = path.extension() == Some("seg".as_ref());
            if let Some(offset) = memchr::memmem::find(&bytes, b"MARK").filter(|_| is_segment) {
                bytes[offset] ^= 1;
                fs::write(path, bytes).unwrap();
            }
        }

        let listing = scratch.json(&format!("{store}export db"), 1);
        assert!(listing["error"].is_string(), "{store}");
        assert_eq!(listing["count"], listing["rows"].as_array().unwrap().len());
        let before = scratch.contents();
        scratch.exits(&format!("{store}export db out.jsonl"), 1);
        assert!(before == scratch.contents(), "{store}");
    }
}

#[test]
fn shells_get_completions_and_scripts_a_version() {
    let scratch = Scratch::new();
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = scratch.ok(&format!("completions {shell}"));
        assert!(script.contains("reindex") && script.contains("date-order"));
        assert!(!script.contains("real-disks-writer"), "{shell}");
    }
    let version = format!("stormkeel {}", env!("CARGO_PKG_VERSION"));
    assert!(scratch.ok("--version").starts_with(&version));
}
