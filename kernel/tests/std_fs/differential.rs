//! Makes the same calls through `std::fs` and `env::fs`, each in a directory of its own, and
//! compares the results, the error kinds and what is left on disk.

use std::fmt::Debug;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use stormkeel::env::{Env, fs};
use tempfile::TempDir;

/// One of each kind of path in a [`fixture`].
const PATHS: [&str; 11] = [
    "file",
    "binary",
    "empty",
    "tree",
    "tree/",
    "tree/inner/leaf",
    "link",
    "missing",
    "missing/below",
    "missing/far/below",
    "file/below",
];

fn fixture() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let at = |path| root.path().join(path);
    for directory in ["empty", "tree/inner", "outside"] {
        std::fs::create_dir_all(at(directory)).unwrap();
    }
    for file in ["file", "tree/inner/leaf", "outside/kept"] {
        std::fs::write(at(file), format!("the text of {file}")).unwrap();
    }
    std::fs::write(at("binary"), [0xFF; 20_000]).unwrap();
    symlink("outside", at("link")).unwrap();
    symlink("../../outside", at("tree/inner/link")).unwrap();
    root
}

/// Every name below `root`, with its bytes if it is a file.
fn contents(root: &Path) -> Vec<String> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(root).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        found.push(format!("{name:?} {:?}", std::fs::read(entry.path()).ok()));
        if entry.file_type().unwrap().is_dir() {
            let below = contents(&entry.path());
            found.extend(below.iter().map(|line| format!("{name:?}/{line}")));
        }
    }
    found.sort();
    found
}

fn shown(result: io::Result<impl Debug>) -> String {
    format!("{:?}", result.map_err(|error| error.kind()))
}

fn check(case: &str, theirs: impl Fn(&Path) -> String, ours: impl Fn(&Env, &Path) -> String) {
    let (our_root, their_root) = (fixture(), fixture());
    let (our_root, their_root) = (our_root.path(), their_root.path());
    assert_eq!(ours(&Env::os(), our_root), theirs(their_root), "{case}");
    assert_eq!(contents(our_root), contents(their_root), "{case}");
}

/// Uses every method of a file of either type, and tells what each returned.
macro_rules! exercise {
    ($file:expr) => {{
        let mut file = $file;
        let mut told = vec![shown(file.metadata().map(|it| (it.is_file(), it.is_dir())))];
        let mut bytes = [0; 4];
        told.push(shown(file.read(&mut bytes).map(|count| (count, bytes))));
        told.push(shown(file.write(b"")));
        told.push(shown(file.stream_position()));
        told.push(shown(file.write(b"first")));
        told.push(shown(
            file.flush().and(file.sync_data()).and(file.sync_all()),
        ));
        told.push(shown(file.set_len(12)));
        told.push(shown(file.set_len(u64::MAX)));
        // Each filesystem has its own idea of offsets in a directory.
        if file.metadata().unwrap().is_file() {
            let mut twin = file.try_clone().unwrap();
            for to in [
                SeekFrom::Current(0),
                SeekFrom::Start(2),
                SeekFrom::Current(-100),
                SeekFrom::End(-3),
                SeekFrom::End(5),
                SeekFrom::End(i64::MIN),
                SeekFrom::Start(u64::MAX),
            ] {
                told.push(shown(file.seek(to)));
                told.push(shown(twin.read(&mut bytes).map(|count| (count, bytes))));
                told.push(shown((&file).write(b"more")));
                told.push(shown(twin.stream_position()));
            }
            told.push(shown(file.write_at(b"at", 1)));
            told.push(shown(
                file.read_at(&mut bytes, 0).map(|count| (count, bytes)),
            ));
            told.push(shown(file.stream_position()));
            told.push(shown(file.metadata().map(|it| it.len())));
        }
        told
    }};
}

#[test]
fn every_combination_of_open_options() {
    macro_rules! options {
        ($file:ty, $bits:expr) => {
            <$file>::options()
                .read($bits & 1 != 0)
                .write($bits & 2 != 0)
                .append($bits & 4 != 0)
                .truncate($bits & 8 != 0)
                .create($bits & 16 != 0)
                .create_new($bits & 32 != 0)
        };
    }
    for bits in 0..64 {
        for path in ["file", "tree", "missing", "missing/below", "file/below"] {
            check(
                &format!("{path}, {:?}", options!(fs::File, bits)),
                |root| {
                    let file = options!(std::fs::File, bits).open(root.join(path));
                    shown(file.map(|file| exercise!(file)))
                },
                |env, root| {
                    let file = options!(fs::File, bits).open(env, root.join(path));
                    shown(file.map(|file| exercise!(file)))
                },
            );
        }
    }
}

/// Compares a call of both modules on each path, after mapping what it returns through `$view`.
macro_rules! check_paths {
    ($($call:ident)::+ ($($argument:expr)?), |$value:ident| $view:expr) => {
        for path in PATHS {
            check(
                &format!("{} {path}", stringify!($($call)::+)),
                |root| {
                    let result = std::fs::$($call)::+(root.join(path) $(, $argument)?);
                    shown(result.map(|$value| $view))
                },
                |env, root| {
                    let result = fs::$($call)::+(env, root.join(path) $(, $argument)?);
                    shown(result.map(|$value| $view))
                },
            );
        }
    };
}

#[test]
fn calls_on_one_path() {
    check_paths!(File::open(), |file| exercise!(file));
    check_paths!(File::create(), |file| exercise!(file));
    check_paths!(File::create_new(), |file| exercise!(file));
    check_paths!(read(), |bytes| bytes);
    check_paths!(read_to_string(), |text| text);
    check_paths!(write("short"), |done| done);
    check_paths!(exists(), |found| found);
    check_paths!(metadata(), |it| (
        it.is_dir(),
        it.is_file().then_some(it.len())
    ));
    check_paths!(create_dir(), |done| done);
    check_paths!(create_dir_all(), |done| done);
    check_paths!(remove_file(), |done| done);
    check_paths!(remove_dir(), |done| done);
    check_paths!(remove_dir_all(), |done| done);
    check_paths!(read_dir(), |entries| {
        let described = entries.map(Result::unwrap).map(|entry| {
            assert!(entry.path().exists() && entry.path().ends_with(entry.file_name()));
            (entry.file_name(), entry.file_type().unwrap().is_dir())
        });
        described.collect::<std::collections::BTreeSet<_>>()
    });
}

#[test]
fn calls_on_two_paths() {
    macro_rules! check_pairs {
        ($($call:ident),*) => {$(
            for (from, to) in PATHS.iter().flat_map(|from| PATHS.map(|to| (from, to))) {
                check(
                    &format!("{} {from} {to}", stringify!($call)),
                    |root| shown(std::fs::$call(root.join(from), root.join(to))),
                    |env, root| shown(fs::$call(env, root.join(from), root.join(to))),
                );
            }
        )*};
    }
    check_pairs!(copy, rename, hard_link);
}
