//! `CrashTest`, as users call it on code of their own.

mod causes;
mod excuses;
mod idle;
mod sabotages;
mod traces;

use std::io::{self, ErrorKind};
use std::path::Path;

use serde_json::{Value, json};
use stormkeel::env::{Env, OpenMode};
use stormkeel_crashtest::TestError;
use stormkeel_crashtest::crash_test::{CrashTest, Trial, TrialResult};

/// Replaces `/note`, soundly.
fn save(env: &Env, text: &str) -> io::Result<()> {
    let (fs, draft) = (env.fs(), Path::new("note.draft"));
    match fs.remove_file(draft) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let file = fs.open(draft, OpenMode::CreateNew)?;
    file.write_all_at(text.as_bytes(), 0)?;
    file.sync_data()?;
    fs.rename(draft, Path::new("/note"))?;
    fs.sync_dir(Path::new("/"))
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

fn saves(trial: &Trial<String>) -> TrialResult {
    for step in trial.steps() {
        let text = format!("version {}", step.id());
        trial.commit(text.clone(), || save(trial.env(), &text))?;
    }
    Ok(())
}

fn loads(trial: &Trial<String>) -> TrialResult {
    trial.expect_latest(load(trial.env())?)
}

/// A short test under the name that [`replay`] gives its traces.
fn test_of(
    workload: impl Fn(&Trial<String>) -> TrialResult + Send + Sync + 'static,
    check: impl Fn(&Trial<String>) -> TrialResult + Send + Sync + 'static,
) -> CrashTest<String> {
    CrashTest::new("note", workload, check)
        .seeds(0..30)
        .steps(10)
}

/// Runs two processes of one step each, which start at operations 1 and 3, under `faults`.
fn replay(test: &CrashTest<String>, faults: Value) -> Result<(), TestError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let trace = json!({
        "version": 1, "workload": "note", "settings": null, "faults": faults,
        "operations": [
            {"id": 1, "op": "start"}, {"id": 2, "op": "step", "seed": 0},
            {"id": 3, "op": "start"}, {"id": 4, "op": "step", "seed": 0},
        ],
    });
    std::fs::write(&file, trace.to_string()).unwrap();
    test.replay(&file)
}

#[track_caller]
fn fails_with<T>(ending: Result<T, TestError>, words: &str) -> TestError {
    let Err(error) = ending else {
        panic!("it passed, and should have said {words:?}");
    };
    assert!(error.to_string().contains(words), "{error}");
    error
}
