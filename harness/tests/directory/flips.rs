//! Flips single bits in the files that a killed writer left on a real disk, at default settings.
//!
//! The test runs its own executable again as the writer. Each flip must leave every key right, or
//! give an error that names the file.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use stormkeel::{Db, Error};
use stormkeel_sim::Random;

const TEST: &str = "flips::a_flipped_bit_gives_right_data_or_an_error_that_names_the_file";
const WRITER_VARIABLE: &str = "STORMKEEL_TEST_WRITER";
const FLIPS_OF_EACH_KIND: usize = 1000;
const COMMITS: u64 = 300;
const KEYS: u64 = 170;

/// No value is a delete.
fn write(commit: u64) -> (String, Option<String>) {
    let value = format!("{commit} ").repeat(1 + commit as usize % 40);
    let key = format!("key {:03}", commit * 7 % KEYS);
    (key, (!commit.is_multiple_of(11)).then_some(value))
}

/// Leaves a third of the commits in each of two segments and in the log, and waits to be killed.
fn be_the_writer(path: &Path) {
    let db = Db::open(path).unwrap();
    for commit in 1..=COMMITS {
        match write(commit) {
            (key, Some(value)) => db.put(key, value).unwrap(),
            (key, None) => db.delete(key).unwrap(),
        }
        if commit % (COMMITS / 3) == 0 && commit < COMMITS {
            db.checkpoint().unwrap();
        }
    }
    let end = db.feed_offsets().end;
    let reader = Db::builder(path).read_only(true).open().unwrap();
    while reader.feed_offsets().end < end {
        std::thread::sleep(Duration::from_millis(2));
        reader.refresh().unwrap();
    }
    println!("\nvouched");
    let _ = std::io::stdin().read(&mut [0]);
}

fn run_and_kill(path: &Path) {
    let mut writer = Command::new(std::env::current_exe().unwrap())
        .args([TEST, "--exact", "--nocapture"])
        .env(WRITER_VARIABLE, path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "vouched"));
    writer.kill().unwrap();
    writer.wait().unwrap();
}

/// Reads each key by itself and all of them in a scan, and panics on a wrong answer.
fn read_all(path: &Path, expected: &BTreeMap<String, Option<String>>) -> Result<(), Error> {
    let db = Db::builder(path).read_only(true).open()?;
    let mut outcome = Ok(());
    for (key, value) in expected {
        match db.get(key) {
            Ok(found) => assert_eq!(found.as_deref(), value.as_deref().map(str::as_bytes)),
            Err(error) => outcome = Err(error),
        }
    }
    let mut present = expected.iter().filter(|(_, value)| value.is_some());
    for entry in db.iter() {
        let ((key, value), (right_key, right_value)) = (entry?, present.next().unwrap());
        assert_eq!(&*key, right_key.as_bytes());
        assert_eq!(Some(&*value), right_value.as_deref().map(str::as_bytes));
    }
    assert_eq!(present.next(), None);
    outcome
}

/// Each byte of the files whose names end in `suffix`, less the zeros around a log's records.
fn places(dir: &Path, suffix: &str) -> Vec<(PathBuf, u64)> {
    let mut places = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if !path.to_string_lossy().ends_with(suffix) {
            continue;
        }
        let bytes = fs::read(&path).unwrap();
        let is_used = |&at: &usize| {
            let around = &bytes[at.saturating_sub(8)..bytes.len().min(at + 8)];
            suffix != ".wal" || around.iter().any(|&byte| byte != 0)
        };
        places.extend(
            (0..bytes.len())
                .filter(is_used)
                .map(|at| (path.clone(), at as u64)),
        );
    }
    places.sort();
    places
}

fn flip(path: &Path, offset: u64, bit: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ (1 << bit)], offset).unwrap();
}

#[test]
fn a_flipped_bit_gives_right_data_or_an_error_that_names_the_file() {
    if let Some(path) = std::env::var_os(WRITER_VARIABLE) {
        return be_the_writer(Path::new(&path));
    }
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("db");
    run_and_kill(&dir);
    let expected = (1..=COMMITS).map(write).collect();
    read_all(&dir, &expected).unwrap();

    let mut random = Random::new(1, "flips");
    for suffix in [".wal", ".seg", "CHECKPOINT"] {
        let places = places(&dir, suffix);
        let mut errors = 0;
        for _ in 0..FLIPS_OF_EACH_KIND {
            let (file, offset) = &places[random.below(places.len() as u64) as usize];
            let bit = random.below(8);
            flip(file, *offset, bit);
            let damage = Db::builder(&dir).verify().unwrap().damage;
            assert!(damage.iter().all(|found| found.path == *file));
            match read_all(&dir, &expected) {
                Ok(()) => assert!(suffix == ".wal" || !damage.is_empty()),
                Err(Error::Corruption { path, .. }) if path == *file => {
                    assert!(!damage.is_empty());
                    errors += 1;
                }
                Err(error) => panic!("{} at {offset}: {error}", file.display()),
            }
            flip(file, *offset, bit);
        }
        println!(
            "{suffix}: {errors} errors, {} right",
            FLIPS_OF_EACH_KIND - errors
        );
        assert!(errors > 0);
    }
}
