//! Read-only handles. They write nothing and hold no lock, so a writer may change the directory
//! under them: what looks like damage is read again before it is reported.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::replay::{self, Replay};
use super::{Opened, RecoveryReport, directory};
use crate::checkpoint::Checkpoint;
use crate::db::context::Context;
use crate::db::options::Options;
use crate::db::version::{Version, VersionSet};
use crate::env::{Env, Mutex};
use crate::error::{Error, Result};
use crate::file_factory::FileFactory;
use crate::ids::LogOffset;
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::segment::ReadMode;
use crate::wal::{Chain, RecordKind};

/// How many checkpoints a writer may get ahead by during one open, before the answer is "stale".
const ATTEMPTS: usize = 32;

/// Keeps a read-only handle up with the writer.
pub(crate) struct Follower {
    context: Arc<Context>,
    /// How far it has read, unless its last refresh failed. Held during one.
    followed: Mutex<Option<Followed>>,
}

pub(crate) fn open(env: Env, dir: PathBuf, options: Options) -> Result<(Opened, Follower)> {
    let checkpoint = existing_checkpoint(&env, &dir)?;
    let layout = directory::choose_layout(&env, &dir, &checkpoint, &options)?;
    let factory = options.file_factory(&env, layout, checkpoint.next_file);
    let loaded = until_settled(&env, &dir, checkpoint, |checkpoint| {
        load(&factory, &options, checkpoint, None, None)
    })?;
    let context = Context::new(options, factory, &loaded.followed.current.totals);
    let follower = Follower {
        context: context.clone(),
        followed: Mutex::new(&env, "refresh", Some(loaded.followed)),
    };
    let opened = Opened {
        context,
        version: loaded.version,
        report: loaded.report,
    };
    Ok((opened, follower))
}

fn existing_checkpoint(env: &Env, dir: &Path) -> Result<Checkpoint> {
    directory::find_checkpoint(env, dir)?.ok_or_else(|| Error::NoDatabase {
        path: dir.to_owned(),
    })
}

/// Runs `read` until it works, or finds damage twice under one checkpoint.
fn until_settled<T>(
    env: &Env,
    dir: &Path,
    mut checkpoint: Checkpoint,
    mut read: impl FnMut(&Checkpoint) -> Result<T>,
) -> Result<T> {
    let mut is_second_try = false;
    for _ in 0..ATTEMPTS {
        let damage = match read(&checkpoint) {
            Err(damage @ Error::Corruption { .. }) => damage,
            other => return other,
        };
        env.mark("follower.read_again");
        let now = existing_checkpoint(env, dir)?;
        if now == checkpoint && is_second_try {
            return Err(damage);
        }
        is_second_try = now == checkpoint;
        checkpoint = now;
    }
    Err(Error::Stale {
        path: dir.to_owned(),
    })
}

/// How far a read-only handle has read.
#[derive(Clone)]
struct Followed {
    on_disk: Checkpoint,
    /// `on_disk`, with the logs that have started and the offset that is vouched for.
    current: Checkpoint,
    end: LogOffset,
}

struct Loaded {
    followed: Followed,
    version: Version,
    report: RecoveryReport,
}

impl Follower {
    /// Reads what the writer has added, and installs it in `versions`.
    pub(crate) fn refresh(&self, versions: &VersionSet) -> Result<()> {
        let Context {
            env,
            options,
            factory,
            metrics,
            ..
        } = &*self.context;
        let mut followed = self.followed.lock();
        let (dir, version) = (&factory.layout.dir, versions.current());
        let checkpoint = existing_checkpoint(env, dir)?;
        let layout = directory::choose_layout(env, dir, &checkpoint, options)?;
        if checkpoint.database_id != version.database_id() || layout != factory.layout {
            return Err(Error::invalid(format!(
                "the database in {} was replaced or has other directories now; open it again",
                dir.display()
            )));
        }
        // A try that fails may leave commits in the memtable, so the next one starts afresh.
        let loaded = until_settled(env, dir, checkpoint, |checkpoint| {
            load(
                factory,
                options,
                checkpoint,
                Some(&version),
                followed.take(),
            )
        })?;
        versions.replace(loaded.version);
        metrics.restore(&loaded.followed.current.totals);
        *followed = Some(loaded.followed);
        Ok(())
    }
}

/// Reads the database that `checkpoint` names. What `version` and `followed` hold is not read again.
fn load(
    factory: &FileFactory,
    options: &Options,
    checkpoint: &Checkpoint,
    version: Option<&Version>,
    followed: Option<Followed>,
) -> Result<Loaded> {
    let FileFactory { env, layout, .. } = factory;
    // After a recovery the tail may be another, and after a flush the memtable is of no use.
    let same_memtable = |old: &Followed| {
        (old.on_disk.opens, old.on_disk.replay_from) == (checkpoint.opens, checkpoint.replay_from)
    };
    let earlier = version.zip(followed.filter(same_memtable));
    let (levels, known) = match &earlier {
        Some((version, old)) if old.on_disk == *checkpoint => {
            (version.levels().clone(), &old.current)
        }
        _ => (
            open_levels(factory, options, checkpoint, version)?,
            checkpoint,
        ),
    };
    let (memtable, last_seq, from) = match &earlier {
        Some((version, old)) => (version.active().clone(), version.visible(), old.end),
        None => {
            let memtable = Arc::new(Memtable::new(env, options.memtable_bytes));
            (memtable, checkpoint.flushed_seq, checkpoint.replay_from)
        }
    };

    let chain = Chain::survey(env, layout, &known.logs, known.spare, known.synced_to)?;
    let mut replay = Replay::new(&memtable, last_seq);
    let mut commits_end = (earlier.as_ref()).map_or(from, |(version, _)| version.position().1);
    let tail = chain.replay(from, &mut |record| {
        if record.kind == RecordKind::Commit {
            commits_end = record.end;
        }
        replay.apply(record)
    })?;
    if tail.end < from {
        env.mark("follower.tail_went");
        return load(factory, options, checkpoint, version, None);
    }
    let report = replay.report(from, &tail, env);
    let current = Checkpoint {
        logs: chain.logs().to_vec(),
        spare: known
            .spare
            .filter(|_| chain.logs().len() == known.logs.len()),
        synced_to: chain.vouched(),
        ..checkpoint.clone()
    };
    Ok(Loaded {
        version: Version::new(&current, levels, memtable, report.last_seq)
            .with_commits_up_to(commits_end),
        followed: Followed {
            on_disk: checkpoint.clone(),
            current,
            end: tail.end,
        },
        report,
    })
}

fn open_levels(
    factory: &FileFactory,
    options: &Options,
    checkpoint: &Checkpoint,
    version: Option<&Version>,
) -> Result<Arc<Levels>> {
    let levels = replay::load_levels(
        factory,
        checkpoint,
        version.map(|version| &**version.levels()),
    )?;
    if options.read_mode == ReadMode::Mapped {
        // A mapping costs no descriptor and outlives the file's name, so reads never go stale.
        // A segment that does not open now is missing below, or says why when it is read.
        for segment in levels.files() {
            let _ = segment.open();
        }
    }
    directory::inventory(&factory.env, &factory.layout, checkpoint)?;
    Ok(Arc::new(levels))
}
