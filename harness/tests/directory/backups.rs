//! `backup` and `backups`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::scratch::Scratch;

fn segment(scratch: &Scratch, dir: &str) -> PathBuf {
    let mut paths = fs::read_dir(scratch.path(dir))
        .unwrap()
        .map(|file| file.unwrap().path());
    let is_segment = |path: &PathBuf| path.extension().is_some_and(|suffix| suffix == "seg");
    paths.find(is_segment).unwrap()
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    bytes[60] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_backup_of_a_damaged_database_is_a_finding_unless_it_does_not_verify() {
    let scratch = Scratch::new();
    let db = stormkeel::Db::open(scratch.path("db")).unwrap();
    for number in 0..2000 {
        let mut batch = db.batch();
        batch.put(&db.default_keyspace(), format!("more{number}"), "value");
        batch.set_durability(stormkeel::Durability::Buffered);
        batch.commit().unwrap();
    }
    db.compact().unwrap();
    drop(db);
    flip_a_bit(&segment(&scratch, "db"));
    let (_, message) = scratch.exits("backup db copy", 1);
    assert!(message.contains(".seg is damaged"), "{message}");
    assert!(!scratch.path("copy").exists());
    assert_eq!(
        scratch.json("backup db copy --no-verify", 0)["linked_files"],
        1
    );
}

#[test]
fn incremental_backups_are_listed_verified_restored_and_pruned() {
    let scratch = Scratch::new();
    scratch.ok("put db day monday");
    scratch.ok("checkpoint db");
    assert!(
        scratch
            .ok("backup db many --incremental")
            .contains("as backup 1")
    );
    scratch.ok("put db day tuesday");
    let second = scratch.json("backup db many --incremental", 0);
    assert_eq!([&second["id"], &second["reused_files"]], [2, 1]);

    let listing = scratch.json("backups list many", 0);
    assert_eq!([&listing["count"], &listing["rows"][1]["last_seq"]], [2, 2]);
    let created = listing["rows"][1]["created"].as_str().unwrap();
    assert!(scratch.ok("backups list many").contains(created));
    assert!(
        scratch
            .ok("backups verify many")
            .starts_with("ok: no damage in 2 backups")
    );
    scratch.ok("backups restore many first --id 1");
    assert_eq!(scratch.json("backups restore many newest", 0)["id"], 2);
    assert_eq!(scratch.ok("get first day"), "monday\n");
    assert_eq!(scratch.ok("get newest day"), "tuesday\n");

    flip_a_bit(&segment(&scratch, "many"));
    assert!(
        scratch
            .exits("backups verify many", 1)
            .0
            .contains("backups 1, 2 cannot be restored")
    );
    let check = scratch.json("backups verify many --id 2", 1);
    assert_eq!(check["damage"][0]["backups"], json!([1, 2]));
    scratch.exits("backups restore many never", 1);
    let (_, warning) = scratch.exits("backup db many --incremental", 0);
    assert!(warning.contains("copied again"), "{warning}");
    assert_eq!(scratch.json("backups verify many", 0)["ok"], true);

    assert!(
        scratch
            .ok("backups remove many 2")
            .starts_with("removed backup 2")
    );
    assert_eq!(
        scratch.json("backups prune many --keep 1", 0)["removed"],
        json!([1])
    );
    scratch.refused("backups prune many --keep 0", &["at least 1"]);
    scratch.refused("backups list absent", &["no backups"]);
    scratch.refused(
        "backups verify db",
        &["not a directory of incremental backups"],
    );
}

#[test]
fn a_second_process_is_kept_out_of_the_backups() {
    use stormkeel::env::{Fs, OsFs};

    let scratch = Scratch::new();
    scratch.ok("put db key value");
    scratch.ok("backup db many --incremental");
    let _lock = OsFs::new().lock(&scratch.path("many/BACKUPS")).unwrap();
    let holder = std::process::id().to_string();
    scratch.refused("backup db many --incremental", &["locked", &holder]);
    scratch.refused("backups prune many --keep 1", &["locked", &holder]);
    scratch.ok("backups list many");
}
