//! The traces in `corpus/formats/traces-N.jsonl`, one a line, are never changed. Together they use
//! every name that a trace can hold, so no release can drop one, or add one, unnoticed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use serde_json::Value;
use stormkeel_harness::TestError;
use stormkeel_harness::built_in::{self, Campaign, Trace};
use stormkeel_harness::crash_test::{CrashTest, Trial};
use tempfile::NamedTempFile;

/// The workload of the traces that stand for a user's own.
const OWN: &str = "own";

fn own_test() -> CrashTest<()> {
    CrashTest::new(OWN, |_: &Trial<()>| Ok(()), |_| Ok(()))
}

fn field(json: &str, name: &str) -> Value {
    serde_json::from_str::<Value>(json).unwrap()[name].take()
}

/// The traces of every version up to the one that this release writes.
fn saved_traces() -> Vec<String> {
    let file = NamedTempFile::new().unwrap();
    Campaign::kv().save_trace(0, &file).unwrap();
    let newest = field(&fs::read_to_string(&file).unwrap(), "version");

    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/formats");
    let mut all = Vec::new();
    for version in 1..=newest.as_u64().unwrap() {
        let path = corpus.join(format!("traces-{version}.jsonl"));
        let lines = fs::read_to_string(path).expect("each version has its traces");
        assert!(lines.lines().all(|line| field(line, "version") == version));
        all.extend(lines.lines().map(str::to_owned));
    }
    all
}

#[test]
fn the_traces_of_every_version_replay() {
    let file = NamedTempFile::new().unwrap();
    for trace in saved_traces() {
        fs::write(&file, &trace).unwrap();
        match field(&trace, "workload") == OWN {
            true => own_test().replay(&file).unwrap(),
            false => built_in::replay(&file).unwrap(),
        }
    }
}

/// The names that a refusal offers in place of `?`.
fn choices(refusal: TestError) -> Option<BTreeSet<String>> {
    let refusal = refusal.to_string();
    let (_, offered) = refusal.split_once("`?`, expected")?;
    let names = offered.split('`').skip(1).step_by(2);
    Some(names.map(str::to_owned).collect())
}

/// Spoils each string in turn, to hear from the reader which others could stand there.
#[test]
fn the_saved_traces_use_every_name_that_this_release_reads() {
    let file = NamedTempFile::new().unwrap();
    let mut used: BTreeMap<BTreeSet<String>, BTreeSet<String>> = BTreeMap::new();
    for trace in saved_traces() {
        assert!(!trace.contains(r#"\""#), "quotes must only delimit strings");
        let is_own = field(&trace, "workload") == OWN;
        let pieces = Vec::from_iter(trace.split('"'));
        for (index, name) in pieces.iter().enumerate().skip(1).step_by(2) {
            let spoiled = [&pieces[..index], &["?"], &pieces[index + 1..]].concat();
            fs::write(&file, spoiled.join("\"")).unwrap();
            let refusal = match is_own {
                true => own_test().replay(&file).err(),
                false => Trace::read(&file).err(),
            };
            if let Some(choices) = refusal.and_then(choices) {
                used.entry(choices).or_default().insert(name.to_string());
            }
        }
    }
    assert!(used.len() > 50, "refusals no longer list the choices");

    let mut unused = BTreeSet::new();
    for choices in used.keys() {
        // An operation inside another is chosen from a part of the same names.
        let wider = used
            .iter()
            .filter(|(others, _)| others.is_superset(choices));
        let seen = BTreeSet::from_iter(wider.flat_map(|(_, names)| names));
        unused.extend(choices.iter().filter(|name| !seen.contains(name)));
    }
    // These two are missed before anything is said of their stand-in.
    unused.retain(|name| !["version", "workload"].contains(&name.as_str()));
    assert!(
        unused.is_empty(),
        "no saved trace has {unused:?}: raise the version, and save traces of it that do"
    );
}
