//! A common failure does not hide a rare one.

use std::collections::BTreeSet;
use std::process::Command;

use stormkeel_crashtest::crash_test::{Trial, TrialResult};
use stormkeel_crashtest::{FaultSet, Invariant, Violation};

use crate::{loads, save, saves, test_of};

#[test]
fn two_bare_assertions_are_two_failures_though_shrinking_could_reach_one_from_the_other() {
    let workload = |trial: &Trial<String>| {
        let steps = trial.steps().count();
        assert_eq!(steps.min(8), steps);
        assert_eq!(steps, 0);
        Ok(())
    };
    let out = tempfile::tempdir().unwrap();
    let test = test_of(workload, loads).faults(FaultSet::none());
    let error = test.out(out.path()).run().unwrap_err();
    let lengths = Vec::from_iter(error.failures().iter().map(|one| one.operations));
    assert_eq!(lengths, [1, 9], "{error}");
}

#[test]
fn failures_in_the_same_words_are_told_apart_by_the_faults_that_they_need() {
    // It takes a failed save for done, and it fails for good once a crash has left a draft.
    let careless = |trial: &Trial<String>| -> TrialResult {
        let has_draft = trial.env().fs().metadata("note.draft".as_ref()).is_ok();
        for step in trial.steps() {
            let text = format!("version {}", step.id());
            let attempt = trial.begin(text.clone());
            if !has_draft {
                drop(save(trial.env(), &text));
            }
            attempt.acknowledge();
        }
        Ok(())
    };
    let check = |trial: &Trial<String>| {
        let found = crate::load(trial.env())?;
        let lost = |_| Violation::new(Invariant::Durable, "a note", "it is lost").into();
        trial.expect_latest(found).map_err(lost)
    };
    let out = tempfile::tempdir().unwrap();
    let test = test_of(careless, check).faults("kill,eio".parse().unwrap());
    let error = test.seeds(0..400).out(out.path()).run().unwrap_err();
    let kinds = error.failures().iter().map(|failure| {
        let trace = std::fs::read(&failure.trace).unwrap();
        let trace: serde_json::Value = serde_json::from_slice(&trace).unwrap();
        trace["faults"][0]["kind"].as_str().unwrap().to_owned()
    });
    assert_eq!(
        Vec::from_iter(BTreeSet::from_iter(kinds)),
        ["io", "kill"],
        "{error}"
    );
}

#[test]
fn every_kind_of_failure_is_listed_or_counted() {
    let failures = |kinds: u64| {
        let workload = move |trial: &Trial<String>| {
            let Some(mut step) = trial.steps().next() else {
                return Ok(());
            };
            let letter = b'a' + step.random().between(0..=kinds - 1) as u8;
            Err(format!("mistake {}", letter as char).into())
        };
        let out = tempfile::tempdir().unwrap();
        let test = test_of(workload, loads).faults(FaultSet::none());
        let test = test.seeds(0..300).out(out.path());
        let error = test.run().unwrap_err();
        for failure in error.failures() {
            let again = test.replay(&failure.trace).unwrap_err();
            assert_eq!(again.failures()[0].violation, failure.violation);
        }
        error
    };
    let few = failures(6);
    assert_eq!(few.failures().len(), 6, "{few}");
    assert_eq!(
        few.failures().iter().map(|one| one.alike + 1).sum::<u64>(),
        300
    );
    assert!(!few.to_string().contains("other ways"), "{few}");
    assert!(failures(26).to_string().contains("in still other ways"));
}

#[test]
#[ignore = "the next test runs it in a process of its own"]
fn a_check_with_a_failed_assertion() {
    let check = |trial: &Trial<String>| {
        assert_eq!(crate::load(trial.env())?, None);
        Ok(())
    };
    let out = tempfile::tempdir().unwrap();
    println!(
        "{}",
        test_of(saves, check).out(out.path()).run().unwrap_err()
    );
}

#[test]
fn a_failed_assertion_prints_its_backtrace_once() {
    let output = Command::new(std::env::current_exe().unwrap())
        .args([
            "--ignored",
            "--nocapture",
            "a_check_with_a_failed_assertion",
        ])
        .env("RUST_BACKTRACE", "1")
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stderr}");
    assert_eq!(stderr.matches("stack backtrace:").count(), 1, "{stderr}");
}
