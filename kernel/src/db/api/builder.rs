//! Opening a database with settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Db;
use super::database::Database;
use crate::db::admin::{self, RepairReport, VerifyReport};
use crate::db::health::Listener;
use crate::db::options::Options;
use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::segment::{self, ReadMode};

/// How cold segments are compressed. See [`Builder::compression`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Quick to write and to read.
    #[default]
    Lz4,
    /// Smaller and slower. Writing it and reading it need the cargo feature `zstd`.
    Zstd,
}

/// Settings for opening a database, from [`Db::builder`]. They may differ from one open to the
/// next.
///
/// The heap stays under `2 * memtable_bytes + cache_bytes + 4 MiB`, plus four times the largest
/// group of commits. Tickets that wait form one group, of at most half of `memtable_bytes` and one
/// more commit. Recovery needs the `memtable_bytes` that the log was written under.
///
/// What grows with the data or the files takes the place of blocks in the cache: a description and
/// two keys for each segment, range deletes not yet applied, and what scans and compactions read
/// ahead. [`CacheStats::reserved_bytes`](crate::CacheStats::reserved_bytes) is their sum. Blocks
/// always keep an eighth of `cache_bytes`, so the bound holds while that sum fits into the rest.
///
/// On top comes what the caller holds: batches, values, feeds with 256 KiB of log each, and
/// iterators, each of which keeps a block for each run and the memtables that it started with.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let db = stormkeel::Db::builder(dir.path())
///     .cache_bytes(8 << 20)
///     .memtable_bytes(4 << 20)
///     .open()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    path: PathBuf,
    env: Option<Env>,
    lock_wait: Duration,
    options: Options,
}

impl Builder {
    pub(super) fn new(path: PathBuf) -> Builder {
        Builder {
            path,
            env: None,
            lock_wait: Duration::ZERO,
            options: Options::default(),
        }
    }

    /// Opens the database, and recovers it if it was not closed.
    pub fn open(self) -> Result<Db> {
        let (env, dir, options) = self.resolve()?;
        let _span = tracing::info_span!("open", dir = %dir.display()).entered();
        Database::open(env, dir, options).map(Db::new)
    }

    /// Reads and checks every byte that the database depends on, and names each damaged file and
    /// offset. The database need not open. It writes nothing and takes no lock, so it works beside
    /// a writer. An error means that the check could not be finished.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// stormkeel::Db::open(dir.path())?.put("key", "value")?;
    /// std::fs::remove_file(dir.path().join("000001.wal"))?;
    ///
    /// let report = stormkeel::Db::builder(dir.path()).verify()?;
    /// assert!(report.damage[0].path.ends_with("000001.wal"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn verify(self) -> Result<VerifyReport> {
        let (env, dir, options) = self.resolve()?;
        admin::verify_directory(&env, &dir, &options)
    }

    /// Salvages a damaged database block by block and commit by commit, and reports what it had to
    /// give up. A healthy one is left as it is. It takes the writer's lock.
    ///
    /// The files that it replaces go to a subfolder, along with the report as text. It can be cut
    /// short anywhere and run again. Restoring a backup is better where there is a recent one,
    /// since a lost block or commit may have held half of something that your program keeps whole.
    ///
    /// ```
    /// use stormkeel::Db;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// Db::open(dir.path())?.put("key", "value")?;
    /// std::fs::remove_file(dir.path().join("CHECKPOINT"))?;
    /// assert!(Db::open(dir.path()).is_err());
    ///
    /// let report = Db::builder(dir.path()).repair()?;
    /// assert!(report.rebuilt_checkpoint);
    /// println!("{report}");
    /// assert_eq!(Db::open(dir.path())?.get("key")?.unwrap(), "value");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn repair(self) -> Result<RepairReport> {
        let (env, dir, options) = self.resolve()?;
        admin::repair(env, dir, options)
    }

    /// The machine, the absolute directory and the checked settings.
    fn resolve(self) -> Result<(Env, PathBuf, Options)> {
        let Builder {
            mut path,
            env,
            lock_wait,
            mut options,
        } = self;
        options.validate()?;
        options.cold_compression.check_built_in(&path)?;
        let mut env = env.unwrap_or_else(Env::os);
        if options.timing {
            env = env.with_lock_timing();
        }
        options.lock_deadline = env.now().saturating_add(lock_wait);
        let own_dirs = [&mut options.log_dir, &mut options.cold_dir]
            .into_iter()
            .flatten();
        for dir in own_dirs.chain([&mut path]) {
            let absolute = env.fs().absolute(dir);
            *dir = absolute.map_err(|error| Error::io(IoAction::Open, dir, None, error))?;
        }
        Ok((env, path, options))
    }

    /// The machine to run on. Default: [`Env::os`].
    pub fn env(mut self, env: Env) -> Builder {
        self.env = Some(env);
        self
    }

    /// Writes nothing and takes no lock, so it works on a full disk, on read-only media and beside
    /// a writer. The handle shows the database as it was when opened. Default: off.
    pub fn read_only(mut self, read_only: bool) -> Builder {
        self.options.read_only = read_only;
        self
    }

    /// Whether to create the database, and its directories, if there is none. Default: on.
    pub fn create(mut self, create: bool) -> Builder {
        self.options.create = create;
        self
    }

    /// How long [`open`](Builder::open) and [`repair`](Builder::repair) wait for another writer to
    /// let go, before they fail with [`Error::Locked`]. Those who wait are served in no set order.
    /// [`Duration::MAX`] waits for ever. Default: not at all.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let dir = tempfile::tempdir()?;
    /// let old = stormkeel::Db::open(dir.path())?;
    /// std::thread::spawn(move || old.close());
    /// let new = stormkeel::Db::builder(dir.path())
    ///     .wait_for_lock(Duration::from_secs(60))
    ///     .open()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn wait_for_lock(mut self, wait: Duration) -> Builder {
        self.lock_wait = wait;
        self
    }

    /// Memory for indexes, filters and decompressed blocks, and for what [`Builder`] lists as
    /// taking their place. Default: 64 MiB.
    pub fn cache_bytes(mut self, bytes: u64) -> Builder {
        self.options.cache_bytes = bytes;
        self
    }

    /// How large the memtable grows before it is written out. A second one fills meanwhile, and
    /// either may run over by one group of commits. At least 256; default: 64 MiB.
    pub fn memtable_bytes(mut self, bytes: u64) -> Builder {
        self.options.memtable_bytes = bytes;
        self
    }

    /// How much data a compaction puts into one segment. At least 64; default: 32 MiB.
    pub fn segment_bytes(mut self, bytes: u64) -> Builder {
        self.options.segment_bytes = bytes;
        self
    }

    /// The unit that is read, verified, and lost to damage. 16 bytes to 1 MiB; default: 1 KiB.
    pub fn block_bytes(mut self, bytes: u64) -> Builder {
        self.options.block_bytes = bytes;
        self
    }

    /// How many times larger each level is than the one above. 2 to 64; default: 8.
    pub fn level_ratio(mut self, ratio: u32) -> Builder {
        self.options.level_ratio = ratio;
        self
    }

    /// How many flushed segments gather before they are merged. Writers slow down from twice as
    /// many, and wait at four times as many. 2 to 64; default: 4.
    pub fn level0_segments(mut self, count: u32) -> Builder {
        self.options.level0_segments = count;
        self
    }

    /// How much of the newest data stays uncompressed. A level under level 0 is cold, and written
    /// compressed, once it and those above it hold more. Default: 1 GiB.
    pub fn hot_bytes(mut self, bytes: u64) -> Builder {
        self.options.hot_bytes = bytes;
        self
    }

    /// How cold segments are written from now on. Those that exist stay as they are until a
    /// compaction rewrites them. Default: [`Compression::Lz4`].
    pub fn compression(mut self, compression: Compression) -> Builder {
        self.options.cold_compression = match compression {
            Compression::Lz4 => segment::Compression::Lz4,
            Compression::Zstd => segment::Compression::Zstd,
        };
        self
    }

    /// How segments are read. Default: [`ReadMode::Mapped`].
    pub fn read_mode(mut self, mode: ReadMode) -> Builder {
        self.options.read_mode = mode;
        self
    }

    /// The most descriptors to hold. At least 16; default: 128.
    pub fn max_open_files(mut self, count: u32) -> Builder {
        self.options.max_open_files = count;
        self
    }

    /// The most segments to hold mapped. The others are read by position, as is one that the
    /// system has no mapping left for. Default: 8,192, an eighth of what Linux gives a process.
    pub fn max_mappings(mut self, count: u32) -> Builder {
        self.options.max_mappings = count;
        self
    }

    /// Pads each synced group of commits, for a device with sectors of this size (512 to 4,096) on
    /// which a power cut can garble the part of a sector that was synced earlier. Every size pads
    /// to 4,096 bytes, because the operating system writes back whole pages. Default: none.
    pub fn sector_padding(mut self, sector_bytes: Option<u32>) -> Builder {
        self.options.sector_padding = sector_bytes;
        self
    }

    /// The most zeros that are written ahead of the log, which makes small syncs faster.
    /// Zero turns it off. At most 64 MiB; default: 1 MiB.
    pub fn write_ahead_bytes(mut self, bytes: u64) -> Builder {
        self.options.write_ahead_bytes = bytes;
        self
    }

    /// How long after the last commit the database starts to tidy up. Default: one second.
    pub fn idle_after(mut self, quiet: Duration) -> Builder {
        self.options.idle_after = quiet;
        self
    }

    /// Starts a checkpoint once this many commits are not in one. Default: no such limit.
    pub fn checkpoint_every_commits(mut self, commits: u64) -> Builder {
        self.options.checkpoint_commits = commits;
        self
    }

    /// Starts a checkpoint once this much log is not in one. Recovery reads at most twice as much,
    /// and one group of commits for each half. Default: twice `memtable_bytes`.
    pub fn checkpoint_every_log_bytes(mut self, bytes: u64) -> Builder {
        self.options.checkpoint_log_bytes = Some(bytes);
        self
    }

    /// Starts a checkpoint once a commit has waited this long for one. Default: one minute.
    pub fn checkpoint_every_interval(mut self, interval: Duration) -> Builder {
        self.options.checkpoint_interval = interval;
        self
    }

    /// Syncs once this many buffered commits are unsynced, before the last of them returns.
    /// Default: no such limit.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let dir = tempfile::tempdir()?;
    /// // A power cut costs at most 99 buffered commits, or those of about the last 50 ms.
    /// let db = stormkeel::Db::builder(dir.path())
    ///     .sync_every_commits(100)
    ///     .sync_every_interval(Duration::from_millis(50))
    ///     .open()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn sync_every_commits(mut self, commits: u64) -> Builder {
        self.options.sync_commits = commits;
        self
    }

    /// Starts a sync once a buffered commit has waited this long for one. Default: no such limit.
    pub fn sync_every_interval(mut self, interval: Duration) -> Builder {
        self.options.sync_interval = interval;
        self
    }

    /// How far a cursor or a feed may fall behind the durable end of the log and still hold it.
    /// One that falls further may get [`Error::FeedExpired`]. Default: 1 GiB.
    pub fn feed_cap_bytes(mut self, bytes: u64) -> Builder {
        self.options.feed_cap_bytes = bytes;
        self
    }

    /// How much log to keep whether or not anything holds it, for readers in other processes that
    /// have no cursor. Default: none.
    pub fn feed_keep_bytes(mut self, bytes: u64) -> Builder {
        self.options.feed_keep_bytes = bytes;
        self
    }

    /// Throttles compaction to about this many bytes of input a second. Writers are slowed if it
    /// falls behind. Default: no limit.
    pub fn compaction_bytes_per_second(mut self, rate: u64) -> Builder {
        self.options.compaction_bytes_per_second = Some(rate);
        self
    }

    /// Gives the log a directory of its own, which must be absent or empty. It is chosen when the
    /// database is created, and remembered. Give it again only after moving that directory whole.
    pub fn log_dir(mut self, dir: impl Into<PathBuf>) -> Builder {
        self.options.log_dir = Some(dir.into());
        self
    }

    /// Gives cold segments a directory of their own, which must be absent or empty. It is
    /// remembered. Give another only after moving that directory whole.
    ///
    /// ```
    /// # let root = tempfile::tempdir()?;
    /// # let (ssd, nvme, hdd) = (root.path().join("a"), root.path().join("b"), root.path().join("c"));
    /// let db = stormkeel::Db::builder(&ssd).log_dir(nvme).cold_dir(hdd).open()?;
    /// db.put("key", "value")?;
    /// db.compact()?;
    /// db.close()?;
    /// assert!(stormkeel::Db::open(&ssd)?.get("key")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cold_dir(mut self, dir: impl Into<PathBuf>) -> Builder {
        self.options.cold_dir = Some(dir.into());
        self
    }

    /// The most that the database's files may take in all, its reserve too. At the limit it behaves
    /// as on a full disk: commits that add data fail with [`StorageFull`](std::io::ErrorKind), and
    /// work again once deletes have made room. One that is opened past the limit takes only deletes
    /// until it is under. At least 128 KiB; default: no limit.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let db = stormkeel::Db::builder(dir.path()).max_disk_bytes(1 << 20).open()?;
    /// let refusal = db.put("large", vec![7; 2 << 20]).unwrap_err();
    /// assert_eq!(refusal.io_kind(), Some(std::io::ErrorKind::StorageFull));
    /// db.put("small", "fits")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn max_disk_bytes(mut self, bytes: u64) -> Builder {
        self.options.max_disk_bytes = Some(bytes);
        self
    }

    /// Has `listener` called with the new answer of [`Db::health`] whenever that changes, in order,
    /// on a task of its own. It may block, panic or call the database. If it keeps a handle, only
    /// [`Db::close`] closes the database. One that is 256 changes behind misses the oldest.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let db = stormkeel::Db::builder(dir.path())
    ///     .on_health(|health| match health {
    ///         Ok(()) => eprintln!("the database is well again"),
    ///         Err(cause) => eprintln!("the database needs attention: {cause}"),
    ///     })
    ///     .open()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_health(mut self, listener: impl Fn(Result<()>) + Send + Sync + 'static) -> Builder {
        self.options.on_health = Some(Listener(Arc::new(listener)));
        self
    }

    /// Times the log, the memtable, upkeep and each lock for [`Db::stats`]. Default: off, and then
    /// no clock is read for it.
    pub fn timing(mut self, timing: bool) -> Builder {
        self.options.timing = timing;
        self
    }
}
