//! Read-only handles. They write nothing and hold no lock, so a writer may change the directory
//! under them: what looks like damage is read again before it is reported.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::close::Owner;
use super::core::Core;
use super::options::Options;
use super::replay::{self, Replay};
use super::tree::Tree;
use super::{Db, RecoveryReport, directory};
use crate::checkpoint::Checkpoint;
use crate::compaction::Workshop;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::segment::ReadMode;
use crate::wal::Chain;

/// How many checkpoints a writer may get ahead by during one open, before the answer is "stale".
const ATTEMPTS: usize = 32;

pub(super) fn open(env: Env, dir: PathBuf, options: Options) -> Result<Db> {
    let checkpoint = existing_checkpoint(&env, &dir)?;
    let layout = directory::choose_layout(&env, &dir, &checkpoint, &options)?;
    let workshop = replay::workshop(&env, layout, &options, checkpoint.next_file);
    let view = until_settled(&env, &dir, checkpoint, |checkpoint| {
        load(&workshop, &options, checkpoint, None)
    })?;
    let core = Core::new(options, workshop, &view.checkpoint, view.tree);
    Ok(Db::new(Owner::read_only(core, view.report)))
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

struct View {
    /// As on disk, but with the logs that have started and the offset that is vouched for.
    checkpoint: Checkpoint,
    tree: Tree,
    report: RecoveryReport,
}

fn load(
    workshop: &Workshop,
    options: &Options,
    checkpoint: &Checkpoint,
    known: Option<&Levels>,
) -> Result<View> {
    let Workshop { env, layout, .. } = workshop;
    directory::inventory(env, layout, checkpoint)?;
    let levels = replay::load_levels(workshop, checkpoint, known)?;
    if options.read_mode == ReadMode::Mapped {
        // A mapping costs no descriptor and outlives the file's name, so reads never go stale.
        // A segment that does not open now says why when it is read.
        for segment in levels.files() {
            let _ = segment.open();
        }
    }

    let chain = Chain::survey(
        env,
        layout,
        &checkpoint.logs,
        checkpoint.spare,
        checkpoint.synced_to,
    )?;
    let memtable = Arc::new(Memtable::new(env, options.memtable_bytes));
    let mut replay = Replay::new(&memtable, checkpoint.flushed_seq);
    let tail = chain.replay(checkpoint.replay_from, &mut |record| replay.apply(record))?;
    let report = replay.report(checkpoint.replay_from, &tail, env);
    Ok(View {
        checkpoint: Checkpoint {
            logs: chain.logs().to_vec(),
            spare: checkpoint
                .spare
                .filter(|_| chain.logs().len() == checkpoint.logs.len()),
            synced_to: chain.vouched(),
            ..checkpoint.clone()
        },
        tree: Tree::new(memtable, Arc::new(levels), report.last_seq),
        report,
    })
}
