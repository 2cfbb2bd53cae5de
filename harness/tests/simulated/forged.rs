//! The kinds of input that fuzzing turns up: files whose checksums are right, and whose contents no writer makes.

#[path = "../../fuzz/src/mend.rs"]
#[allow(dead_code, reason = "the fuzzers use the rest")]
mod mend;

use std::path::PathBuf;

use stormkeel::env::{Fs, OpenMode};
use stormkeel::{Db, Error, Result};
use stormkeel_sim::Disk;

use crate::history::files;
use crate::{builder, run};

fn with_db<T: 'static>(disk: &Disk, work: fn(&Db) -> Result<T>) -> Result<T> {
    run(disk, 0, move |env| work(&builder(env, "/db").open()?))
}

fn holds(bytes: &[u8], text: &[u8]) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text)
}

/// Edits the file that ends in `suffix` and holds `text`. `edit` is told where the text starts.
fn forge(disk: &Disk, suffix: &str, text: &[u8], edit: fn(&mut [u8], usize)) -> PathBuf {
    for (path, _) in files(disk, suffix) {
        let mut bytes = disk.read(&path).unwrap();
        if let Some(at) = holds(&bytes, text) {
            edit(&mut bytes, at);
            match suffix {
                ".wal" => mend::log(&mut bytes),
                _ => drop(mend::segment(&mut bytes)),
            }
            let file = disk.driver_mount().open(&path, OpenMode::ReadWrite);
            file.unwrap().write_all_at(&bytes, 0).unwrap();
            return path;
        }
    }
    panic!("no {suffix} file holds {text:?}");
}

/// Repairs the database, which must then verify and take a commit.
fn repair(disk: &Disk) {
    run(disk, 0, |env| builder(env, "/db").repair()).unwrap();
    let damage = with_db(disk, |db| Ok(db.verify()?.damage)).unwrap();
    assert!(damage.is_empty(), "{damage:?}");
    with_db(disk, |db| db.put("after", "repair")).unwrap();
}

fn lose_checkpoint(disk: &Disk) {
    let fs = disk.driver_mount();
    fs.remove_file("/db/CHECKPOINT".as_ref()).unwrap();
}

#[test]
fn a_record_that_vouches_for_the_last_offset_of_all() {
    let disk = Disk::default();
    with_db(&disk, |db| db.put("key", "value")).unwrap();
    forge(&disk, ".wal", b"value", |log, _| log[4104..4112].fill(0xff));
    lose_checkpoint(&disk);
    repair(&disk);
}

/// A sorted level whose first segment ends in a key that belongs after the last.
fn level_with_a_stray_key() -> (Disk, PathBuf) {
    let disk = Disk::default();
    let fill = |db: &Db| {
        for key in ["a-first", "b-stray", "m-third", "n-fourth", "y-last"] {
            db.put(key, [b'.'; 2500])?;
        }
        db.put("c-small", "")?;
        db.compact()
    };
    with_db(&disk, fill).unwrap();
    let path = forge(&disk, ".seg", b"b-stray", |bytes, at| bytes[at] = b'z');
    (disk, path)
}

#[test]
fn repair_keeps_no_key_that_lies_outside_its_segment() {
    let (disk, _) = level_with_a_stray_key();
    repair(&disk);
    assert!(with_db(&disk, |db| db.get("a-first")).unwrap().is_some());
}

#[test]
fn a_compaction_names_the_segment_with_a_key_outside_it() {
    let (disk, forged) = level_with_a_stray_key();
    let compact = |db: &Db| {
        db.put("a-first", "again")?;
        db.compact()
    };
    let error = with_db(&disk, compact).unwrap_err();
    let name = forged.display().to_string();
    assert!(error.to_string().contains(&name), "{error}");
    repair(&disk);
}

#[test]
fn a_description_with_a_size_that_cannot_be_added_to() {
    let disk = Disk::default();
    let fill = |db: &Db| db.put("key", "value").and_then(|()| db.checkpoint());
    with_db(&disk, fill).unwrap();
    let (segment, length) = files(&disk, ".seg").remove(0);
    let description = mend::segment(&mut disk.read(segment).unwrap()).unwrap();
    let mut forged = description.clone();
    let at = holds(&forged, &length.to_le_bytes()).unwrap();
    forged[at..at + 8].fill(0xff);

    let mut bytes = disk.read("/db/CHECKPOINT").unwrap();
    mend::description(&mut bytes, &description, &forged);
    let fs = disk.driver_mount();
    let file = fs.open("/db/CHECKPOINT".as_ref(), OpenMode::ReadWrite);
    file.unwrap().write_all_at(&bytes, 0).unwrap();
    let opened = with_db(&disk, |_| Ok(()));
    assert!(matches!(opened, Err(Error::Corruption { .. })));
    repair(&disk);
}

#[test]
fn a_key_with_a_small_keyspace_in_the_long_form() {
    let disk = Disk::default();
    with_db(&disk, |db| db.put("long form", "value")).unwrap();
    forge(&disk, ".wal", b"long form", |log, at| {
        log[at - 1..at + 4].copy_from_slice(&[255, 0, 0, 0, 1]);
    });
    lose_checkpoint(&disk);
    repair(&disk);
}
