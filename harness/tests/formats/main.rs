//! Every database in `corpus/formats` still opens, holds what it held, and takes more writes.
//!
//! A fixture is a story in three rounds. The first ends in a clean close, the second in a crash,
//! and the third is left for whoever opens it. What the database holds after each is saved with it.

mod check;
mod events;
mod kernel;
mod ledger;
mod make;
mod memory;
mod raft;
#[allow(dead_code)]
#[path = "../directory/scratch.rs"]
mod scratch;

use std::any::Any;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use stormkeel::{Builder, Db};

use scratch::{Scratch, read_tree};

/// The folder of `corpus/formats` that today's code writes. It rises with any change to stored bytes.
const FORMAT: &str = "1";

const SUBJECTS: &[Subject] = &[
    kernel::PLAIN,
    kernel::TIERS,
    #[cfg(feature = "zstd")]
    kernel::ZSTD,
    events::SUBJECT,
    ledger::SUBJECT,
    memory::SUBJECT,
    raft::SUBJECT,
];

/// Something that stores data, in the database `db` of a scratch folder.
///
/// Saved fixtures depend on what `write` and `read` do, so neither may change its meaning.
struct Subject {
    name: &'static str,
    /// Where the database is, and how it is set up.
    builder: fn(&Scratch) -> Builder,
    /// Round 0: makes a database with every kind of record, and closes it.
    create: fn(&Scratch),
    /// Round 1 or 2. It returns the store still open, and at rest.
    write: fn(&Db, u8) -> Box<dyn Any>,
    /// All that a user can see, read without writing. No clock or chance may show in it.
    read: fn(&Scratch) -> Value,
}

impl Subject {
    fn open(&self, scratch: &Scratch) -> Db {
        (self.builder)(scratch).create(false).open().unwrap()
    }

    fn write_and_close(&self, db: Db, round: u8) {
        drop((self.write)(&db, round));
        db.close().unwrap();
    }
}

/// The defaults, but with few zeros ahead of the log, and no upkeep by the clock.
fn builder(scratch: &Scratch) -> Builder {
    Db::builder(scratch.path("db"))
        .write_ahead_bytes(4096)
        .idle_after(std::time::Duration::from_secs(3600))
}

/// The JSON Lines that a command prints for this input.
#[track_caller]
fn lines(scratch: &Scratch, arguments: &str, input: &str) -> Value {
    let ending = scratch.pipe(input.as_bytes(), arguments);
    assert_eq!(ending.code, 0, "{arguments}: {}", ending.stderr);
    let values = serde_json::Deserializer::from_slice(&ending.stdout).into_iter::<Value>();
    values.map(Result::unwrap).collect()
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap();
    Vec::from_iter(entries.map(|entry| entry.unwrap().path()))
}

/// Copies the files as they were at one moment, also while a database's upkeep changes them.
fn copy_tree(from: &Path, to: &Path) {
    let at_rest = |_| {
        let files = read_tree(from).ok()?;
        (read_tree(from).ok()? == files).then_some(files)
    };
    let files = (0..10_000).find_map(at_rest);
    fs::create_dir_all(to).unwrap();
    for (path, bytes) in files.unwrap_or_else(|| panic!("cannot copy {}", from.display())) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        match bytes {
            Some(bytes) => fs::write(copy, bytes).unwrap(),
            None => fs::create_dir_all(copy).unwrap(),
        }
    }
}

/// The folder of each format.
fn formats() -> impl Iterator<Item = PathBuf> {
    entries(&corpus()).into_iter().filter(|path| path.is_dir())
}

fn corpus() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/formats")
}

#[test]
fn every_saved_database_opens_and_takes_writes() {
    for fixture in formats().flat_map(|format| entries(&format)) {
        let name = fixture.file_name().unwrap();
        match SUBJECTS.iter().find(|subject| subject.name == name) {
            Some(subject) => check::fixture(subject, &fixture),
            None if name == "kernel-zstd" => check::needs_zstd(&fixture),
            None => panic!("nothing reads {}", fixture.display()),
        }
    }
}

#[test]
fn the_saved_trace_of_each_workload_replays() {
    for format in formats() {
        for name in ["kernel", "memory", "events", "ledger"] {
            let scratch = Scratch::new();
            let trace = format.join(name).join("trace.json");
            fs::copy(trace, scratch.path("trace.json")).unwrap();
            scratch.ok("replay trace.json");
        }
    }
}

/// With `ADD_FIXTURES` set, it also saves those that the corpus lacks. It never replaces one.
#[test]
fn each_subject_has_a_fixture_of_todays_format() {
    for subject in SUBJECTS {
        let fresh = tempfile::tempdir().unwrap();
        make::fixture(subject, fresh.path());
        check::fixture(subject, fresh.path());

        let saved = corpus().join(FORMAT).join(subject.name);
        if !saved.exists() && std::env::var_os("ADD_FIXTURES").is_some() {
            copy_tree(fresh.path(), &saved);
        }
        let name = subject.name;
        assert!(saved.exists(), "{name} has none: see corpus/README.md");
    }
}
