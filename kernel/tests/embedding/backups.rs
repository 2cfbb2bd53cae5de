//! A backup finds damage, and incremental ones share what is whole and nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use stormkeel::env::{Fs, OsFs};
use stormkeel::{BackupOptions, Backups, Bytes, Db, Error, ReadMode};

use crate::support::{Outcome, fill};

type Harm = fn(&Path);
const HARMS: [Harm; 3] = [cut_in_half, flip_a_bit, |path| {
    fs::remove_file(path).unwrap()
}];

fn cut_in_half(path: &Path) {
    let bytes = fs::read(path).unwrap();
    fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 4;
    fs::write(path, bytes).unwrap();
}

fn incremental() -> BackupOptions {
    BackupOptions::new().incremental(true)
}

fn builder(dir: &Path) -> stormkeel::Builder {
    let builder = Db::builder(dir).write_ahead_bytes(0);
    builder.read_mode(ReadMode::Positional)
}

/// A database with one segment, and commits in the log after it.
fn filled(dir: &Path) -> Db {
    let db = builder(dir).open().unwrap();
    fill(&db.default_keyspace(), 0..200, 100).unwrap();
    db.checkpoint().unwrap();
    fill(&db.default_keyspace(), 200..400, 100).unwrap();
    db.put("synced", "1").unwrap();
    db.put("vouches", "1").unwrap();
    db
}

fn files(dir: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    let mut paths = Vec::from_iter(paths.filter(|path| path.to_string_lossy().ends_with(ending)));
    paths.sort();
    paths
}

fn largest(dir: &Path, ending: &str) -> PathBuf {
    let size = |path: &PathBuf| fs::metadata(path).map_or(0, |found| found.len());
    files(dir, ending).into_iter().max_by_key(size).unwrap()
}

fn contents(db: &Db) -> Vec<(Bytes, Bytes)> {
    db.iter().map(Result::unwrap).collect()
}

fn restored(backups: &Backups, id: u64) -> Vec<(Bytes, Bytes)> {
    let dest = tempfile::tempdir().unwrap();
    backups.restore(id, dest.path()).unwrap();
    let db = Db::open(dest.path()).unwrap();
    assert_eq!(db.verify().unwrap().damage, []);
    contents(&db)
}

fn ids(backups: &Backups) -> Vec<u64> {
    Vec::from_iter(backups.list().unwrap().backups.iter().map(|info| info.id))
}

#[track_caller]
fn assert_blames<T: std::fmt::Debug>(ending: stormkeel::Result<T>, file: &Path) {
    let is_named = matches!(&ending, Err(Error::Corruption { path, .. }) if path == file);
    assert!(is_named, "{}: {ending:?}", file.display());
}

#[test]
fn a_damaged_segment_or_log_fails_each_kind_of_backup_and_leaves_none() -> Outcome {
    for (harm, ending) in HARMS
        .into_iter()
        .flat_map(|harm| [(harm, ".seg"), (harm, ".wal")])
    {
        let root = tempfile::tempdir()?;
        let [data, alone, many] = ["data", "alone", "many"].map(|name| root.path().join(name));
        let writer = builder(&data).open()?;
        fill(&writer.default_keyspace(), 0..10, 100)?;
        writer.checkpoint()?;
        fill(&writer.default_keyspace(), 10..400, 100)?;
        writer.put("synced", "1")?;
        writer.put("vouches", "1")?;
        let reader = builder(&data).read_only(true).open()?;
        let damaged = largest(&data, ending);
        harm(&damaged);
        for db in [&writer, &reader] {
            assert_blames(db.backup(&alone), &damaged);
            assert!(!alone.exists());
            assert_blames(db.backup_with(&many, incremental()), &damaged);
            assert_eq!(files(&many, ""), [many.join("BACKUPS")]);
        }
    }
    Ok(())
}

#[test]
fn without_verifying_a_linked_segment_is_not_read() -> Outcome {
    let root = tempfile::tempdir()?;
    let db = filled(&root.path().join("data"));
    flip_a_bit(&largest(db.path(), ".seg"));
    let options = BackupOptions::new().verify(false);
    let report = db.backup_with(root.path().join("quick"), options)?;
    assert_eq!(report.linked_files, 1);
    Ok(())
}

#[test]
fn a_segment_is_stored_once_and_goes_with_the_last_backup_that_needs_it() -> Outcome {
    let root = tempfile::tempdir()?;
    let (db, dir) = (filled(&root.path().join("data")), root.path().join("a/b"));
    let (backups, mut states) = (Backups::at(&dir), Vec::new());
    let mut back_up = || {
        states.push(contents(&db));
        let report = db.backup_with(&dir, incremental()).unwrap();
        assert_eq!(report.linked_files, 0);
        (report.id, report.reused_files, files(&dir, ".seg").len())
    };
    assert_eq!(back_up(), (Some(1), 0, 1));
    db.put("later", "1")?;
    db.checkpoint()?;
    assert_eq!(back_up(), (Some(2), 1, 2));
    db.delete("later")?;
    db.compact()?;
    assert_eq!(back_up(), (Some(3), 0, 3));
    drop(db);
    fs::remove_dir_all(root.path().join("data"))?;
    fs::write(dir.join("notes.txt"), "not the kernel's")?;

    for (id, state) in (1..).zip(&states) {
        assert!(restored(&backups, id) == *state);
    }
    let first = backups.list()?.backups.remove(0);
    assert!(0 < first.own_bytes && first.own_bytes < first.bytes);
    let pruned = backups.prune(2)?;
    assert_eq!(
        (pruned.removed, pruned.freed_bytes),
        (vec![1], first.own_bytes)
    );
    assert!(restored(&backups, 2) == states[1]);
    assert_eq!(backups.prune(1)?.kept, [3]);
    assert_eq!(files(&dir, ".seg").len(), 1);
    assert!(restored(&backups, 3) == states[2]);
    assert!(dir.join("notes.txt").exists());
    Ok(())
}

#[test]
fn segments_of_one_name_and_length_are_told_apart() -> Outcome {
    let root = tempfile::tempdir()?;
    let dir = root.path().join("backups");
    let backups = Backups::at(&dir);
    Db::open(root.path().join("first"))?.backup_with(&dir, incremental())?;
    let mut names = Vec::new();
    for value in ["a", "b"] {
        let path = root.path().join(value);
        backups.restore(1, &path)?;
        let db = Db::open(&path)?;
        db.put("key", value)?;
        db.checkpoint()?;
        names.push(largest(&path, ".seg").file_name().unwrap().to_owned());
        let report = db.backup_with(&dir, incremental().verify(false))?;
        assert_eq!(report.reused_files, 0);
        assert_eq!(restored(&backups, report.id.unwrap())[0].1, value);
    }
    assert_eq!(names[0], names[1]);
    assert_eq!(restored(&backups, 2)[0].1, "a");

    // A restored database has the very segments of its backup.
    backups.restore_newest(root.path().join("again"))?;
    let report = Db::open(root.path().join("again"))?.backup_with(&dir, incremental())?;
    assert_eq!(report.reused_files, 1);
    Ok(())
}

#[test]
fn damage_to_a_shared_file_is_reported_and_the_next_backup_mends_it() -> Outcome {
    for harm in HARMS {
        let root = tempfile::tempdir()?;
        let (db, dir) = (filled(&root.path().join("data")), root.path().join("many"));
        let backups = Backups::at(&dir);
        db.backup_with(&dir, incremental())?;
        db.backup_with(&dir, incremental())?;
        let shared = largest(&dir, ".seg");
        harm(&shared);

        let found = backups.verify_one(2)?.damage;
        let found = Vec::from_iter(found.into_iter().map(|one| (one.damage.path, one.backups)));
        assert_eq!(found, [(shared.clone(), vec![1, 2])]);
        assert_blames(backups.restore(1, root.path().join("no")), &shared);
        assert!(!root.path().join("no").exists());

        let report = db.backup_with(&dir, incremental())?;
        assert_eq!((report.reused_files, &report.mended[0].path), (0, &shared));
        assert_eq!(backups.verify()?.damage, []);
        assert!(restored(&backups, 1) == contents(&db));
    }
    Ok(())
}

#[test]
fn a_damaged_manifest_costs_its_own_backup_and_no_other() -> Outcome {
    let root = tempfile::tempdir()?;
    let (db, dir) = (filled(&root.path().join("data")), root.path().join("many"));
    let backups = Backups::at(&dir);
    db.backup_with(&dir, incremental())?;
    db.backup_with(&dir, incremental())?;
    let manifest = dir.join("backup-000002");
    flip_a_bit(&manifest);

    assert_eq!(backups.list()?.damage[0].backups, [2]);
    assert_eq!(backups.verify()?.damage[0].damage.path, manifest);
    assert_blames(backups.restore_newest(root.path().join("no")), &manifest);
    let pruned = backups.prune(1)?;
    assert_eq!((pruned.removed, pruned.freed_files), (vec![], 0));
    assert!(backups.remove(2)?.freed_files > 0);
    assert!(restored(&backups, 1) == contents(&db));
    assert_eq!(db.backup_with(&dir, incremental())?.id, Some(3));
    assert_eq!(ids(&backups), [1, 3]);
    Ok(())
}

#[test]
fn whoever_is_at_work_on_the_backups_keeps_all_others_out() -> Outcome {
    let root = tempfile::tempdir()?;
    let (db, dir) = (filled(&root.path().join("data")), root.path().join("many"));
    let backups = Backups::at(&dir);
    db.backup_with(&dir, incremental())?;
    let lock = OsFs::new().lock(&dir.join("BACKUPS"))?;
    for ending in [
        db.backup_with(&dir, incremental()).map(drop),
        backups.prune(1).map(drop),
        backups.remove(1).map(drop),
        backups.verify().map(drop),
        backups.restore(1, root.path().join("no")).map(drop),
    ] {
        assert!(matches!(ending, Err(Error::Locked { .. })), "{ending:?}");
    }
    assert_eq!(ids(&backups), [1]);
    drop(lock);
    backups.verify()?;
    Ok(())
}

#[test]
fn a_wrong_place_or_number_is_refused_and_changes_nothing() -> Outcome {
    let root = tempfile::tempdir()?;
    let [data, dir, absent] = ["data", "many", "absent"].map(|name| root.path().join(name));
    let (db, backups) = (filled(&data), Backups::at(&dir));
    db.backup_with(&dir, incremental())?;
    let before = files(&dir, "");
    for (ending, words) in [
        (db.backup_with(&data, incremental()).map(drop), "not empty"),
        (db.backup(&dir).map(drop), "not empty"),
        (Db::open(&dir).map(drop), "not a stormkeel database"),
        (Backups::at(&data).prune(1).map(drop), "not empty"),
        (Backups::at(&absent).list().map(drop), "no backups"),
        (Backups::at(&absent).verify().map(drop), "no backups"),
        (backups.restore(1, &data).map(drop), "not empty"),
        (backups.restore(9, &absent).map(drop), "holds backup 1"),
        (backups.remove(9).map(drop), "no backup 9"),
        (backups.prune(0).map(drop), "at least 1"),
    ] {
        let message = ending.unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    assert_eq!(files(&dir, ""), before);
    assert!(!absent.exists() && !data.join("BACKUPS").exists());
    Ok(())
}
