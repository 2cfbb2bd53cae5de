//! The calls of a [`Db`] by which its users keep out of each other's way.

use std::time::Duration;

use super::Db;
use crate::db::api::{Reservation, Transaction};
use crate::error::{Error, Result};

/// How often [`Db::transact`] tries.
const ATTEMPTS: u32 = 200;

impl Db {
    /// Starts a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self)
    }

    /// Runs `body` in a transaction and commits it. After a conflict it waits a little and runs
    /// `body` again, 200 times at most. If `body` returns an error, nothing is written.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let counters = db.keyspace("counters")?;
    /// let visits = db.transact(|transaction| {
    ///     let visits = transaction.get(&counters, "visits")?.map_or(0, |old| old[0]) + 1;
    ///     transaction.put(&counters, "visits", [visits]);
    ///     Ok::<_, stormkeel::Error>(visits)
    /// })?;
    /// assert_eq!(visits, 1);
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        for attempt in 0..ATTEMPTS {
            if attempt > 1 {
                // At random, so that rivals fall out of step.
                let longest_us = 50 << attempt.min(8);
                self.env()
                    .sleep(Duration::from_micros(self.env().random_u64() % longest_us));
            }
            let mut transaction = self.transaction();
            let value = body(&mut transaction)?;
            match transaction.commit() {
                Ok(_) => return Ok(value),
                Err(Error::Conflict) => self.env().mark("transaction.retried"),
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::Conflict.into())
    }

    /// Takes `name`, unless a holder on any clone of this handle has it. It writes nothing.
    ///
    /// The writer's lock keeps other processes out. This does the same within the process, for
    /// code that keeps state of its own in memory and so must be the only one to write its keys.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let held = db.reserve("indexer").expect("nobody has it");
    /// assert!(db.clone().reserve("indexer").is_none());
    /// drop(held);
    /// assert!(db.reserve("indexer").is_some());
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn reserve(&self, name: &str) -> Option<Reservation> {
        Reservation::take(self, name)
    }
}
