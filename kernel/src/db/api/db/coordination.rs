//! The calls of a [`Db`] by which its users keep out of each other's way.

use super::Db;
use crate::db::api::attempts::Attempts;
use crate::db::api::{Reservation, Transaction};
use crate::error::{Error, Result};

/// How often [`Db::transact`] tries.
const ATTEMPTS: usize = 200;

impl Db {
    /// Starts a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self, None)
    }

    /// Runs `body` in a transaction and commits it, and after a conflict runs `body` again. If
    /// `body` returns an error, nothing is written.
    ///
    /// It is fair: the third run has the database to itself, as [`attempts`](Db::attempts)
    /// explains. A body that conflicts even so, as one that overwrites its own reads from outside
    /// the transaction does, gets [`Error::Conflict`] after 200 runs.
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
        for mut transaction in self.attempts().take(ATTEMPTS) {
            let value = body(&mut transaction)?;
            match transaction.commit() {
                Ok(_) => return Ok(value),
                Err(Error::Conflict) => self.env().mark("transaction.retried"),
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::Conflict.into())
    }

    /// Transactions without end, for a loop that commits each itself and asks for the next only
    /// after a conflict. [`transact`](Db::transact) is such a loop.
    ///
    /// The first two are ordinary. For a later one the caller waits its turn, and then other
    /// threads' commits wait until it is committed, submitted or dropped, and go after it. They
    /// wait no longer than 100 ms more than twice what the attempt before took, and 5 s at most.
    /// Once four attempts have outlasted that, the rest are ordinary again.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let counters = db.keyspace("counters")?;
    /// for mut transaction in db.attempts() {
    ///     let visits = transaction.get(&counters, "visits")?.map_or(0, |old| old[0]) + 1;
    ///     transaction.put(&counters, "visits", [visits]);
    ///     match transaction.commit() {
    ///         Err(stormkeel::Error::Conflict) => continue,
    ///         receipt => assert!(receipt?.offset().is_some()),
    ///     }
    ///     break;
    /// }
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn attempts(&self) -> impl Iterator<Item = Transaction> {
        Attempts::new(self)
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
