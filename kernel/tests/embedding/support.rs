//! What the scenarios share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use stormkeel::env::{Env, Observer};
use stormkeel::{Builder, Db, Durability, Keyspace, Ticket};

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

/// Starts a durable commit of one key.
pub fn submit(db: &Db, number: u32) -> Ticket {
    let mut batch = db.batch();
    batch.put(&db.default_keyspace(), key(number), "value");
    batch.submit()
}

/// An observer that calls a function with each mark.
pub struct OnMark<F>(pub F);

impl<F: Fn(&str) + Send + Sync> Observer for OnMark<F> {
    fn mark(&self, name: &'static str) {
        (self.0)(name);
    }
}

/// Stops the leader inside a commit, so that the commits submitted meanwhile form one group.
#[derive(Default)]
pub struct Brake {
    is_on: AtomicBool,
    is_holding: AtomicBool,
}

impl Brake {
    /// An environment in memory, whose marks go to `observe` as well.
    pub fn env(self: &Arc<Self>, observe: impl Fn(&str) + Send + Sync + 'static) -> Env {
        let brake = self.clone();
        Env::memory().with_observer(Arc::new(OnMark(move |name: &str| {
            if name == "commit.keyspace_was_dropped" {
                brake.is_holding.store(true, SeqCst);
                eventually("the brake is off", || !brake.is_on.load(SeqCst));
                brake.is_holding.store(false, SeqCst);
            }
            observe(name);
        })))
    }

    /// Returns once the log task is stopped.
    pub fn apply(&self, db: &Db) {
        let doomed = db.keyspace("doomed").unwrap();
        db.drop_keyspace("doomed").unwrap();
        self.is_on.store(true, SeqCst);
        let mut batch = db.batch();
        batch.put(&doomed, "key", "refused");
        drop(batch.submit());
        eventually("the leader stops", || self.is_holding.load(SeqCst));
    }

    pub fn release(&self) {
        self.is_on.store(false, SeqCst);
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
