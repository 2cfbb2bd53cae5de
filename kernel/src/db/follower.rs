//! Read-only handles. They write nothing and hold no lock, so a writer may change the directory
//! under them: what looks like damage is read again before it is reported.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::close::Owner;
use super::core::{Core, State};
use super::options::Options;
use super::replay::{self, Replay};
use super::tree::Tree;
use super::{Db, RecoveryReport, directory};
use crate::checkpoint::Checkpoint;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::ids::LogOffset;
use crate::levels::Levels;
use crate::memtable::Memtable;
use crate::segment::ReadMode;
use crate::wal::Chain;
use crate::workshop::Workshop;

/// How many checkpoints a writer may get ahead by during one open, before the answer is "stale".
const ATTEMPTS: usize = 32;

pub(super) fn open(env: Env, dir: PathBuf, options: Options) -> Result<Db> {
    let checkpoint = existing_checkpoint(&env, &dir)?;
    let layout = directory::choose_layout(&env, &dir, &checkpoint, &options)?;
    let workshop = options.workshop(&env, layout, checkpoint.next_file);
    let view = until_settled(&env, &dir, checkpoint, |checkpoint| {
        load(&workshop, &options, checkpoint, None, None)
    })?;
    let mut core = Core::new(options, workshop, &view.followed.current, view.tree);
    *core.followed.get_mut() = Some(view.followed);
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

/// How far a read-only handle has read.
#[derive(Clone)]
pub(super) struct Followed {
    on_disk: Checkpoint,
    /// `on_disk`, with the logs that have started and the offset that is vouched for.
    current: Checkpoint,
    end: LogOffset,
}

struct View {
    followed: Followed,
    tree: Tree,
    report: RecoveryReport,
}

impl Core {
    pub(super) fn refresh(&self) -> Result<()> {
        self.check_open()?;
        if !self.options.read_only {
            return Ok(());
        }
        let mut followed = self.followed.lock();
        let (dir, tree) = (&self.layout().dir, self.tree());
        let checkpoint = existing_checkpoint(&self.env, dir)?;
        let database_id = self.state.lock().database_id;
        let layout = directory::choose_layout(&self.env, dir, &checkpoint, &self.options)?;
        if checkpoint.database_id != database_id || layout != *self.layout() {
            return Err(Error::invalid(format!(
                "the database in {} was replaced or has other directories now; open it again",
                dir.display()
            )));
        }
        // A try that fails may leave commits in the memtable, so the next one starts afresh.
        let view = until_settled(&self.env, dir, checkpoint, |checkpoint| {
            load(
                &self.workshop,
                &self.options,
                checkpoint,
                Some(&tree),
                followed.take(),
            )
        })?;

        let current = &view.followed.current;
        let mut state = self.state.lock();
        *state = State::new(current, view.tree.levels.clone());
        self.change_tree(|tree| *tree = view.tree);
        // No feed waits to be woken on a read-only handle, so this takes no lock.
        self.set_durable(current.synced_to);
        self.metrics.restore(&current.totals);
        *followed = Some(view.followed);
        Ok(())
    }
}

/// Reads the database that `checkpoint` names. What `tree` and `followed` hold is not read again.
fn load(
    workshop: &Workshop,
    options: &Options,
    checkpoint: &Checkpoint,
    tree: Option<&Tree>,
    followed: Option<Followed>,
) -> Result<View> {
    let Workshop { env, layout, .. } = workshop;
    // After a recovery the tail may be another, and after a flush the memtable is of no use.
    let same_memtable = |old: &Followed| {
        (old.on_disk.opens, old.on_disk.replay_from) == (checkpoint.opens, checkpoint.replay_from)
    };
    let earlier = tree.zip(followed.filter(same_memtable));
    let (levels, known) = match &earlier {
        Some((tree, old)) if old.on_disk == *checkpoint => (tree.levels.clone(), &old.current),
        _ => (
            open_levels(workshop, options, checkpoint, tree)?,
            checkpoint,
        ),
    };
    let (memtable, last_seq, from) = match &earlier {
        Some((tree, old)) => (tree.active.clone(), tree.visible(), old.end),
        None => {
            let memtable = Arc::new(Memtable::new(env, options.memtable_bytes));
            (memtable, checkpoint.flushed_seq, checkpoint.replay_from)
        }
    };

    let chain = Chain::survey(env, layout, &known.logs, known.spare, known.synced_to)?;
    let mut replay = Replay::new(&memtable, last_seq);
    let tail = chain.replay(from, &mut |record| replay.apply(record))?;
    if tail.end < from {
        env.mark("follower.tail_went");
        return load(workshop, options, checkpoint, tree, None);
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
    Ok(View {
        followed: Followed {
            on_disk: checkpoint.clone(),
            current,
            end: tail.end,
        },
        tree: Tree::new(memtable, levels, report.last_seq),
        report,
    })
}

fn open_levels(
    workshop: &Workshop,
    options: &Options,
    checkpoint: &Checkpoint,
    tree: Option<&Tree>,
) -> Result<Arc<Levels>> {
    let levels = replay::load_levels(workshop, checkpoint, tree.map(|tree| &*tree.levels))?;
    if options.read_mode == ReadMode::Mapped {
        // A mapping costs no descriptor and outlives the file's name, so reads never go stale.
        // A segment that does not open now is missing below, or says why when it is read.
        for segment in levels.files() {
            let _ = segment.open();
        }
    }
    directory::inventory(&workshop.env, &workshop.layout, checkpoint)?;
    Ok(Arc::new(levels))
}
