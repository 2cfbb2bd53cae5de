//! Makes a fixture. Its expected contents come from a database that never crashes.

use std::fs;
use std::path::Path;

use stormkeel::{Db, Durability};

use crate::{Scratch, Subject, copy_tree, entries};

/// The key of the commit that the crash tears, in the default keyspace.
pub const TORN_KEY: &[u8] = b"torn";

const TORN_BYTE: u8 = 0xEE;
const SECTOR_BYTES: usize = 512;

pub fn fixture(subject: &Subject, folder: &Path) {
    let scratch = Scratch::new();
    let save_contents = |file: &str| save(subject, &scratch, &folder.join(file));

    (subject.create)(&scratch);
    copy_tree(&scratch.path(""), &folder.join("closed"));
    save_contents("closed.json");

    let db = subject.open(&scratch);
    let store = (subject.write)(&db, 1);
    crash(&db, &scratch, &folder.join("crashed"));
    drop(store);
    db.close().unwrap();
    save_contents("crashed.json");

    subject.write_and_close(subject.open(&scratch), 2);
    save_contents("continued.json");
}

/// Copies the files from under the open database, as a power cut would leave them: the last commit
/// is not synced, and has lost a sector in its middle. The database itself takes that commit back.
///
/// Where the log has a directory of its own, the cut falls into a flush: the log has moved on to the
/// spare, and the checkpoint does not say so yet.
fn crash(db: &Db, scratch: &Scratch, image: &Path) {
    let mut last_copied = "";
    if scratch.path("log").exists() {
        copy_tree(&scratch.path(""), image);
        db.checkpoint().unwrap();
        db.delete(TORN_KEY).unwrap();
        last_copied = "log";
    }

    let mut batch = db.batch();
    let value = [TORN_BYTE; 4 * SECTOR_BYTES];
    batch.put(&db.default_keyspace(), TORN_KEY, value);
    batch.set_durability(Durability::Buffered);
    batch.commit().unwrap();
    copy_tree(&scratch.path(last_copied), &image.join(last_copied));
    db.delete(TORN_KEY).unwrap();

    let files = entries(image).into_iter().flat_map(|one| entries(&one));
    for path in files {
        let mut bytes = fs::read(&path).unwrap();
        let mut sectors = bytes.chunks_mut(SECTOR_BYTES);
        if let Some(sector) = sectors.find(|sector| **sector == [TORN_BYTE; SECTOR_BYTES]) {
            sector.fill(0);
            return fs::write(path, bytes).unwrap();
        }
    }
    panic!("the unsynced commit is in no file");
}

/// One row a line.
fn save(subject: &Subject, scratch: &Scratch, path: &Path) {
    let contents = (subject.read)(scratch);
    let lists = contents.as_object().unwrap().iter().map(|(name, rows)| {
        let rows = Vec::from_iter(rows.as_array().unwrap().iter().map(ToString::to_string));
        format!("{name:?}: [\n{}\n]", rows.join(",\n"))
    });
    fs::write(path, format!("{{{}}}\n", Vec::from_iter(lists).join(",\n"))).unwrap();
}
