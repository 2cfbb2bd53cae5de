//! The calls of a [`Db`] that work on the database as a whole.

use std::path::Path;

use super::Db;
use crate::db::admin::{self, BackupOptions, BackupReport, Stats, VerifyReport};
use crate::error::Result;
use crate::ids::Seq;

impl Db {
    /// Writes every commit so far into segments, so that the next open has none to replay.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = stormkeel::Db::open(dir.path())?;
    /// db.put("key", "value")?;
    /// db.checkpoint()?;
    /// db.close()?;
    /// let db = stormkeel::Db::open(dir.path())?;
    /// assert_eq!(db.recovery_report().replayed_commits, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn checkpoint(&self) -> Result<()> {
        self.flush().map(drop)
    }

    /// Merges every commit so far into one compressed run, and gives back the space of whatever
    /// no snapshot needs. Other work goes on meanwhile. The database also compacts by itself.
    pub fn compact(&self) -> Result<()> {
        let seq = self.flush()?;
        self.0.writer()?.scheduler.compact_through(seq)
    }

    /// Reads and checks every byte that the database depends on. Damage goes into the report;
    /// an error means that the check could not be finished.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// db.put("key", "value")?;
    /// assert!(db.verify()?.damage.is_empty());
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn verify(&self) -> Result<VerifyReport> {
        admin::verify(self.0.as_source())
    }

    /// Makes a database in `dest`, which must be absent or empty, while other work goes on. It is
    /// durable on return, and holds one committed state with every commit that was acknowledged
    /// before the call, buffered or not. A read-only handle backs up what is on disk now, as a
    /// recovery would find it, whatever the handle itself shows.
    ///
    /// Every byte is verified. Damage gives [`Error::Corruption`](crate::Error::Corruption), and
    /// leaves no backup. [`backup_with`](Db::backup_with) can skip that, or copy only what is new.
    ///
    /// Segments are hard links where the filesystem allows. Later damage to one strikes both
    /// databases, so a backup that is to outlive the disk belongs on another.
    ///
    /// ```
    /// # let root = tempfile::tempdir()?;
    /// # let (data, monday) = (root.path().join("data"), root.path().join("monday"));
    /// let db = stormkeel::Db::open(data)?;
    /// db.put("key", "old")?;
    /// db.backup(&monday)?;
    /// db.put("key", "new")?;
    /// assert_eq!(stormkeel::Db::open(&monday)?.get("key")?.unwrap(), "old");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn backup(&self, dest: impl AsRef<Path>) -> Result<BackupReport> {
        self.backup_with(dest, BackupOptions::new())
    }

    /// Like [`backup`](Db::backup), with options. For an
    /// [incremental](BackupOptions::incremental) backup, `dest` is a directory of
    /// [`Backups`](crate::Backups), or absent or empty.
    ///
    /// ```
    /// # use stormkeel::{BackupOptions, Db};
    /// # let root = tempfile::tempdir()?;
    /// # let [data, quick, nightly] = ["data", "quick", "nightly"].map(|name| root.path().join(name));
    /// let db = Db::open(data)?;
    /// db.backup_with(quick, BackupOptions::new().verify(false))?;
    /// let report = db.backup_with(nightly, BackupOptions::new().incremental(true))?;
    /// assert_eq!(report.id, Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn backup_with(
        &self,
        dest: impl AsRef<Path>,
        options: BackupOptions,
    ) -> Result<BackupReport> {
        admin::backup(self.0.as_source(), dest.as_ref(), &options)
    }

    /// Sizes, counts and times. It reads a few index blocks for each keyspace.
    ///
    /// ```
    /// # use stormkeel::{Db, env::Env};
    /// let db = Db::builder("/db").env(Env::memory()).timing(true).open()?;
    /// db.put("key", "value")?;
    /// db.checkpoint()?;
    /// let stats = db.stats()?;
    /// assert_eq!((stats.totals.commits, stats.levels[0].segments), (1, 1));
    /// assert!(stats.totals.write_amplification() > 1.0);
    /// assert!(stats.locks.iter().any(|lock| lock.name == "commit queue" && lock.count > 0));
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn stats(&self) -> Result<Stats> {
        admin::stats(self.0.as_source())
    }

    /// Flushes every commit so far, and returns the last.
    fn flush(&self) -> Result<Seq> {
        let writer = self.0.writer()?;
        let seq = writer.queue.freeze()?;
        writer.scheduler.flush_through(seq)?;
        Ok(seq)
    }
}
