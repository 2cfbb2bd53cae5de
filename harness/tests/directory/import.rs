//! `import` loses no row, and leaves nothing of a bad file.

use std::fmt::Write;

use crate::scratch::Scratch;

#[test]
fn rows_are_numbered_in_order_and_a_second_import_carries_on() {
    let scratch = Scratch::new();
    let mut table = "z,a\n".to_owned();
    let mut expected = String::new();
    // Enough for more than one batch.
    let filler = "x".repeat(5000);
    for row in 1..=1000 {
        writeln!(table, "{row:05},{filler}").unwrap();
        writeln!(
            expected,
            "{row:010}\t{{\"z\":\"{row:05}\",\"a\":\"{filler}\"}}"
        )
        .unwrap();
    }
    scratch.write("table.csv", table);
    assert_eq!(scratch.json("import db table.csv", 0)["rows"], 1000);
    assert_eq!(scratch.json("checkpoint db", 0)["commits"], 0);

    assert_eq!(scratch.pipe(b"{\"n\": 1.50}\n", "import db -").code, 0);
    expected.push_str("0000001001\t{\"n\":1.50}\n");
    assert!(scratch.ok("scan db") == expected);
    assert!(scratch.run("get db 7").stderr.contains("0000000007"));
}

#[test]
fn a_key_column_is_found_and_never_overwrites_unasked() {
    let scratch = Scratch::new();
    scratch.write("first.csv", "User ID ;name\n007;Zoë\n");
    scratch.write("second.jsonl", "{\"user_id\":8}\n{\"user_id\":\"007\"}\n");
    scratch.ok("import db first.csv --key user_id");
    let first = "007\t{\"User ID\":\"007\",\"name\":\"Zoë\"}\n";
    assert_eq!(scratch.ok("scan db"), first);

    let clash = scratch.run("import db second.jsonl --key user_id");
    assert_eq!(clash.code, 2);
    assert!(clash.stderr.contains("line 2") && clash.stderr.contains("--overwrite"));
    scratch.ok("import db second.jsonl --key user_id --keyspace other");
    assert_eq!(scratch.ok("scan db"), first);

    scratch.ok("import db second.jsonl --key user_id --overwrite");
    assert_eq!(
        scratch.ok("scan db"),
        scratch.ok("scan db --keyspace other")
    );
}

#[test]
fn a_bad_file_changes_nothing() {
    let scratch = Scratch::new();
    scratch.ok("put db k v");
    let long_key = format!("id\n{}\n", "k".repeat(65_536));
    let cases: [(&str, &str, &[&str]); 9] = [
        (
            "id,n\na,1\nb,2\na,3\n",
            "--key id",
            &["line 4", "\"a\"", "line 2"],
        ),
        (
            "id,n\na,1\n,2\n",
            "--key id",
            &["line 3, column 1", "missing"],
        ),
        ("id,n\na,1\nb\n", "--key id", &["bad: line 3, column 2"]),
        (
            "id,n\n",
            "--key name",
            &["no column \"name\"", "\"id\", \"n\""],
        ),
        (
            "{\"id\":1}\n{\"n\":2}\n",
            "--key id",
            &["line 2", "no column"],
        ),
        ("{\"id\":null}\n", "--key id", &["line 1", "missing"]),
        (&long_key, "--key id", &["line 2", "too large"]),
        ("{\"key\":\"a\"}\n", "--restore", &["line 1", "missing"]),
        (
            "{\"key\":\"a\",\"value_base64\":\"?\"}\n",
            "--restore",
            &["Base64"],
        ),
    ];
    for (text, flags, words) in cases {
        scratch.write("bad", text);
        scratch.refused(&format!("import db bad {flags}"), words);
        scratch.refused(&format!("import new bad {flags}"), words);
    }
    scratch.refused("import new absent.csv", &["absent.csv"]);
}

#[cfg(unix)]
#[test]
fn an_interrupted_import_stores_all_or_nothing() {
    const ROWS: usize = 40_000;
    let scratch = Scratch::new();
    scratch.ok("put db 00000 old");
    let filler = "x".repeat(1000);
    let rows: String = (0..ROWS)
        .map(|row| format!("{row:05},{filler}\n"))
        .collect();
    scratch.write("table.csv", format!("id,filler\n{rows}"));

    let mut command = scratch.command("import db table.csv --key id --overwrite");
    let mut import = command.spawn().unwrap();
    while scratch.run("get db 00001").code != 0 && import.try_wait().unwrap().is_none() {}
    if import.try_wait().unwrap().is_none() {
        let mut kill = std::process::Command::new("sh");
        kill.args(["-c", &format!("kill -INT {}", import.id())]);
        assert!(kill.status().unwrap().success());
    }

    // The signal may come too late to stop it.
    let finished = import.wait().unwrap().success();
    let listing = scratch.ok("scan db");
    if finished {
        assert_eq!(listing.lines().count(), ROWS);
    } else {
        assert!(
            listing == "00000\told\n",
            "{} lines",
            listing.lines().count()
        );
    }
}
