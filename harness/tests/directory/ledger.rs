//! The `ledger` commands.

use serde_json::{Value, json};

use crate::scratch::Scratch;

/// A folder with the keys `a`, `b` and `c`, and their agents.
fn with_keys() -> (Scratch, [String; 3]) {
    let scratch = Scratch::new();
    let agents = ["a", "b", "c"].map(|name| line(&scratch, &format!("keygen {name}")));
    (scratch, agents)
}

#[track_caller]
fn line(scratch: &Scratch, arguments: &str) -> String {
    scratch
        .ok(&format!("ledger {arguments}"))
        .trim_end()
        .to_owned()
}

#[test]
fn a_key_is_private_and_never_overwritten() {
    let (scratch, [agent, ..]) = with_keys();
    assert_eq!(line(&scratch, "agent a"), agent);
    scratch.refused("ledger keygen a", &["never overwrites"]);
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(scratch.path("a").metadata().unwrap().mode() & 0o777, 0o600);
    }
    scratch.write("newer", "stormkeel-secret-key 2 00");
    scratch.refused("ledger agent newer", &["newer format"]);
    scratch.write("other", "hello");
    scratch.refused("ledger assert db --key other s p v", &["not a key file"]);
}

#[test]
fn each_lens_answers_from_what_the_commands_wrote() {
    let (scratch, [a, b, _]) = with_keys();
    let run = |arguments: &str| line(&scratch, arguments);
    run("epoch db old --at 1930-01-01");
    let planet = run("assert db --key a --at 1930-02-18 --epoch old pluto class planet");
    run("assert db --key b --at 1950-01-01T12:00:00+02:00 pluto class planet");
    let dwarf = run("assert db --key c --at 2006-08-24 pluto class dwarf");
    assert_eq!(
        run("assert db --key c --at 2006-08-24T00:00Z pluto class dwarf"),
        dwarf
    );
    run(&format!("vote db --key c {planet} --weight 2.5"));
    run(&format!("trust db {a} 0.9"));

    let hash = |options: &str| {
        scratch.json(&format!("ledger get db pluto class {options}"), 0)["hash"].take()
    };
    assert_eq!(hash("--lens recency"), dwarf);
    assert_eq!(hash("--lens votes"), planet);
    assert_eq!(hash("--lens authority"), planet);
    assert_eq!(run("get db pluto class --lens consensus"), "planet");
    assert_eq!(
        scratch.json("ledger get db pluto mass --lens votes", 1)["hash"],
        Value::Null
    );

    run(&format!("pack db few {b}"));
    assert_eq!(run("get db pluto class --pack few"), "planet");
    run("epoch db new --supersedes old --at 2006-08-24");
    assert_eq!(hash("--lens authority --audit"), dwarf);
    assert_eq!(hash("--lens authority --as-of 2006-08-23"), planet);
    assert_eq!(
        scratch.json("ledger audit db", 0)["rows"][0]["winner"],
        dwarf
    );

    let explained = scratch.json("ledger get db pluto class --lens votes --explain", 0);
    assert_eq!(explained["reason"], "it ties on score, and is later");
    assert_eq!(explained["rivals"][0]["time"], "1950-01-01T10:00:00Z");
    let first = &scratch.json("ledger history db pluto", 0)["rows"][0];
    assert_eq!(
        (&first["hash"], &first["weight"]),
        (&json!(planet), &json!(2.5))
    );
    assert_eq!(
        scratch.json(&format!("ledger show db {planet}"), 0)["agent"],
        a
    );
}

#[test]
fn refusals_name_their_cause() {
    let (scratch, [a, ..]) = with_keys();
    let nothing = "0".repeat(64);
    scratch.refused(
        "ledger assert db --key a --at 01/02/2024 s p v",
        &["not a time"],
    );
    scratch.refused(
        "ledger assert db --key a --epoch e s p v",
        &["no epoch \"e\""],
    );
    scratch.refused(
        &format!("ledger vote db --key a {nothing}"),
        &["no database"],
    );
    let hash = line(&scratch, "assert db --key a s p -1");
    for weight in ["nan", "inf", "-inf"] {
        let vote = format!("ledger vote db --key a {hash} --weight {weight}");
        scratch.refused(&vote, &["weight must be a finite number"]);
    }
    scratch.refused("ledger get db s p --lens best", &["consensus"]);

    line(&scratch, &format!("quota db {a} 0"));
    for (arguments, words) in [
        (format!("vote db --key b {nothing}"), "no assertion"),
        (format!("vote db --key a {hash}"), "spent its quota"),
    ] {
        let ending = scratch.run(&format!("ledger {arguments}"));
        assert!(
            ending.code == 2 && ending.stderr.contains(words),
            "{}",
            ending.stderr
        );
    }
}

#[test]
fn an_export_comes_back_whole_and_a_changed_one_not_at_all() {
    let (scratch, [a, b, _]) = with_keys();
    let table =
        "Subject;Predicate;Value;Time;Confidence\nköln ;zip;=1+1;2024-05-01;0.1\nbonn;zip;;;\n";
    scratch.write("facts.csv", table.replace("0.1", "NaN"));
    scratch.refused("ledger import db facts.csv --key a", &["line 2", "NaN"]);
    scratch.write("facts.csv", table);
    scratch.refused("ledger import db facts.csv", &["line 2", "--key"]);
    assert_eq!(
        line(&scratch, "import db facts.csv --key a"),
        "imported 2 rows, 2 new"
    );
    line(&scratch, "epoch db z");
    line(&scratch, "epoch db y --supersedes z");
    let hash = line(&scratch, "assert db --key b --epoch y s p v");
    line(&scratch, &format!("vote db --key a {hash} --weight 0.1"));
    for setting in [
        format!("trust db {a} 0.7"),
        format!("pack db p {a} {b}"),
        format!("quota db {a} 1 --per 1h"),
    ] {
        line(&scratch, &setting);
    }
    assert!(line(&scratch, "history db köln --format csv").contains(",'=1+1,"));

    let export = scratch.ok("ledger export db");
    scratch.write(
        "changed.jsonl",
        export.replace("\"weight\":0.1", "\"weight\":9"),
    );
    scratch.refused(
        "ledger import copy changed.jsonl",
        &["line 6", "bad signature"],
    );
    scratch.write("all.jsonl", &export);
    assert_eq!(
        line(&scratch, "import copy all.jsonl"),
        "imported 9 rows, 9 new"
    );
    assert_eq!(scratch.ok("ledger export copy"), export);

    // A ledger in use does not let a file say whom to trust.
    line(&scratch, &format!("trust copy {a} 0"));
    let again = scratch.json("ledger import copy all.jsonl", 0);
    let counts = ["rows", "new", "skipped_settings"].map(|name| again[name].clone());
    assert_eq!(counts, [4, 0, 5]);
    assert_eq!(
        scratch.json("ledger import copy all.jsonl --settings", 0)["new"],
        1
    );
}

#[test]
fn verify_finds_a_broken_index_and_a_rebuild_mends_it() {
    let (scratch, _) = with_keys();
    line(&scratch, "assert db --key a s p v");
    assert_eq!(scratch.json("ledger verify db", 0)["assertions"], 1);
    scratch.ok(r"put db wt\x00q\x00 rubbish --escaped --keyspace ledger.index");

    let finding = scratch.json("ledger verify db", 1)["findings"][0].take();
    assert_eq!(finding, r#"the entry of winners for "s" "p" is wrong"#);
    assert_eq!(scratch.run("ledger get db s p").code, 1);
    line(&scratch, "reindex db");
    assert_eq!(line(&scratch, "get db s p"), "v");
    assert_eq!(scratch.json("ledger verify db", 0)["ok"], true);
}
