//! The calls of a [`Db`] that tell of trouble, and end it.

use super::Db;
use crate::error::Result;

impl Db {
    /// Fails with the cause while the database needs attention. It touches no file, so it suits a
    /// readiness probe. [`Builder::on_health`](crate::Builder::on_health) tells of each change.
    ///
    /// | error | state |
    /// |---|---|
    /// | one that [`is_full`](crate::Error::is_full) | Commits that add data are refused, until there is room again. |
    /// | [`Error::Halted`](crate::Error::Halted) | All commits are refused, until [`resume`](Db::resume). |
    /// | any other | Commits go on, but upkeep fails and is being tried again. |
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// if let Err(cause) = db.health() {
    ///     eprintln!("trying to recover from: {cause}");
    ///     db.resume()?;
    /// }
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn health(&self) -> Result<()> {
        self.0.context.health.check()
    }

    /// Ends a halt in place, and tries failing upkeep again at once. It succeeds if the database is
    /// then healthy. Handles, snapshots, iterators and feeds stay good.
    ///
    /// It trusts nothing that a failed call has touched: the commits that are visible and not yet
    /// durable are written from memory to a new log. So once a halt has ended, every visible commit
    /// is durable, and every commit that failed is gone for good. If it fails, it can be called
    /// again. A halt on damage lasts for as long as the damage does, and calls for a repair.
    pub fn resume(&self) -> Result<()> {
        let writer = self.0.writer()?;
        writer.queue.resume()?;
        writer.scheduler.retry_now()?;
        self.health()
    }
}
