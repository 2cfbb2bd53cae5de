//! What each command prints, and how it exits.

use std::fs;

use serde_json::json;
use stormkeel::{Db, Durability};

use crate::scratch::Scratch;

#[test]
fn put_get_and_delete() {
    let scratch = Scratch::new();
    assert_eq!(scratch.ok("put db k -5"), "");
    scratch.ok("put db k other --keyspace second");
    assert_eq!(scratch.ok("get db k"), "-5\n");
    assert_eq!(scratch.ok("get db k --keyspace second --raw"), "other");
    assert_eq!(
        scratch.json("get db k", 0),
        json!({ "key": "k", "value": "-5" })
    );

    assert_eq!(scratch.json("delete db k", 0)["deleted"], true);
    assert_eq!(scratch.json("delete db k", 0)["deleted"], false);
    let missing = scratch.run("get db k");
    assert_eq!((missing.code, missing.stdout.len()), (1, 0));
    assert!(missing.stderr.contains("no such key"));

    let bytes: Vec<u8> = (0..=255).collect();
    assert_eq!(
        scratch
            .pipe(&bytes, r"put db --escaped \x00 --value-file -")
            .code,
        0
    );
    assert_eq!(scratch.run(r"get db --escaped \x00 --raw").stdout, bytes);
}

#[test]
fn scan_selects_and_orders() {
    let scratch = Scratch::new();
    let db = Db::open(scratch.path("db")).unwrap();
    for key in [&b"a"[..], b"b", b"b1", b"b2", b"b\xFF", b"c"] {
        db.put(key, "v").unwrap();
    }
    for (flags, expected) in [
        ("--prefix b", r"b b1 b2 b\xff"),
        ("--from b1 --to c", r"b1 b2 b\xff"),
        ("--prefix b --from a --to b2", "b b1"),
        ("--prefix b --reverse --limit 2", r"b\xff b2"),
        (r"--escaped --prefix b\xff", r"b\xff"),
        ("--from c --to a", ""),
        ("--limit 0", ""),
    ] {
        let listing = scratch.ok(&format!("scan db {flags}"));
        assert_eq!(
            listing.replace("\tv\n", " ").trim_end(),
            expected,
            "{flags}"
        );
    }
    assert_eq!(scratch.json("scan db", 0)["rows"][5]["key"], "c");
    scratch.refused("scan db --keyspace other", &["no keyspace", "default"]);
}

#[test]
fn an_export_restores_exactly() {
    let scratch = Scratch::new();
    let all_bytes: Vec<u8> = (0..=255).collect();
    let awkward = [
        &b""[..],
        b"a\tb\r\nc\\n\"",
        " é\u{2028}".as_bytes(),
        b"\0",
        &all_bytes,
    ];
    let db = Db::open(scratch.path("db")).unwrap();
    for name in ["default", "zweiter Raum"] {
        for (key, value) in awkward.iter().zip(awkward.iter().rev()) {
            db.keyspace(name).unwrap().put(key, value).unwrap();
        }
    }
    assert_eq!(scratch.ok("scan db").lines().count(), awkward.len());
    let export = scratch.ok("export db");
    assert_eq!(export.lines().count(), 2 * awkward.len());

    let restored = scratch.pipe(export.as_bytes(), "import copy - --restore");
    assert_eq!(restored.code, 0, "{}", restored.stderr);
    let copy = Db::open(scratch.path("copy")).unwrap();
    for name in ["default", "zweiter Raum"] {
        let entries = |db: &Db| -> Vec<_> {
            db.keyspace(name)
                .unwrap()
                .iter()
                .map(Result::unwrap)
                .collect()
        };
        assert_eq!(entries(&copy), entries(&db));
    }
}

#[test]
fn reading_changes_nothing_and_only_put_and_import_create() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("empty")).unwrap();
    for command in [
        "get _ k",
        "delete _ k",
        "scan _",
        "export _",
        "verify _",
        "checkpoint _",
        "compact _",
    ] {
        for path in ["absent", "empty"] {
            scratch.refused(&command.replace('_', path), &["no database"]);
        }
    }
    assert!(scratch.json("scan absent", 2)["error"].is_string());

    scratch.ok("put db k v");
    let before = scratch.contents();
    for command in ["get db k", "scan db", "export db", "verify db"] {
        scratch.json(command, 0);
    }
    assert!(before == scratch.contents());
}

#[test]
fn compact_gives_space_back() {
    let scratch = Scratch::new();
    scratch.pipe(&vec![7; 500_000], "put db large --value-file -");
    scratch.ok("put db small v");
    assert_eq!(
        scratch.json("checkpoint db", 0).as_object().unwrap().len(),
        1
    );
    scratch.ok("delete db large");
    let sizes = scratch.json("compact db", 0);
    assert!(
        sizes["bytes_after"].as_u64() < sizes["bytes_before"].as_u64(),
        "{sizes}"
    );
    assert_eq!(scratch.ok("scan db"), "small\tv\n");
}

#[test]
fn damage_is_a_finding_that_names_its_file() {
    let scratch = Scratch::new();
    scratch.ok("put db k precious");
    scratch.ok("compact db");
    assert_eq!(scratch.json("verify db", 0)["ok"], true);

    let (path, mut bytes, offset) = scratch.find(b"precious");
    bytes[offset] ^= 1;
    fs::write(&path, bytes).unwrap();
    let name = path.file_name().unwrap().to_str().unwrap();
    let verdict = scratch.json("verify db", 1);
    assert!(
        verdict["damage"][0]["path"]
            .as_str()
            .unwrap()
            .ends_with(name)
    );
    for command in ["get db k", "scan db", "export db"] {
        assert!(
            scratch.json(command, 1)["error"]
                .as_str()
                .unwrap()
                .contains(name)
        );
    }
}

#[test]
fn a_torn_tail_is_told() {
    let (live, crashed) = (Scratch::new(), Scratch::new());
    let builder = Db::builder(live.path("db")).idle_after(std::time::Duration::from_secs(3600));
    let db = builder.open().unwrap();
    db.put("kept", "v").unwrap();
    let mut batch = db.batch();
    batch.put(&db.default_keyspace(), "torn", "unfinished");
    batch.set_durability(Durability::Buffered);
    batch.commit().unwrap();

    fs::create_dir(crashed.path("db")).unwrap();
    for file in fs::read_dir(live.path("db")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), crashed.path("db").join(file.file_name())).unwrap();
    }
    let (path, mut bytes, offset) = crashed.find(b"unfinished");
    bytes[offset..].fill(0);
    fs::write(path, bytes).unwrap();

    for (command, told) in [
        ("scan db", true),
        ("checkpoint db", true),
        ("scan db", false),
    ] {
        let ending = crashed.run(command);
        assert_eq!(
            (ending.code, ending.stderr.contains("torn tail")),
            (0, told),
            "{command}"
        );
    }
    assert_eq!(crashed.ok("scan db"), "kept\tv\n");
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let scratch = Scratch::new();
    scratch.pipe(&vec![b'x'; 1 << 20], "put db k --value-file -");
    for command in ["get db k", "scan db", "export db", "export db --json"] {
        let mut child = scratch.command(command).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), output.stderr.len()),
            (Some(0), 0),
            "{command}"
        );
    }
}

#[test]
fn every_command_has_examples() {
    let scratch = Scratch::new();
    assert!(scratch.ok("--version").contains(env!("CARGO_PKG_VERSION")));
    for command in
        "put get delete scan import export checkpoint compact verify repair backup".split(' ')
    {
        let help = scratch.ok(&format!("{command} --help"));
        assert!(
            help.contains(&format!("Examples:\n  stormkeel {command} ")),
            "{help}"
        );
    }
}
