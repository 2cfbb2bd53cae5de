//! What the scenarios share.

use std::path::Path;
use std::time::{Duration, Instant};

use stormkeel::{Builder, Db, Durability, Keyspace};

pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(25);

pub fn small(dir: impl AsRef<Path>) -> Builder {
    Db::builder(dir)
        .memtable_bytes(64 << 10)
        .write_ahead_bytes(0)
}

pub fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

/// One buffered commit for each key, with a value that does not compress.
pub fn fill(keyspace: &Keyspace, keys: std::ops::Range<u32>, value_bytes: usize) -> Outcome {
    let mut state = u64::from(keys.start);
    for number in keys {
        let noise = (0..value_bytes).map(|_| {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            (state >> 56) as u8
        });
        let mut batch = keyspace.db().batch();
        batch.put(keyspace, key(number), noise.collect::<Vec<u8>>());
        batch.set_durability(Durability::Buffered);
        batch.commit()?;
    }
    Ok(())
}

pub fn count(db: &Db) -> usize {
    db.iter().map(Result::unwrap).fold(0, |count, _| count + 1)
}

/// The sizes of the files whose names end so. One that vanishes meanwhile is left out.
pub fn file_sizes(dir: impl AsRef<Path>, ending: &str) -> Vec<u64> {
    let files = std::fs::read_dir(dir).unwrap().flatten();
    files
        .filter(|file| file.file_name().to_string_lossy().ends_with(ending))
        .filter_map(|file| Some(file.metadata().ok()?.len()))
        .collect()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `body` in a process that runs only the calling test, so that it may change that process.
#[cfg(target_os = "linux")]
pub fn in_own_process(body: fn() -> Outcome) -> Outcome {
    const MARKER: &str = "STORMKEEL_TEST_ALONE";
    if std::env::var_os(MARKER).is_some() {
        return body();
    }
    let output = std::process::Command::new(std::env::current_exe()?)
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(MARKER, "1")
        .output()?;
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("1 passed"), "{printed} {}", output.status);
    Ok(())
}
