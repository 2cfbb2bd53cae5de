//! The way out of a full disk, taken from inside: a database at its default sizes fills the
//! filesystem, another file takes what is left, and the database must open, delete and write again.
//!
//! A broken invariant comes back as an error that holds a [`Violation`].

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::Serialize;
use stormkeel::{Db, Error, ReadMode};
use stormkeel_crashtest::{Invariant, Random, Violation};

use super::life::{PATIENCE, unprovoked};
use super::scratch::Scratch;
use super::sys;
use super::trial::take_free_space;

const VALUE_BYTES: usize = 4096;
/// So much that two values of one block hardly ever share a part of it.
const NOISE_BYTES: usize = 16 << 20;
const BATCH_KEYS: u64 = 64;
/// The keys from this one on are half of all.
const MIDDLE: [u8; 1] = [0x80];

/// What one round has measured.
#[derive(Clone, Copy, Serialize)]
pub struct WayOut {
    pub power_cut: bool,
    /// The free space before the database was made.
    pub disk_bytes: u64,
    /// The keys and values that it took before it refused more.
    pub stored_bytes: u64,
    /// Those that it took again, once half was deleted on a disk with nothing free.
    pub stored_again_bytes: u64,
    /// The free space that came back once all was deleted.
    pub freed_bytes: u64,
}

struct Round<'a> {
    scratch: &'a mut Scratch,
    folder: PathBuf,
    seed: u64,
    noise: Vec<u8>,
    read_mode: ReadMode,
    /// How many keys have been acknowledged.
    keys: u64,
}

pub fn take(scratch: &mut Scratch, seed: u64, power_cut: bool) -> Result<WayOut> {
    let (mut random, mut noise) = (Random::new(seed, "noise"), Vec::new());
    while noise.len() < NOISE_BYTES {
        noise.extend_from_slice(&random.number().to_le_bytes());
    }
    let mut round = Round {
        noise,
        folder: scratch.empty_folder()?,
        scratch,
        seed,
        // The cut does not end this process, and a mapping of a dead filesystem would.
        read_mode: match power_cut {
            true => ReadMode::Positional,
            false => ReadMode::Mapped,
        },
        keys: 0,
    };
    let disk_bytes = round.free_bytes()?;
    let db = round.open()?;
    let stored_bytes = round.fill(&db)?;
    round.leave_nothing_free()?;
    if power_cut {
        round.scratch.cut_power()?;
        drop(db);
        round.scratch.restore_power()?;
    } else {
        db.close().map_err(refused)?;
        drop(db);
    }
    round.leave_nothing_free()?;

    let db = round.open()?;
    round.check_keys(&db, |_| true)?;
    let keyspace = db.default_keyspace();
    keyspace.delete_range(MIDDLE..).map_err(refused)?;
    let taken = directory_bytes(&round.folder.join("db"))?;
    await_that("a third of the data's space to come back", || {
        let now = directory_bytes(&round.folder.join("db"))?;
        Ok(now + stored_bytes / 3 <= taken && db.health().is_ok())
    })?;
    let deleted = round.keys;
    let stored_again_bytes = round.fill(&db)?;
    if stored_again_bytes == 0 {
        let expected = "writes to work again once half of the data is gone";
        bail!(Violation::new(Invariant::Live, expected, "a refusal"));
    }
    round.check_keys(&db, |(number, key)| number >= deleted || *key < MIDDLE[..])?;

    round.leave_nothing_free()?;
    keyspace.clear().map_err(refused)?;
    await_that("the space of an emptied database to come back", || {
        Ok(round.free_bytes()? >= stored_bytes / 10 * 9 && db.health().is_ok())
    })?;
    let freed_bytes = round.free_bytes()?;
    db.put("after", "all").map_err(refused)?;
    db.close().map_err(refused)?;
    Ok(WayOut {
        power_cut,
        disk_bytes,
        stored_bytes,
        stored_again_bytes,
        freed_bytes,
    })
}

impl Round<'_> {
    fn open(&self) -> Result<Db> {
        let builder = Db::builder(self.folder.join("db")).read_mode(self.read_mode);
        let opened = builder.open();
        Ok(opened.map_err(|error| unprovoked(&error.to_string(), false))?)
    }

    fn free_bytes(&self) -> Result<u64> {
        Ok(sys::free_bytes(&self.scratch.open_root()?)?)
    }

    fn leave_nothing_free(&self) -> Result<()> {
        self.scratch.open_root()?;
        let mut options = File::options();
        let ballast = (options.append(true).create(true)).open(self.folder.join("ballast"))?;
        // Some blocks come free only once the journal is committed.
        for _ in 0..2 {
            take_free_space(&ballast)?;
            ballast.sync_all()?;
        }
        Ok(())
    }

    /// A key that lies anywhere, and a value that does not compress.
    fn entry(&self, number: u64) -> (Vec<u8>, &[u8]) {
        let mut random = Random::new(self.seed.wrapping_add(number), "entry");
        let key = [random.number(), number].map(u64::to_be_bytes).concat();
        let start = random.number() as usize % (NOISE_BYTES - VALUE_BYTES);
        (key, &self.noise[start..start + VALUE_BYTES])
    }

    /// Commits until the database refuses, and returns the bytes that it took.
    fn fill(&mut self, db: &Db) -> Result<u64> {
        let (keyspace, mut stored_bytes) = (db.default_keyspace(), 0);
        loop {
            let (mut batch, mut bytes) = (db.batch(), 0);
            for number in self.keys..self.keys + BATCH_KEYS {
                let (key, value) = self.entry(number);
                bytes += (key.len() + value.len()) as u64;
                batch.put(&keyspace, key, value);
            }
            match batch.commit() {
                Ok(_) => (self.keys, stored_bytes) = (self.keys + BATCH_KEYS, stored_bytes + bytes),
                Err(error @ Error::Io { .. })
                    if error.io_kind() == Some(ErrorKind::StorageFull) =>
                {
                    return Ok(stored_bytes);
                }
                Err(error) => bail!(refused(error)),
            }
        }
    }

    /// The database must hold the acknowledged keys that `stay`, by number and key, and no other.
    fn check_keys(&self, db: &Db, stay: impl Fn((u64, &[u8])) -> bool) -> Result<()> {
        let mut found = 0;
        for entry in db.default_keyspace().iter() {
            let (key, value) = entry.map_err(refused)?;
            let number = u64::from_be_bytes(*key.last_chunk().unwrap_or(&[0xFF; 8]));
            let is_right = self.entry(number) == (key.to_vec(), &value[..]);
            if !(is_right && number < self.keys && stay((number, &key))) {
                let expected = "only entries that were acknowledged and not deleted";
                let found = format!("the key {}", key.escape_ascii());
                bail!(Violation::new(Invariant::NoGhost, expected, found));
            }
            found += 1;
        }
        let all = (0..self.keys).filter(|&number| stay((number, &self.entry(number).0)));
        let expected = all.count();
        if found != expected {
            let (expected, found) = (format!("{expected} keys"), found.to_string());
            bail!(Violation::new(Invariant::Durable, expected, found));
        }
        Ok(())
    }
}

fn refused(error: Error) -> Violation {
    unprovoked(&error.to_string(), true)
}

/// Files that go while it counts are left out.
fn directory_bytes(directory: &Path) -> Result<u64> {
    let files = directory.read_dir()?.flatten();
    Ok((files.filter_map(|file| Some(file.metadata().ok()?.len()))).sum())
}

fn await_that(expected: &str, is_so: impl Fn() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !is_so()? {
        if began.elapsed() > PATIENCE {
            let found = format!("not within {} seconds", PATIENCE.as_secs());
            bail!(Violation::new(Invariant::Live, expected, found));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
