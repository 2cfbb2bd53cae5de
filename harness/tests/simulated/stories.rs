//! The mistakes that a newcomer makes, and the calls that the story of each must show.

use std::io::{self, ErrorKind};
use std::path::Path;

use stormkeel::env::{Env, File, OpenMode};
use stormkeel_harness::crash_test::{CrashTest, Device, Trial, TrialResult};

type Save = fn(&Env, &str) -> io::Result<()>;
type Load = fn(&Env) -> io::Result<Option<String>>;

fn test(save: Save, load: Load, faults: &str) -> CrashTest<String> {
    let workload = move |trial: &Trial<String>| -> TrialResult {
        for step in trial.steps() {
            let text = format!("version {:04}", step.id());
            trial.commit(text.clone(), || save(trial.env(), &text))?;
        }
        Ok(())
    };
    let check = move |trial: &Trial<String>| trial.expect_latest(load(trial.env())?);
    let test = CrashTest::new("note", workload, check)
        .steps(8)
        .seeds(0..60);
    test.faults(faults.parse().unwrap())
}

/// Some story of the test has a line for each of `wanted`, in this order.
#[track_caller]
fn check(test: CrashTest<String>, wanted: &[&str]) {
    let out = tempfile::tempdir().unwrap();
    let error = test.out(out.path()).run().unwrap_err();
    println!("{error}");
    let is_told = error.failures().iter().any(|failure| {
        let mut lines = failure.story.lines().iter();
        wanted
            .iter()
            .all(|words| lines.any(|line| line.contains(words)))
    });
    assert!(is_told, "no story tells {wanted:#?}");
}

fn if_there<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn read(env: &Env, path: &str) -> io::Result<String> {
    let file = env.fs().open(Path::new(path), OpenMode::Read)?;
    let mut bytes = vec![0; file.size()? as usize];
    file.read_full_at(&mut bytes, 0)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

fn load(env: &Env) -> io::Result<Option<String>> {
    if_there(read(env, "/note"))
}

fn create(env: &Env, path: &str, text: &str) -> io::Result<Box<dyn File>> {
    let file = env.fs().open(Path::new(path), OpenMode::CreateNew)?;
    file.write_all_at(text.as_bytes(), 0)?;
    Ok(file)
}

fn draft(env: &Env, text: &str) -> io::Result<Box<dyn File>> {
    if_there(env.fs().remove_file(Path::new("/draft")))?;
    create(env, "/draft", text)
}

fn rename(env: &Env) -> io::Result<()> {
    env.fs().rename(Path::new("/draft"), Path::new("/note"))
}

fn sync_root(env: &Env) -> io::Result<()> {
    env.fs().sync_dir(Path::new("/"))
}

fn publish(env: &Env) -> io::Result<()> {
    rename(env).and_then(|()| sync_root(env))
}

#[test]
fn an_unsynced_draft_is_followed_through_its_rename() {
    let save: Save = |env, text| draft(env, text).and_then(|_| publish(env));
    let wanted = ["write /draft", "rename /draft to /note", "of /note"];
    check(test(save, load, "power-cut"), &wanted);
}

#[test]
fn a_directory_sync_that_comes_too_early_is_shown() {
    let save: Save = |env, text| {
        draft(env, text)?.sync_data()?;
        sync_root(env)?;
        rename(env)
    };
    let wanted = ["sync-dir /", "/note  <- its directory is never synced"];
    check(test(save, load, "power-cut"), &wanted);
}

#[test]
fn a_missing_file_is_named_with_the_call_that_misses_it() {
    let save: Save = |env, text| {
        let (folder, body) = (Path::new("/bodies"), format!("/bodies/{text}"));
        if if_there(env.fs().metadata(folder))?.is_none() {
            env.fs().create_dir(folder)?;
        }
        create(env, &body, text)?.sync_data()?;
        draft(env, &body)?.sync_data()?;
        publish(env)
    };
    let follow: Load = |env| load(env)?.map(|body| read(env, &body)).transpose();
    let wanted = [
        "create /bodies/version",
        "rename",
        "recovers",
        ": entity not found",
    ];
    check(test(save, follow, "power-cut"), &wanted);
}

#[test]
fn a_draft_that_a_kill_leaves_behind_is_shown() {
    let save: Save = |env, text| {
        create(env, "/draft", text)?.sync_data()?;
        publish(env)
    };
    let wanted = ["create /draft", "recovers", "create /draft: "];
    check(test(save, load, "kill"), &wanted);
}

#[test]
fn a_removal_before_the_rename_is_shown() {
    let save: Save = |env, text| {
        draft(env, text)?.sync_data()?;
        if_there(env.fs().remove_file(Path::new("/note")))?;
        publish(env)
    };
    let wanted = ["remove-file /note", "open /note: entity not found"];
    check(test(save, load, "kill"), &wanted);
}

#[test]
fn a_truncation_before_the_write_is_shown() {
    let save: Save = |env, text| {
        let Some(file) = if_there(env.fs().open(Path::new("/note"), OpenMode::ReadWrite))? else {
            draft(env, text)?.sync_data()?;
            return publish(env);
        };
        file.set_size(0)?;
        file.write_all_at(text.as_bytes(), 0)?;
        file.sync_data()
    };
    check(test(save, load, "kill"), &["set-size /note to 0", "breaks"]);
}

#[test]
fn a_retried_sync_shows_the_write_that_the_first_lost() {
    let save: Save = |env, text| {
        let file = draft(env, text)?;
        file.sync_data().or_else(|_| file.sync_data())?;
        publish(env)
    };
    let wanted = [
        "at 0  <- lost by the sync that fails",
        "injected failed-sync",
        "does not bring back",
        "rename /draft to /note",
    ];
    check(test(save, load, "failed-sync").seeds(0..300), &wanted);
}

#[test]
fn a_garbled_sector_names_the_device_and_the_synced_write_in_it() {
    const RECORD_BYTES: usize = "version 0000".len();
    let append: Save = |env, text| {
        let Some(log) = if_there(env.fs().open(Path::new("/note"), OpenMode::ReadWrite))? else {
            draft(env, text)?.sync_data()?;
            return publish(env);
        };
        let end = log.size()?.next_multiple_of(RECORD_BYTES as u64);
        log.write_all_at(text.as_bytes(), end)?;
        log.sync_data()
    };
    let last_whole: Load = |env| {
        let log = load(env)?.unwrap_or_default();
        let records = log.match_indices("version ");
        let records = records.filter_map(|(start, _)| log.get(start..start + RECORD_BYTES));
        let whole = records.filter(|record| record[8..].bytes().all(|b| b.is_ascii_digit()));
        Ok(whole.last().map(String::from))
    };
    let test = test(append, last_whole, "power-cut").device(Device::Hostile);
    let wanted = ["synced, but in the sector", "the hostile device spoiled"];
    check(test.seeds(0..300), &wanted);
}
