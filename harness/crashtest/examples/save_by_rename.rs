//! Saves a file by rename. That is wrong without a sync of the directory, and right with it.
//!
//! `cargo run --example save_by_rename` shows the failure.

use std::io::{self, ErrorKind};
use std::path::Path;

use stormkeel::env::{Env, OpenMode};
use stormkeel_crashtest::crash_test::{CrashTest, Trial, TrialResult};

fn save(env: &Env, text: &str, sync_directory: bool) -> io::Result<()> {
    let (fs, draft) = (env.fs(), Path::new("/note.draft"));
    match fs.remove_file(draft) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let file = fs.open(draft, OpenMode::CreateNew)?;
    file.write_all_at(text.as_bytes(), 0)?;
    file.sync_data()?;
    fs.rename(draft, Path::new("/note"))?;
    if sync_directory {
        fs.sync_dir(Path::new("/"))?;
    }
    Ok(())
}

fn load(env: &Env) -> io::Result<Option<String>> {
    let file = match env.fs().open(Path::new("/note"), OpenMode::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let mut bytes = vec![0; file.size()? as usize];
    file.read_full_at(&mut bytes, 0)?;
    Ok(Some(String::from_utf8_lossy(&bytes).into()))
}

fn crash_test(sync_directory: bool) -> CrashTest<String> {
    let workload = move |trial: &Trial<String>| -> TrialResult {
        for step in trial.steps() {
            let text = format!("version {}", step.id());
            trial.commit(text.clone(), || save(trial.env(), &text, sync_directory))?;
        }
        Ok(())
    };
    let check = |trial: &Trial<String>| trial.expect_latest(load(trial.env())?);
    CrashTest::new("save-by-rename", workload, check)
}

fn main() {
    for sync_directory in [false, true] {
        print!("sync_directory = {sync_directory}: ");
        match crash_test(sync_directory).run() {
            Ok(summary) => println!("all {} recoveries were right", summary.recoveries),
            Err(error) => println!("{error}\n"),
        }
    }
}

#[test]
fn a_save_with_the_directory_sync_survives() {
    let summary = crash_test(true).run().unwrap();
    assert!(summary.recoveries > 500, "{summary}");
}

#[test]
fn it_also_survives_failing_calls_on_a_hostile_device() {
    let faults = "power-cut,failed-sync,eio,enospc,short-io".parse().unwrap();
    let device = stormkeel_crashtest::crash_test::Device::Hostile;
    let summary = crash_test(true)
        .faults(faults)
        .device(device)
        .run()
        .unwrap();
    for kind in ["eio", "enospc", "short-write", "garbled-sector"] {
        assert!(summary.faults.contains_key(kind), "{summary}");
    }
}

#[test]
fn a_save_without_it_is_lost() {
    let out = tempfile::tempdir().unwrap();
    let error = crash_test(false).out(out.path()).run().unwrap_err();
    let failure = &error.failures()[0];
    assert_eq!(failure.violation.invariant.to_string(), "durable");
    assert!(failure.operations <= 2, "{error}");

    let replayed = crash_test(false).replay(&failure.trace).unwrap_err();
    assert_eq!(replayed.failures()[0].violation, failure.violation);
    crash_test(true).replay(&failure.trace).unwrap();
}

#[test]
fn the_test_notices_if_the_draft_is_not_synced() {
    let out = tempfile::tempdir().unwrap();
    let sabotage = stormkeel_crashtest::PathSabotage::skip_syncs("*.draft");
    let test = crash_test(true).path_sabotage(sabotage).out(out.path());
    let error = test.run().unwrap_err();
    assert!(!error.failures().is_empty(), "{error}");
}

#[test]
fn a_sweep_tells_the_two_apart() {
    let summary = crash_test(true).steps(5).sweep(0).unwrap();
    assert!(summary.exhaustive_points > summary.calls / 2, "{summary}");

    let out = tempfile::tempdir().unwrap();
    let test = crash_test(false).steps(5).out(out.path());
    let error = test.sweep(0).unwrap_err().to_string();
    assert!(error.contains("its directory is never synced"), "{error}");
}
