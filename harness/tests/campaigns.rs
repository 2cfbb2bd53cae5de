//! `run`, `replay` and `shrink`, as a user calls them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use stormkeel_harness::{Campaign, FaultSet, Kv, OnKernel, Trace, TraceFile, Workload};

struct Ending {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

/// Runs the command in `directory`, with words that spaces separate.
fn stormkeel(directory: &Path, words: &str) -> Ending {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stormkeel"));
    command.current_dir(directory).args(words.split(' '));
    let output = command.output().unwrap();
    Ending {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

fn run(options: &str) -> Value {
    let directory = tempfile::tempdir().unwrap();
    let ending = stormkeel(directory.path(), &format!("run --json {options}"));
    assert_eq!(ending.code, Some(0), "{}{}", ending.stdout, ending.stderr);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    serde_json::from_str(&ending.stdout).unwrap()
}

fn corpus() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/traces")
}

fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn the_corpus_passes_and_is_not_stale() {
    let ending = stormkeel(&corpus(), "replay .");
    assert_eq!(ending.code, Some(0), "{}", ending.stdout);
    for entry in fs::read_dir(corpus()).unwrap() {
        let path = entry.unwrap().path();
        let trace = read_json(&path);
        let is_recorded = trace["failure"].is_null() && trace["reached"]["faults"].is_array();
        assert!(is_recorded, "run `stormkeel replay --record` on {path:?}");
    }
}

#[test]
fn a_campaign_passes_and_reaches_deep() {
    let summary = Campaign::new(0..400).run(&OnKernel(Kv)).unwrap();
    assert_eq!(summary.failed_seeds, 0, "{summary}");
    let crashes = summary.faults["kill"] + summary.faults["power-cut"];
    assert!(summary.operations >= 200 * summary.seeds, "{summary}");
    assert!(summary.operations >= 10 * crashes, "{summary}");
    assert!(summary.recoveries >= 5 * summary.seeds, "{summary}");
    assert_eq!(summary.unreached, [""; 0]);
    for fault in [
        "lost-sector",
        "torn-sector",
        "garbled-sector",
        "flipped-bit",
    ] {
        assert!(summary.faults.contains_key(fault), "{summary}");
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

    let here = Campaign::new(0..24).run(&OnKernel(Kv)).unwrap();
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
fn a_saved_plan_runs_exactly_as_its_seed_does() {
    let directory = tempfile::tempdir().unwrap();
    let (workload, path) = (OnKernel(Kv), directory.path().join("trace.json"));
    for seed in 0..20 {
        let trace = Trace::new(&workload, workload.draw(seed, &FaultSet::all()));
        trace.save(&path).unwrap();
        let read = TraceFile::read(&path).unwrap().parse(&workload).unwrap();
        assert_eq!(read.replay().1.digest, trace.replay().1.digest);
    }
}

#[test]
fn a_stale_trace_says_so_and_can_be_recorded_again() {
    let directory = tempfile::tempdir().unwrap();
    let mut trace = read_json(corpus().join("crash-before-log-write.json"));
    trace["faults"][0]["at"]["call"]["skip"] = json!(2);
    fs::write(directory.path().join("moved.json"), trace.to_string()).unwrap();

    let stale = stormkeel(directory.path(), "replay moved.json");
    assert_eq!(stale.code, Some(2));
    assert!(
        stale
            .stdout
            .contains("no longer reaches crash.at_log_write")
    );
    assert!(
        stale
            .stdout
            .contains("stormkeel replay --record moved.json")
    );
    for command in ["replay --record moved.json", "replay moved.json"] {
        assert_eq!(stormkeel(directory.path(), command).code, Some(0));
    }
}

#[test]
fn a_bad_trace_is_refused_with_its_cause() {
    let directory = tempfile::tempdir().unwrap();
    let good = json!({
        "version": 1, "workload": "kv", "settings": {"clients": 1, "tuning": {}}, "machine": {},
        "operations": [{"id": 1, "op": "sync"}, {"id": 2, "op": "sync"}], "faults": [],
    });
    let cases = [
        ("/version", json!(2), "version 2"),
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
        fs::write(directory.path().join("bad.json"), &text).unwrap();
        for command in ["replay bad.json", "shrink bad.json"] {
            let Ending { code, stderr, .. } = stormkeel(directory.path(), command);
            assert_eq!(code, Some(2), "{text}");
            assert!(
                stderr.contains("bad.json") && stderr.contains(cause),
                "{stderr}"
            );
        }
    }
    fs::write(directory.path().join("good.json"), good.to_string()).unwrap();
    assert_eq!(
        stormkeel(directory.path(), "replay good.json").code,
        Some(0)
    );
    let shrunk = stormkeel(directory.path(), "shrink good.json");
    assert!(shrunk.stderr.contains("breaks no invariant"));
}

#[test]
fn bad_options_are_refused_with_their_cause() {
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("empty")).unwrap();
    fs::write(directory.path().join("file"), "").unwrap();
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
        let ending = stormkeel(directory.path(), command);
        assert_eq!(ending.code, Some(2), "{command}");
        assert!(ending.stderr.contains(cause), "{}", ending.stderr);
    }
}
