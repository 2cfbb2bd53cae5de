//! Holds today's code to a fixture, always on a copy.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::{Scratch, Subject, copy_tree};

pub fn fixture(subject: &Subject, folder: &Path) {
    println!("checking {}", folder.display());
    let expect = |scratch: &Scratch, file: &str, moment: &str| {
        let expected = fs::read(folder.join(file)).unwrap();
        let expected = serde_json::from_slice(&expected).unwrap();
        let place = format!("{}: {moment}: {file}", subject.name);
        holds(&(subject.read)(scratch), &expected, &place);
    };

    for (round, state, next) in [(1, "closed", "crashed"), (2, "crashed", "continued")] {
        let (before, after) = (format!("{state}.json"), format!("{next}.json"));
        let is_torn = state == "crashed";
        let scratch = Scratch::new();
        copy_tree(&folder.join(state), &scratch.path(""));

        let untouched = scratch.contents();
        verify(subject, &scratch, is_torn);
        expect(&scratch, &before, "read-only");
        assert!(untouched == scratch.contents(), "reading changed a file");

        let db = subject.open(&scratch);
        assert_eq!(db.recovery_report().torn_tail.is_some(), is_torn);
        expect(&scratch, &before, "recovered");
        subject.write_and_close(db, round);
        expect(&scratch, &after, "written on");

        let db = subject.open(&scratch);
        db.compact().unwrap();
        db.close().unwrap();
        verify(subject, &scratch, false);
        expect(&scratch, &after, "compacted");
    }
}

/// A build without the codec says so, and does not call the database damaged.
pub fn needs_zstd(folder: &Path) {
    let scratch = Scratch::new();
    copy_tree(&folder.join("closed"), &scratch.path(""));
    scratch.refused("export db", &["zstd"]);
}

fn verify(subject: &Subject, scratch: &Scratch, is_torn: bool) {
    let report = (subject.builder)(scratch).verify().unwrap();
    assert!(report.damage.is_empty(), "{:?}", report.damage);
    assert_eq!(report.torn_tail.is_some(), is_torn);
}

/// Equality, except that an object may have gained members since.
fn holds(found: &Value, expected: &Value, place: &str) {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => {
            for (name, expected) in expected {
                let place = format!("{place}.{name}");
                let found = found.get(name);
                let found = found.unwrap_or_else(|| panic!("{place} is missing"));
                holds(found, expected, &place);
            }
        }
        (Value::Array(found), Value::Array(expected)) => {
            for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
                holds(found, expected, &format!("{place}[{index}]"));
            }
            assert_eq!(found.len(), expected.len(), "{place}: the length");
        }
        _ => assert_eq!(found, expected, "{place}"),
    }
}
