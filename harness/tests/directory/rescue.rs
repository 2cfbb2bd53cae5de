//! `backup` and `repair`.

use std::fs;

use crate::scratch::Scratch;

#[test]
fn a_backup_is_a_database_and_needs_an_empty_place() {
    let scratch = Scratch::new();
    scratch.ok("put db flushed old");
    scratch.ok("checkpoint db");
    let writer = stormkeel::Db::open(scratch.path("db")).unwrap();
    writer.put("logged", "new").unwrap();
    assert_eq!(
        scratch.json("backup db nightly/monday", 0)["linked_files"],
        1
    );
    drop(writer);

    scratch.refused("backup db nightly/monday", &["not empty"]);
    scratch.refused("backup absent copy", &["no database"]);
    fs::remove_dir_all(scratch.path("db")).unwrap();
    assert_eq!(
        scratch.ok("scan nightly/monday"),
        "flushed\told\nlogged\tnew\n"
    );
}

#[test]
fn repair_says_what_it_gave_up() {
    let scratch = Scratch::new();
    scratch.refused("repair absent", &["no database"]);
    scratch.ok("put db a\\tb precious --escaped");
    scratch.ok("checkpoint db");
    scratch.ok("put db other kept");
    assert_eq!(scratch.json("repair db", 0)["repaired"], false);

    let (path, mut bytes, offset) = scratch.find(b"precious");
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
    let report = scratch.json("repair db", 1);
    assert_eq!(report["lost_keys"][0]["first"], "a\\tb");
    let saved = fs::read_to_string(report["saved_as"].as_str().unwrap()).unwrap();
    assert!(saved.contains(r#"gave up keys from "a\tb""#), "{saved}");
    assert_eq!(scratch.ok("scan db"), "other\tkept\n");
    assert!(scratch.ok("repair db").contains("an earlier repair"));
}
