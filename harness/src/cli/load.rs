//! The last pass of an import, which writes the rows, and takes them back on Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use stormkeel::{Batch, Db, Durability, Keyspace, Snapshot};

use super::entries::{Entries, Pass};
use super::note;

const BATCH_BYTES: usize = 4 << 20;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Writes the rows in file order. They are durable when it returns.
pub fn load(entries: &mut Entries, db: &Db, expected_rows: u64) -> Result<()> {
    ctrlc::set_handler(|| {
        if INTERRUPTED.swap(true, Ordering::Relaxed) {
            note("error: interrupted twice, so the database may hold the start of the file");
            std::process::exit(2);
        }
    })?;
    let before = db.snapshot();
    let mut writer = Writer::new(db);
    let passed = entries.for_each(Pass::Store, |entry, _| {
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        writer.select(&entry.keyspace)?;
        writer.write(&entry.key, Some(&entry.value))
    });

    let committed = writer.committed;
    if passed.is_err() && INTERRUPTED.load(Ordering::Relaxed) {
        note("interrupted; taking back the rows stored so far");
        undo(entries, db, &before, committed).context("could not take the rows back")?;
        bail!("the import was interrupted, and none of its rows is stored");
    }
    drop(before);

    let finished = passed.and_then(|rows| {
        ensure!(
            rows == expected_rows,
            "{} changed while it was read",
            entries.name
        );
        writer.finish()
    });
    finished.with_context(|| {
        format!(
            "the import broke off after {} of {expected_rows} rows, so the database may hold the start of the file",
            writer.committed
        )
    })
}

/// Gives the keys of the first `rows` rows what they had `before`.
fn undo(entries: &mut Entries, db: &Db, before: &Snapshot, mut rows: usize) -> Result<()> {
    let mut writer = Writer::new(db);
    entries.for_each(Pass::Check, |entry, _| {
        if rows == 0 {
            return Ok(());
        }
        rows -= 1;
        writer.select(&entry.keyspace)?;
        let value = before.get(&writer.keyspace, &entry.key)?;
        writer.write(&entry.key, value.as_deref())
    })?;
    writer.finish()
}

/// Gathers writes into batches, and syncs only at the end.
struct Writer<'a> {
    db: &'a Db,
    keyspace: Keyspace,
    batch: Batch,
    committed: usize,
}

impl<'a> Writer<'a> {
    fn new(db: &'a Db) -> Writer<'a> {
        Writer {
            db,
            keyspace: db.default_keyspace(),
            batch: db.batch(),
            committed: 0,
        }
    }

    fn select(&mut self, keyspace: &str) -> Result<()> {
        if self.keyspace.name() != keyspace {
            self.keyspace = self.db.keyspace(keyspace)?;
        }
        Ok(())
    }

    /// No value is a delete.
    fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        match value {
            Some(value) => self.batch.put(&self.keyspace, key, value),
            None => self.batch.delete(&self.keyspace, key),
        }
        if self.batch.size_bytes() >= BATCH_BYTES {
            self.commit()?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let mut batch = std::mem::replace(&mut self.batch, self.db.batch());
        let writes = batch.len();
        batch.set_durability(Durability::Buffered);
        batch.commit()?;
        self.committed += writes;
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.commit()?;
        self.db.sync()?;
        Ok(self.db.checkpoint()?)
    }
}
