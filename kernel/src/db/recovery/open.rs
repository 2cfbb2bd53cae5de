//! Opens a database for writing: creation and recovery.
//!
//! Recovery trusts no cache, and changes no file that it found. It writes a new log and a new
//! checkpoint, and only then removes anything. So it can itself be cut short at any point.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::replay::{self, Replay};
use super::{Opened, RecoveryReport, claim, directory};
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::db::context::Context;
use crate::db::feed::cursors;
use crate::db::options::Options;
use crate::db::version::Version;
use crate::env::{Env, FileLock, OpenMode};
use crate::error::{Error, Result};
use crate::file;
use crate::file_factory::FileFactory;
use crate::ids::LogOffset;
use crate::layout::{LOCK, RESERVE};
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::wal::{self, Chain};

/// What a writer needs beyond the version.
pub(crate) struct Writable {
    /// The version's last log, synced to its end.
    pub log: wal::Writer,
    pub cursors: Vec<(String, LogOffset)>,
    /// Unused files that could not be removed.
    pub strays: Vec<PathBuf>,
    pub locks: Vec<Box<dyn FileLock>>,
}

pub(crate) fn open(env: Env, dir: PathBuf, options: Options) -> Result<(Opened, Writable)> {
    let (lock, checkpoint) = lock_or_create(&env, &dir, &options)?;
    let layout = directory::choose_layout(&env, &dir, &checkpoint, &options)?;
    let inventory = directory::inventory(&env, &layout, &checkpoint)?;
    let mut locks = claim::all_dirs(&env, &layout, &checkpoint, options.lock_deadline)?;
    locks.push(lock);

    let mut factory = options.file_factory(&env, layout, inventory.next_file);
    if let Some(limit_bytes) = options.max_disk_bytes {
        factory.limit_to(limit_bytes)?;
    }
    let levels = Arc::new(replay::load_levels(&factory, &checkpoint, None)?);
    let attempt = || recover(&factory, &options, checkpoint.clone(), &levels);
    let Recovered {
        checkpoint,
        memtable,
        log,
        mut report,
        cursors,
    } = match attempt() {
        Err(error) if error.is_write_without_room() && release_reserves(&factory) => attempt(),
        other => other,
    }?;

    let mut strays = inventory.strays(&factory.layout, &checkpoint);
    report.removed_files = strays
        .extract_if(.., |path| file::remove(&factory.env, path).is_ok())
        .collect();
    tracing::info!(%report, "opened");

    let opened = Opened {
        context: Context::new(options, factory, &checkpoint.totals),
        version: Version::new(&checkpoint, levels, memtable, report.last_seq),
        report,
    };
    let writable = Writable {
        log,
        cursors,
        strays,
        locks,
    };
    Ok((opened, writable))
}

/// Takes the lock and reads the checkpoint, first publishing an empty one if need be.
fn lock_or_create(
    env: &Env,
    dir: &Path,
    options: &Options,
) -> Result<(Box<dyn FileLock>, Checkpoint)> {
    let fresh = || Checkpoint {
        database_id: env.random_u64(),
        ..Checkpoint::default()
    };

    // Look before locking, because the lock is a file, and a refusal must leave no trace.
    let found = directory::find_checkpoint(env, dir)?;
    if found.is_none() && !options.create {
        return Err(Error::NoDatabase {
            path: dir.to_owned(),
        });
    }
    let found = found.unwrap_or_else(fresh);
    directory::choose_layout(env, dir, &found, options)?;
    if found.logs.is_empty() {
        claim::create_durably(env, dir)?;
    }

    let lock = claim::lock(env, dir, LOCK, options.lock_deadline)?;
    let checkpoint = directory::find_checkpoint(env, dir)?.unwrap_or_else(fresh);
    if checkpoint.logs.is_empty() {
        // Also after a creation that was killed: its checkpoint may not be durable, and a log
        // without a checkpoint would be damage.
        env.mark("open.created");
        checkpoint.publish(env, dir, NewFiles::new(env))?;
    }
    Ok((lock, checkpoint))
}

/// Gives the room of the reserves back to the disk. Returns whether there was any.
fn release_reserves(factory: &FileFactory) -> bool {
    let mut is_any_released = false;
    for dir in factory.layout.dirs() {
        // Cut and not removed, since some filesystems free a removed file's blocks only later.
        let file = factory
            .env
            .fs()
            .open(&dir.join(RESERVE), OpenMode::ReadWrite);
        is_any_released |= file.and_then(|file| file.set_size(0)).is_ok();
    }
    if is_any_released {
        factory.env.mark("open.used_reserve");
    }
    is_any_released
}

struct Recovered {
    checkpoint: Checkpoint,
    memtable: Arc<Memtable>,
    log: wal::Writer,
    report: RecoveryReport,
    cursors: Vec<(String, LogOffset)>,
}

/// Replays the log into a memtable, starts a new log, and publishes `checkpoint` to say so.
fn recover(
    factory: &FileFactory,
    options: &Options,
    mut checkpoint: Checkpoint,
    levels: &Arc<Levels>,
) -> Result<Recovered> {
    let FileFactory { env, layout, .. } = factory;
    let memtable = Arc::new(Memtable::new(env, options.memtable_bytes));
    let chain = Chain::survey(
        env,
        layout,
        &checkpoint.logs,
        checkpoint.spare,
        checkpoint.synced_to,
    )?;
    let vouched = chain.vouched();

    // What lies past the vouched offset may be in no more than a cache, and syncing it where it
    // is proves nothing after a failed sync. So the new log takes it over.
    let mut new_files = NewFiles::new(env);
    let (first, file) = factory.create_log(&mut new_files)?;
    let mut log = wal::Writer::start(file, first.starting_at(vouched), options.tuning())?;
    let mut replay = Replay::new(&memtable, checkpoint.flushed_seq);
    let tail = chain.replay(checkpoint.replay_from, &mut |record| {
        replay.apply(record)?;
        if record.end <= vouched {
            Ok(())
        } else if record.start == log.end() {
            log.copy(record)
        } else {
            Err(record.damaged("the log is said to be synced to the middle of a record"))
        }
    })?;
    let mut report = replay.report(checkpoint.replay_from, &tail, env);
    // Only an open that succeeds can report a torn tail. So the cursors are read before anything
    // is published: damage on the way to them then stops an open that has dropped nothing.
    let version = Version::new(
        &checkpoint,
        levels.clone(),
        memtable.clone(),
        report.last_seq,
    );
    let cursors = cursors::stored_in(Arc::new(version), &layout.dir)?;
    report.created = checkpoint.logs.is_empty();
    report.copied_bytes = log.end().0 - vouched.0;
    if report.copied_bytes > 0 {
        env.mark("recovery.copied_tail");
    }
    log.set_writes_ahead(false);
    log.sync()?;

    checkpoint.opens += 1;
    checkpoint.logs = chain
        .logs()
        .iter()
        .copied()
        .filter(|old| old.start < vouched)
        .collect();
    checkpoint.logs.push(log.log());
    checkpoint.spare = Some(factory.create_log(&mut new_files)?.0);
    assert!(
        log.synced() >= checkpoint.synced_to,
        "a recovery drops a vouched commit"
    );
    checkpoint.synced_to = log.synced();
    checkpoint.next_file = factory.next_file.load(Ordering::Relaxed);
    (checkpoint.log_dir, checkpoint.cold_dir) = layout.own_dirs();
    checkpoint.publish(env, &layout.dir, new_files)?;
    Ok(Recovered {
        checkpoint,
        memtable,
        log,
        report,
        cursors,
    })
}
