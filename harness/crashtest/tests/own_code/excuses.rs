//! Each excuse of a crash test: an outcome just inside it passes, and one just outside fails.

use std::path::Path;

use serde_json::{Value, json};
use stormkeel::env::{Env, OpenMode};
use stormkeel_crashtest::crash_test::{Trial, TrialResult};
use stormkeel_crashtest::{Invariant, Violation};

use crate::{fails_with, load, loads, replay, saves, test_of};

/// Strikes the first `call` from `operation` on.
fn kill(operation: u32, call: &str) -> Value {
    json!([{"operation": operation, "kind": "kill", "at": {"call": {"call": call}}}])
}

fn eio(operation: u32, call: &str) -> Value {
    json!([{"operation": operation, "kind": "io", "effect": "eio", "at": {"call": {"call": call}}}])
}

fn flip(operation: u32, suffix: &str) -> Value {
    json!([{"operation": operation, "kind": "flipped-bit", "suffix": suffix, "file": 0, "bit": 0}])
}

/// Makes a file call as it is dropped, as a database does when it closes.
struct Closer(Env);

impl Drop for Closer {
    fn drop(&mut self) {
        drop(self.0.fs().list_dir(Path::new("/")));
    }
}

#[test]
fn a_crash_excuses_only_the_panics_that_follow_it() {
    let panics = |crashes_first: bool| {
        let workload = move |trial: &Trial<String>| {
            let closer = Closer(trial.env().clone());
            if trial.steps().any(|step| step.id() == 2) {
                if crashes_first {
                    drop(closer);
                }
                panic!("wrong");
            }
            Ok(())
        };
        replay(&test_of(workload, loads), kill(2, "list-dir"))
    };
    panics(true).unwrap();
    fails_with(
        panics(false),
        "a panic at harness/crashtest/tests/own_code/excuses.rs",
    );
}

#[test]
fn a_crash_excuses_only_the_wrong_answers_that_follow_it() {
    let misreads = |crashes_first: bool| {
        let workload = move |trial: &Trial<String>| {
            let closer = Closer(trial.env().clone());
            if !trial.steps().any(|step| step.id() == 2) {
                return Ok(());
            }
            if crashes_first {
                drop(closer);
            }
            trial.expect_latest(Some("made up".into()))
        };
        replay(&test_of(workload, loads), kill(2, "list-dir"))
    };
    misreads(true).unwrap();
    fails_with(misreads(false), "`atomic` is broken");
}

#[test]
fn a_crash_excuses_nothing_in_the_next_process() {
    let minds_drafts = |trial: &Trial<String>| -> TrialResult {
        match trial.env().fs().metadata(Path::new("note.draft")) {
            Ok(_) => Err("a draft is left".into()),
            Err(_) => Ok(()),
        }
    };
    replay(&test_of(saves, loads), kill(2, "rename")).unwrap();
    let ending = replay(&test_of(saves, minds_drafts), kill(2, "rename"));
    fails_with(ending, "a draft is left");
}

#[test]
fn an_injected_error_excuses_only_errors_and_only_in_its_own_function() {
    replay(&test_of(saves, loads), eio(2, "write")).unwrap();

    let violates = |trial: &Trial<String>| {
        saves(trial).map_err(|_| Violation::new(Invariant::Honest, "", "a lie").into())
    };
    fails_with(replay(&test_of(violates, loads), eio(2, "write")), "a lie");
    let unwraps = |trial: &Trial<String>| {
        saves(trial).unwrap();
        Ok(())
    };
    fails_with(replay(&test_of(unwraps, loads), eio(2, "write")), "a panic");

    let retries = |trial: &Trial<String>| loads(trial).or_else(|_| loads(trial));
    let gives_up = |trial: &Trial<String>| match trial.steps().any(|step| step.id() == 2) {
        true => Err("for no reason".into()),
        false => Ok(()),
    };
    replay(&test_of(gives_up, retries), eio(2, "open")).unwrap_err();
    let ending = replay(&test_of(gives_up, retries), eio(1, "open"));
    fails_with(ending, "for no reason");
}

#[test]
fn a_full_disk_excuses_a_refusal_only_of_code_that_asked_while_it_was_full() {
    let full = || json!([{"operation": 4, "kind": "full-disk", "free_bytes": 0, "lasts": 1}]);
    let refuses = |asks_at: u32| {
        let workload = move |trial: &Trial<String>| {
            for step in trial.steps() {
                if step.id() == asks_at {
                    trial.env().fs().free_bytes(Path::new("/"))?;
                }
                if step.id() == 4 {
                    return Err("too little room".into());
                }
            }
            Ok(())
        };
        replay(&test_of(workload, loads), full())
    };
    refuses(4).unwrap();
    fails_with(refuses(2), "too little room");
}

#[test]
fn rot_excuses_errors_only_once_the_code_has_come_upon_it() {
    let workload = |trial: &Trial<String>| {
        if let Ok(log) = trial
            .env()
            .fs()
            .open(Path::new("/log"), OpenMode::CreateNew)
        {
            log.write_all_at(b"nobody reads this", 0)?;
        }
        saves(trial)
    };
    let refuses_any_note = |trial: &Trial<String>| match load(trial.env())? {
        Some(_) => Err("a bad checksum".into()),
        None => Ok(()),
    };
    let test = test_of(workload, refuses_any_note);
    replay(&test, flip(3, "note")).unwrap();
    fails_with(replay(&test, flip(3, "log")), "a bad checksum");

    let ending = replay(&test_of(saves, loads), flip(3, "note"));
    fails_with(ending, "`atomic` is broken");
}

#[test]
fn each_excuse_is_counted_and_an_unused_one_is_listed() {
    let refuses_rot = |trial: &Trial<String>| -> TrialResult {
        let found = load(trial.env())?;
        trial.expect_latest(found).map_err(|_| "damaged".into())
    };
    let test = test_of(saves, refuses_rot).seeds(0..300);
    let crashes = test.run().unwrap().excuses;
    assert!(crashes["crashed"] > 0);
    assert_eq!(crashes["injected-error"], 0);
    assert_eq!(crashes["rotted-file"], 0);

    let faults = "kill,eio,flipped-bit,rot".parse().unwrap();
    let summary = test.faults(faults).run().unwrap();
    assert!(
        summary.excuses.values().all(|count| *count > 0),
        "{summary:#}"
    );
}

#[test]
fn sound_code_on_the_kernel_passes_under_errors_and_flipped_bits() {
    let open = |trial: &Trial<String>| stormkeel::Db::builder("db").env(trial.env().clone()).open();
    let workload = move |trial: &Trial<String>| {
        let db = open(trial)?;
        for step in trial.steps() {
            db.put(step.id().to_string(), [7; 600])?;
            db.checkpoint()?;
        }
        Ok(db.close()?)
    };
    let check = move |trial: &Trial<String>| {
        Ok(open(trial)?.iter().try_for_each(|entry| entry.map(drop))?)
    };
    let out = tempfile::tempdir().unwrap();
    let test = test_of(workload, check)
        .steps(30)
        .seeds(0..300)
        .out(out.path());
    let faults = "kill,power-cut,eio,enospc,failed-sync,descriptor-limit,flipped-bit,rot";
    let summary = test.faults(faults.parse().unwrap()).run().unwrap();
    assert!(
        summary.excuses.values().all(|count| *count > 0),
        "{summary:#}"
    );
}
