//! The real and the in-memory filesystem, held to the promises of `Fs`.

#![allow(clippy::disallowed_methods, reason = "the other process is a real one")]

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use stormkeel::env::conformance::{Report, Suite};
use stormkeel::env::{Env, FileLock, Fs, OsFs};

const LOCK_PATH: &str = "STORMKEEL_TEST_LOCK";

struct OtherProcess(Child);

impl FileLock for OtherProcess {}

impl Drop for OtherProcess {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs this program again, as far as the part of the test below that takes a lock.
fn lock_elsewhere(path: &Path) -> io::Result<OtherProcess> {
    let child = Command::new(std::env::current_exe()?)
        .args(["--exact", "a_refusal_names_the_process", "--nocapture"])
        .env(LOCK_PATH, path)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut other = OtherProcess(child);
    let mut answer = String::new();
    BufReader::new(other.0.stderr.as_mut().unwrap()).read_line(&mut answer)?;
    match answer.trim_end().split_once(": ") {
        Some(("Locked", _)) => Ok(other),
        Some(("WouldBlock", holder)) => Err(io::Error::new(ErrorKind::WouldBlock, holder)),
        _ => Err(io::Error::other(answer)),
    }
}

fn hold_until_killed(path: &Path) {
    match OsFs::new().lock(path) {
        Ok(_held) => {
            eprintln!("Locked: {}", path.display());
            io::stdin().read_line(&mut String::new()).unwrap();
        }
        Err(error) => eprintln!("{:?}: {error}", error.kind()),
    }
}

#[test]
fn a_refusal_names_the_process() {
    if let Some(path) = std::env::var_os(LOCK_PATH) {
        return hold_until_killed(path.as_ref());
    }
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("lock");
    let holder = lock_elsewhere(&path).unwrap();
    let refusal = OsFs::new().lock(&path).err().unwrap();
    // Windows lets nobody else read a locked file.
    let expected = match cfg!(windows) {
        true => "another process".to_owned(),
        false => format!("process {}", holder.0.id()),
    };
    assert_eq!(refusal.to_string(), expected);
}

fn assert_skips_only(report: &Report, hooks: &[&str]) {
    assert!(report.is_ok(), "{report}");
    for (_, reason) in report.skipped() {
        assert!(hooks.iter().any(|hook| reason.ends_with(hook)), "{report}");
    }
}

#[test]
fn the_real_filesystem_conforms() {
    let directory = tempfile::tempdir().unwrap();
    let report = Suite::new(Env::os(), directory.path().join("suite"))
        .other_process(|path| Ok(Box::new(lock_elsewhere(path)?)))
        .run();
    assert_skips_only(&report, &["power_cut"]);
    assert!(OsFs::new().list_dir(directory.path()).unwrap().is_empty());
}

#[test]
fn the_filesystem_in_memory_conforms() {
    let report = Suite::new(Env::memory(), "suite").run();
    assert_skips_only(&report, &["power_cut", "other_process"]);
}

#[test]
fn a_directory_that_exists_is_refused_and_left_alone() {
    let env = Env::memory();
    for path in ["/data", "/data/kept"] {
        env.fs().create_dir(path.as_ref()).unwrap();
    }
    let report = Suite::new(env.clone(), "/data").run().to_string();
    assert!(report.starts_with("0 passed, 1 failed"), "{report}");
    assert!(
        report.contains(r#""/data" failed with AlreadyExists"#),
        "{report}"
    );
    assert_eq!(env.fs().list_dir("/data".as_ref()).unwrap(), ["kept"]);
}
