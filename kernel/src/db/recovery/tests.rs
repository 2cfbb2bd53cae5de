//! Opens of a directory that its last writer never closed.

use std::path::{Path, PathBuf};

use super::{open_read_only, open_writable};
use crate::db::keys::Prefix;
use crate::db::options::Options;
use crate::db::read::Reader;
use crate::db::testing::{DIR, Rig};
use crate::db::version::VersionSet;
use crate::env::{Env, fs};
use crate::error::Error;
use crate::ids::Seq;

/// Leaves one flushed commit and three in the log. Returns the log's path.
fn abandon(env: &Env) -> PathBuf {
    let rig = Rig::open(env, Options::default());
    rig.put("flushed", "value");
    rig.flush();
    for value in ["first", "second", "third"] {
        rig.put("logged", value);
    }
    let last = rig.versions.current().logs().last().unwrap().id;
    rig.context.layout().log(last)
}

/// Flips a bit of `text` in the file, and returns what the file then holds.
fn spoil(env: &Env, path: &Path, text: &str) -> Vec<u8> {
    let mut bytes = fs::read(env, path).unwrap();
    let at = (bytes.windows(text.len())).position(|window| window == text.as_bytes());
    bytes[at.unwrap()] ^= 1;
    fs::write(env, path, &bytes).unwrap();
    bytes
}

#[test]
fn only_the_commits_that_are_in_no_segment_are_replayed() {
    let env = Env::memory();
    abandon(&env);
    let rig = Rig::open(&env, Options::default());
    assert_eq!(rig.report.replayed_commits, 3);
    assert_eq!(rig.versions.current().visible(), Seq(4));
    assert_eq!(rig.get("flushed").as_deref(), Some("value"));
    assert_eq!(rig.get("logged").as_deref(), Some("third"));
}

#[test]
fn a_bad_last_commit_is_reported_as_torn_and_its_file_is_left_alone() {
    let env = Env::memory();
    let log = abandon(&env);
    let spoiled = spoil(&env, &log, "third");
    let rig = Rig::open(&env, Options::default());
    assert_eq!(rig.report.torn_tail.as_ref().unwrap().path, log);
    assert_eq!(rig.get("logged").as_deref(), Some("second"));
    assert_eq!(fs::read(&env, &log).unwrap(), spoiled);
}

#[test]
fn a_bad_commit_that_a_later_one_vouches_for_is_damage() {
    let env = Env::memory();
    let log = abandon(&env);
    spoil(&env, &log, "second");
    let refused = open_writable(env, DIR.into(), Options::default()).err();
    assert!(matches!(refused, Some(Error::Corruption { path, .. }) if path == log));
}

#[test]
fn a_follower_sees_later_commits_once_it_refreshes() {
    let env = Env::memory();
    let writer = Rig::open(&env, Options::default());
    writer.put("key", "old");
    let options = Options {
        read_only: true,
        ..Options::default()
    };
    let (opened, follower) = open_read_only(env, DIR.into(), options).unwrap();
    let context = opened.context;
    let versions = VersionSet::new(&context, opened.version, &context.health.signal("work"));
    let reader = Reader::new(&context, &versions);
    let get = || reader.get(Prefix::DEFAULT, b"key").unwrap().unwrap();

    writer.put("key", "new");
    writer.flush();
    assert_eq!(*get(), *b"old");
    follower.refresh(&versions).unwrap();
    assert_eq!(*get(), *b"new");
}
