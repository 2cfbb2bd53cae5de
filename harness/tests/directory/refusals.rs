//! What cannot be done gets an error that names the cause, and changes nothing on disk.

use std::fs;
use std::time::{Duration, Instant};

use stormkeel::{Db, Error, MAX_KEY_BYTES};

use crate::scratch::Scratch;

const WRITERS: [&str; 5] = [
    "put db k v",
    "delete db k",
    "import db rows.csv",
    "checkpoint db",
    "compact db",
];
const READERS: [&str; 4] = ["get db k", "scan db", "export db", "verify db"];

fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("rows.csv", "a\n1\n");
    scratch
}

/// A writer that has committed nothing, and so has nothing to write in the background. It does not
/// tidy either, however long the test takes.
fn quiet_writer(scratch: &Scratch) -> Db {
    scratch.ok("put db k v");
    scratch.ok("checkpoint db");
    let builder = Db::builder(scratch.path("db")).idle_after(Duration::MAX);
    builder.open().unwrap()
}

#[track_caller]
fn check_all_refused(scratch: &Scratch, words: &[&str]) {
    for command in WRITERS.iter().chain(&READERS) {
        scratch.refused(command, words);
    }
}

#[test]
fn a_second_writer() {
    let scratch = scratch();
    let db = quiet_writer(&scratch);
    for command in WRITERS {
        scratch.refused(command, &["locked", &std::process::id().to_string()]);
    }
    assert!(matches!(
        Db::open(scratch.path("db")),
        Err(Error::Locked { .. })
    ));
    for command in READERS {
        scratch.ok(command);
    }
    db.close().unwrap();
    scratch.ok("put db k v");
}

#[test]
fn a_second_writer_that_waits() {
    let scratch = scratch();
    let db = quiet_writer(&scratch);
    let stores = [
        "events exec db FLUSH",
        "memory optimize db",
        "ledger index db",
    ];
    for command in WRITERS.iter().chain(&stores).chain(&["repair db"]) {
        let start = Instant::now();
        scratch.refused(&format!("{command} --wait-for-lock 100ms"), &["locked"]);
        assert!(start.elapsed() >= Duration::from_millis(100), "{command}");
    }
    let waiter = scratch.command("put db k w --wait-for-lock 1m").spawn();
    let mut waiter = waiter.unwrap();
    scratch.refused("put db k x --wait-for-lock 100ms", &["locked"]);
    db.close().unwrap();
    assert!(waiter.wait().unwrap().success());
    assert_eq!(scratch.ok("get db k").trim(), "w");
}

#[test]
fn a_fresh_volume_is_not_refused() {
    let scratch = scratch();
    for volume in ["db", "copy"] {
        fs::create_dir_all(scratch.path(volume).join("lost+found")).unwrap();
    }
    for command in WRITERS
        .iter()
        .chain(&["put db k v", "backup db copy", "get copy k"])
    {
        scratch.ok(command);
    }
}

#[test]
fn a_file_in_place_of_a_directory() {
    let scratch = scratch();
    scratch.write("db", "a letter");
    check_all_refused(&scratch, &["db is not a directory"]);
}

#[test]
fn a_foreign_directory() {
    let scratch = scratch();
    fs::create_dir(scratch.path("db")).unwrap();
    scratch.write("db/letter.txt", "a letter");
    check_all_refused(&scratch, &["not a stormkeel database", "letter.txt"]);
}

#[test]
fn an_oversized_key() {
    let scratch = scratch();
    let key = "k".repeat(MAX_KEY_BYTES + 1);
    let check = || {
        for command in ["put db _ v", "get db _", "delete db _"] {
            scratch.refused(&command.replace('_', &key), &["key is too large", "65535"]);
        }
    };
    check();
    scratch.ok(&format!("put db {} v", &key[1..]));
    check();

    let db = quiet_writer(&scratch);
    let before = scratch.contents();
    assert!(matches!(db.put(&key, "v"), Err(Error::TooLarge { .. })));
    assert!(before == scratch.contents());
}

#[test]
fn a_newer_format() {
    // The version follows eight bytes of magic, and the feature flags follow the version.
    for (offset, words) in [(8, "version 2"), (12, "flags 0x1")] {
        let scratch = scratch();
        scratch.ok("put db k v");
        let mut bytes = fs::read(scratch.path("db/CHECKPOINT")).unwrap();
        let half_bytes = bytes.len() / 2;
        for half in bytes.chunks_exact_mut(half_bytes) {
            half[offset] += 1;
            let checksum = crc32fast::hash(&half[..16]);
            half[16..20].copy_from_slice(&checksum.to_le_bytes());
        }
        scratch.write("db/CHECKPOINT", bytes);
        check_all_refused(&scratch, &["newer format", words, "upgrade"]);
    }
}
