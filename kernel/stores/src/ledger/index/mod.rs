//! The indexer: the one task that writes `ledger.index`.
//!
//! `worker` reads the change feed and hands each record to `apply`, which updates the index's
//! `entries` in a `write_buffer`. Rankings are `heap`s, so a write costs the same however many
//! assertions compete. A change that touches many entries becomes one of the resumable `jobs`.
//! Writers and waiters synchronize with the indexer through `progress`.

mod apply;
pub(super) mod entries;
pub(super) mod heap;
mod jobs;
mod progress;
mod worker;
mod write_buffer;

use std::sync::Arc;

use stormkeel::Reservation;
use stormkeel::env::Task;

use super::{Error, Reader, Result};
use progress::Progress;
use worker::Worker;

/// The name of the indexer's cursor, and of its reservation.
pub(super) const CURSOR: &str = "ledger.indexer";

/// The running task. Dropping this waits for it to finish the batch that it is at.
pub(super) struct Indexer {
    progress: Arc<Progress>,
    task: Option<Task>,
    _reservation: Reservation,
}

impl Indexer {
    pub fn start(reader: Reader, batch: usize, reservation: Reservation) -> Result<Indexer> {
        let env = reader.db().env().clone();
        let progress = Arc::new(Progress::new(reader.db()));
        let worker = Worker::new(reader, batch, progress.clone());
        let task = env.spawn("ledger-indexer", move || worker.run());
        let task = task.map_err(|error| Error::NoIndexer {
            reason: format!("its task could not start: {error}"),
        })?;
        Ok(Indexer {
            progress,
            task: Some(task),
            _reservation: reservation,
        })
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }
}

impl Drop for Indexer {
    fn drop(&mut self) {
        self.progress.stop();
        if let Some(task) = self.task.take() {
            // A panic has been printed, and whoever waited has had an error.
            let _ = task.join();
        }
    }
}
