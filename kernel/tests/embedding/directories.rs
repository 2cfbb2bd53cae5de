//! The log and the cold tier in directories of their own.

use std::path::{Path, PathBuf};

use stormkeel::{Builder, Db};

use crate::support::{Outcome, count, file_sizes, fill, small};

fn check(setting: fn(Builder, PathBuf) -> Builder, ending: &str) -> Outcome {
    let root = tempfile::tempdir()?;
    let [main, own, moved, other] =
        ["main", "own", "moved", "other"].map(|name| root.path().join(name));
    let open = |main: &Path, own: &Path| setting(small(main), own.to_owned()).open();
    let db = open(&main, &own)?;
    fill(&db.default_keyspace(), 0..200, 1000)?;
    db.compact()?;
    db.close()?;
    assert!(!file_sizes(&own, ending).is_empty());
    assert!(file_sizes(&main, ending).is_empty());

    let shared = open(&other, &own).unwrap_err().to_string();
    assert!(shared.contains(own.to_str().unwrap()), "{shared}");

    std::fs::rename(&own, &moved)?;
    let missing = Db::open(&main).unwrap_err().to_string();
    assert!(missing.contains(own.to_str().unwrap()), "{missing}");

    assert_eq!(count(&open(&main, &moved)?), 200);
    assert_eq!(count(&Db::open(&main)?), 200);
    Ok(())
}

#[test]
fn a_log_directory_shared_missing_and_moved() -> Outcome {
    check(|builder, dir| builder.log_dir(dir), ".wal")
}

#[test]
fn a_cold_directory_shared_missing_and_moved() -> Outcome {
    check(|builder, dir| builder.cold_dir(dir), ".seg")
}
