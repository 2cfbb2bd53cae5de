//! `run`, `replay` and `shrink`, as a user calls them.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use stormkeel_harness::built_in::Campaign;

use crate::scratch::{Ending, Scratch};

fn run(options: &str) -> Value {
    let scratch = Scratch::new();
    let summary = scratch.json(&format!("run {options}"), 0);
    assert!(scratch.contents().is_empty());
    summary
}

fn corpus() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/traces")
}

fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn the_corpus_passes_and_is_not_stale() {
    let ending = Ending::of(Scratch::new().command("replay").arg(corpus()), b"");
    assert_eq!(ending.code, 0, "{}", ending.text());
    for entry in fs::read_dir(corpus()).unwrap() {
        let path = entry.unwrap().path();
        let trace = read_json(&path);
        let is_recorded = trace["failure"].is_null() && trace["reached"]["faults"].is_array();
        assert!(is_recorded, "run `stormkeel replay --record` on {path:?}");
    }
}

#[test]
fn the_digest_depends_on_the_seeds_alone() {
    let mut one = run("--seeds 0..24 --jobs 1");
    let mut three = run("--seeds 0..24 --jobs 3");
    assert!(one["seconds"].take().is_f64() && three["seconds"].take().is_f64());
    assert_eq!(one, three);
    assert_eq!((&one["seeds"], &one["failures"]), (&json!(24), &json!([])));
    assert_ne!(one["digest"], run("--seeds 1..25")["digest"]);

    let here = Campaign::kv().seeds(0..24).run().unwrap();
    assert_eq!(one["digest"], here.digest.to_string());
}

#[test]
fn shards_add_up_to_the_whole() {
    let digest = |options: &str| {
        let summary = run(&format!("--seeds 5..16{options}"));
        u64::from_str_radix(summary["digest"].as_str().unwrap(), 16).unwrap()
    };
    let parts = [" --shard 0/3", " --shard 1/3", " --shard 2/3"].map(digest);
    assert_eq!(parts.into_iter().fold(0, u64::wrapping_add), digest(""));
}

#[test]
fn only_the_chosen_faults_are_delivered() {
    assert_eq!(run("--seeds 0..5 --faults none")["faults"], json!({}));
    let faults = run("--seeds 0..20 --faults kill,flipped-bit")["faults"].take();
    let kinds = Vec::from_iter(faults.as_object().unwrap().keys());
    assert_eq!(kinds.len(), 2, "{faults}");
    assert!(faults["kill"].is_u64() && faults["flipped-bit"].is_u64());
}

#[test]
fn a_moved_fault_is_found_again_and_a_lost_one_is_stale() {
    let scratch = Scratch::new();
    let mut trace = read_json(corpus().join("crash-before-log-write.json"));
    trace["faults"][0]["at"]["call"]["skip"] = json!(2);
    scratch.write("moved.json", trace.to_string());

    let (moved, _) = scratch.exits("replay moved.json", 0);
    assert!(moved.contains("moved.json (as variant "), "{moved}");
    scratch.ok("replay --record moved.json");
    let (recorded, _) = scratch.exits("replay moved.json", 0);
    assert!(!recorded.contains("variant"), "{recorded}");

    trace["reached"]["marks"] = json!(["no.such_path"]);
    scratch.write("lost.json", trace.to_string());
    let (stale, _) = scratch.exits("replay lost.json", 2);
    assert!(stale.contains("reaches no.such_path (an unknown mark"));
    assert!(stale.contains("0 passed, 0 failed, 1 stale"), "{stale}");
}

#[test]
fn a_bad_trace_is_refused_with_its_cause() {
    let scratch = Scratch::new();
    let good = json!({
        "version": 1, "workload": "kv", "settings": {"clients": 1, "tuning": {}}, "machine": {},
        "operations": [{"id": 1, "op": "sync"}, {"id": 2, "op": "sync"}], "faults": [],
    });
    let cases = [
        ("/version", json!(999), "version 999, from a newer release"),
        ("/version", json!(0), "no version 0"),
        ("/workload", json!("other"), "\"other\""),
        ("/operations/0/op", json!("explode"), "`explode`"),
        ("/operations/0/op", json!("get"), "missing field `key`"),
        ("/operations/0/id", json!(2), "two operations"),
        (
            "/faults",
            json!([{"operation": 9, "kind": "kill"}]),
            "operation 9",
        ),
        (
            "/faults",
            json!([{"operation": 1, "kind": "flood"}]),
            "`flood`",
        ),
        ("/settings/clients", json!(0), "clients"),
        (
            "/settings/tuning",
            json!({"memtable_bytes": 0}),
            "memtable_bytes",
        ),
        ("/settings/tuning", json!({"colour": 0}), "`colour`"),
        ("/machine", json!({"sector_bytes": 3}), "sector_bytes"),
        ("/machine", json!({"device": "hostile"}), "sector_padding"),
    ];
    let edited = cases.map(|(place, value, cause)| {
        let mut trace = good.clone();
        *trace.pointer_mut(place).unwrap() = value;
        (trace.to_string(), cause)
    });
    let cut = (good.to_string()[..40].to_owned(), "EOF");
    for (text, cause) in edited.into_iter().chain([cut]) {
        scratch.write("bad.json", &text);
        for command in ["replay bad.json", "shrink bad.json"] {
            let (_, stderr) = scratch.exits(command, 2);
            assert!(
                stderr.contains("bad.json") && stderr.contains(cause),
                "{stderr}"
            );
        }
    }
    scratch.write("good.json", good.to_string());
    scratch.ok("replay good.json");
    scratch.refused("shrink good.json", &["breaks no invariant"]);
}

#[test]
fn bad_options_are_refused_with_their_cause() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("empty")).unwrap();
    scratch.write("file", "");
    for (command, cause) in [
        ("run --seeds 9..3", "holds no seed"),
        ("run --seeds 100", "0..1000"),
        ("run --for 10", "unit"),
        ("run --jobs 0", "from 1"),
        ("run --shard 4/4", "I below N"),
        ("run --faults flood", "power-cut"),
        ("run --workload other", "kv"),
        ("run --out file/out", "is a file"),
        ("replay absent.json", "could not read absent.json"),
        ("replay empty", "holds no"),
    ] {
        let (_, stderr) = scratch.exits(command, 2);
        assert!(stderr.contains(cause), "{stderr}");
    }
}
