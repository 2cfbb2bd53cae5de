//! Spreads a large write over several batches. Readers see none of it until the last batch adds the
//! record that refers to the values.
//!
//! The first batch writes a marker and the last deletes it. So a marker that is found at open
//! belongs to work that a crash cut short, and a background task removes its values.

use stormkeel::{Batch, Durability, Keyspace, Receipt};

use super::Writer;
use crate::events::error::Result;
use crate::events::layout::Run;
use crate::events::zone::BuiltZone;

/// A batch is committed once it holds about as much as a few zones of small events.
const BATCH_BYTES_PER_ZONE_ROW: usize = 128;

pub struct Stage {
    pub run: Run,
    pub keyspace: Keyspace,
    /// What has not been committed. Whatever makes the values visible is added to it last.
    pub batch: Batch,
    batch_bytes: usize,
    /// Whether no committed record refers to the run yet.
    is_new: bool,
    is_marked: bool,
}

impl Stage {
    /// For a new run, or for more values of one that is in use.
    pub fn new(writer: &Writer, run: Option<Run>) -> Result<Stage> {
        Ok(Stage {
            keyspace: writer.shared.keyspace_to_write()?,
            batch: writer.shared.db.batch(),
            batch_bytes: writer.shared.settings.zone_rows * BATCH_BYTES_PER_ZONE_ROW,
            is_new: run.is_none(),
            is_marked: false,
            run: run.unwrap_or_else(|| writer.new_run()),
        })
    }

    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.batch.put(&self.keyspace, key, value);
    }

    pub fn put_parts(&mut self, zone: &BuiltZone) {
        assert_eq!(
            zone.head.run, self.run,
            "a zone is stored under the run that it names"
        );
        for (column, index, record) in &zone.parts {
            self.put(self.run.part(zone.head.number, *column, *index), record);
        }
    }

    /// Commits the values so far, if they are many.
    pub fn spill(&mut self) -> Result<()> {
        if self.batch.size_bytes() < self.batch_bytes {
            return Ok(());
        }
        if self.is_new && !self.is_marked {
            self.put(self.run.marker(), []);
            self.is_marked = true;
        }
        self.commit_batch(Durability::Buffered)?;
        self.keyspace.db().env().mark("events.staged");
        Ok(())
    }

    pub fn commit(mut self, durability: Durability) -> Result<Receipt> {
        if self.is_marked {
            self.batch.delete(&self.keyspace, self.run.marker());
        }
        let receipt = self.commit_batch(durability)?;
        self.is_marked = false;
        Ok(receipt)
    }

    fn commit_batch(&mut self, durability: Durability) -> Result<Receipt> {
        let mut batch = std::mem::replace(&mut self.batch, self.keyspace.db().batch());
        batch.set_durability(durability);
        Ok(batch.commit()?)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        // If the last batch may have committed despite its error, the database has halted, so
        // this cannot delete values that are in use.
        // If this fails the marker stays, for the next writer.
        if self.is_marked && discard(&self.keyspace, self.run).is_ok() {
            self.keyspace.db().env().mark("events.stage_discarded");
        }
    }
}

pub(super) fn discard(keyspace: &Keyspace, run: Run) -> Result<()> {
    let mut batch = keyspace.db().batch();
    batch.delete_range(keyspace, run.all());
    batch.delete(keyspace, run.marker());
    batch.set_durability(Durability::Buffered);
    batch.commit()?;
    Ok(())
}
