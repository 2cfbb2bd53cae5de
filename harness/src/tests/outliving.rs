//! Saved traces outlive changes to the code that they test.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use stormkeel::env::Env;
use stormkeel_crashtest::Sabotage;
use stormkeel_crashtest::internal::{
    Found, RenamedMark, TraceFile, Verdict, Workload, find_traces,
};
use tempfile::NamedTempFile;

use super::edited::{Edited, more_calls};
use crate::workloads::kv::Kv;
use crate::workloads::store::OnKernel;
use crate::workloads::{WorkloadName, with_workload};

fn corpus() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/traces")
}

fn json_of(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn file_of(trace: &Value) -> TraceFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, trace.to_string()).unwrap();
    TraceFile::read(&file).unwrap()
}

fn edited<W: Workload>(inner: &W, edit: fn(Env) -> Env) -> Edited<W> {
    Edited {
        inner: inner.clone(),
        edit,
        renamed: &[],
    }
}

fn find<W: Workload>(workload: &W, trace: &Value) -> Found<W> {
    file_of(trace).parse(workload).unwrap().find()
}

/// Replays each trace of the corpus under `edit`, once `prepare` has had it.
#[track_caller]
fn corpus_passes(prepare: impl Fn(&mut Value), edit: fn(Env) -> Env) {
    let (mut searched, mut others) = (0, Vec::new());
    for path in find_traces(&corpus()).unwrap() {
        let mut trace = json_of(&path);
        prepare(&mut trace);
        let name = WorkloadName::of(&file_of(&trace)).unwrap();
        let (verdict, variant) = with_workload!(name, |workload| {
            let found = find(&edited(workload, edit), &trace);
            (found.verdict(), found.variant)
        });
        println!("variant {variant} of {}", path.display());
        searched += u32::from(variant > 0);
        others.extend((verdict != Verdict::Passed).then_some((path, verdict)));
    }
    assert!(others.is_empty(), "{others:#?}");
    assert!(searched >= 3, "the edit moved only {searched} traces");
}

#[test]
fn the_corpus_outlives_added_calls() {
    corpus_passes(|_| {}, more_calls);
}

#[test]
fn the_corpus_outlives_removed_calls() {
    let record_with_more_calls = |trace: &mut Value| {
        let (file, saved) = (file_of(trace), NamedTempFile::new().unwrap());
        with_workload!(WorkloadName::of(&file).unwrap(), |workload| {
            let mut trace = file.parse(&edited(workload, more_calls)).unwrap();
            assert_eq!(trace.record(), Verdict::Passed);
            trace.save(&saved).unwrap();
        });
        *trace = json_of(saved.path());
    };
    corpus_passes(record_with_more_calls, |env| env);
}

/// Makes a trace look as if it came from code with other counts, file numbers and offsets.
fn displace(value: &mut Value) {
    match value {
        Value::String(path) => *path = path.replace("/0000", "/0007"),
        Value::Array(items) => items.iter_mut().for_each(displace),
        Value::Object(fields) => {
            for (name, field) in fields {
                match (name.as_str(), field.as_u64()) {
                    ("skip" | "file" | "drawn", Some(count)) => *field = json!(count + 3),
                    ("step", Some(step)) => *field = json!(step * 2 + 40),
                    ("offset" | "byte" | "bit", Some(place)) => *field = json!(place + 1536),
                    _ => displace(field),
                }
            }
        }
        _ => {}
    }
}

#[test]
fn the_corpus_outlives_other_counts_names_and_offsets() {
    let displace_luck = |trace: &mut Value| {
        displace(&mut trace["faults"]);
        displace(&mut trace["schedule"]);
    };
    corpus_passes(displace_luck, |env| env);
}

/// A put, with a cut that was meant for its sync and now comes too late.
fn moved_cut(marks: &[&str]) -> Value {
    let at = json!({"call": {"skip": 500, "call": "sync-data", "suffix": ".wal"}});
    json!({
        "version": 1, "workload": "kv", "settings": {"clients": 1},
        "operations": [{"id": 1, "op": "put", "key": "k", "value": {"noise": 900}}],
        "faults": [{"operation": 1, "kind": "power-cut", "at": at, "loses": {"exactly": []}}],
        "reached": {"faults": ["power-cut"], "marks": marks},
    })
}

#[test]
fn a_mark_that_is_gone_is_followed_retired_or_called_unknown() {
    let workload = Edited {
        renamed: &[
            ("oldest", &["older"]),
            ("older", &["ledger.job_resumed", "crash.at_log_sync"]),
            ("moved_away", &["ledger.job_resumed"]),
            ("retired", &[]),
        ],
        ..edited(&OnKernel(Kv), |env| env)
    };
    let followed = find(&workload, &moved_cut(&["oldest", "retired"]));
    assert_eq!(followed.verdict(), Verdict::Passed);
    assert!(followed.outcome.marks.contains_key("crash.at_log_sync"));

    let stale = find(&workload, &moved_cut(&["moved_away", "misspelt"]));
    assert_eq!(stale.missed, ["misspelt", "moved_away"]);
    assert_eq!(stale.unknown, ["misspelt"]);
}

#[test]
fn a_fault_follows_its_renamed_mark() {
    let workload = Edited {
        renamed: &[("made", &["open.created"])],
        ..edited(&OnKernel(Kv), |env| env)
    };
    let mut trace = moved_cut(&["crash.in_creation"]);
    trace["operations"] = json!([{"id": 1, "op": "open"}]);
    trace["faults"][0]["at"] = json!({"after-mark": {"mark": "made", "call": {}}});
    let found = find(&workload, &trace);
    assert_eq!((found.verdict(), found.variant), (Verdict::Passed, 0));
}

#[test]
fn a_renamed_mark_is_gone_and_its_successors_are_not() {
    let workload = OnKernel(Kv);
    let renamed: &[RenamedMark] = workload.renamed_marks();
    let mut present = workload.marks();
    present.extend(OnKernel(crate::workloads::ledger::LedgerStore).marks());
    present.extend(OnKernel(crate::workloads::events::Events).marks());
    present.extend(OnKernel(crate::workloads::memory::Memory).marks());
    let is_known = |mark: &str| present.contains(&mark) || renamed.iter().any(|one| one.0 == mark);
    for (old, successors) in renamed {
        assert!(!present.contains(old), "{old} is still a mark");
        assert!(successors.iter().all(|mark| is_known(mark)), "{old}");
    }
}

#[test]
fn what_a_variant_breaks_is_a_failure_with_that_variants_story() {
    let workload = edited(&OnKernel(Kv), |env| Sabotage::SkipWalSync.apply(env));
    let mut trace = moved_cut(&[]);
    assert_eq!(find(&workload, &trace).verdict(), Verdict::Passed);

    trace["reached"]["faults"] = json!(["lost-sector"]);
    let trace = file_of(&trace).parse(&workload).unwrap();
    let (verdict, outcome) = trace.replay();
    assert!(matches!(verdict, Verdict::Failed(_)), "{verdict:?}");
    assert_eq!(trace.replay().1.digest, outcome.digest);
    assert!(trace.story().to_string().contains("never synced"));
    assert_eq!(trace.clone().record(), verdict);
    assert!(trace.shrink(&false.into()).is_some());
}

#[test]
fn a_saved_failure_is_found_again_while_the_mistake_remains() {
    let mut trace = moved_cut(&[]);
    let gone =
        json!({"change": {"sector": {"path": "/db/000077.wal", "offset": 0}}, "fate": "lost"});
    trace["faults"][0] = json!({"operation": 1, "kind": "power-cut", "loses": {"exactly": [gone]}});
    trace["failure"] = json!({"invariant": "durable", "expected": "", "found": ""});
    assert_eq!(find(&OnKernel(Kv), &trace).verdict(), Verdict::Passed);

    trace["sabotage"] = json!("skip-wal-sync");
    let found = find(&OnKernel(Kv), &trace);
    assert!(found.outcome.violation.is_some() && found.variant > 0);
}

#[test]
fn a_recorded_fault_names_its_call_and_no_other_call_moves_it() {
    let path = corpus().join("crash-while-claiming-log-directory.json");
    let mut trace = json_of(&path);
    let mut first = file_of(&trace).parse(&OnKernel(Kv)).unwrap();
    let saved = NamedTempFile::new().unwrap();
    for _ in 0..2 {
        // The second time it states nothing, and so comes to state all that it reaches.
        assert_eq!(first.record(), Verdict::Passed);
        first.save(&saved).unwrap();
        trace = json_of(saved.path());
        let mut bare = trace.clone();
        bare["reached"] = json!({});
        first = file_of(&bare).parse(&OnKernel(Kv)).unwrap();
    }
    let trigger = &trace["faults"][0]["at"]["call"];
    assert_eq!(trigger["call"], "rename", "{trigger}");
    let crashes = json!(["power-cut at rename of *.tmp"]);
    assert_eq!(trace["reached"]["crashes"], crashes);
    let found = find(&edited(&OnKernel(Kv), more_calls), &trace);
    assert_eq!((found.verdict(), found.variant), (Verdict::Passed, 0));

    // With no mark to go by, the stated crash alone brings a moved fault back.
    trace["reached"]["marks"] = json!([]);
    trace["faults"][0]["at"]["call"]["skip"] = json!(500);
    let found = find(&OnKernel(Kv), &trace);
    assert!(found.verdict() == Verdict::Passed && found.variant > 0);
}
