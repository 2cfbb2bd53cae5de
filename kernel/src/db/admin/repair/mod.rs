//! Repair: makes a database that opens and verifies out of whatever is left of one.
//!
//! It changes no file that it finds. It writes new ones, gives the originals and the report a
//! durable place in a folder, and only then publishes a checkpoint. So until that one rename the
//! database is as damaged as it was, and after it the losses are on record.

mod aside;
mod keyspaces;
mod logs;
mod rebuild;
mod report;
mod tree;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

pub use report::{LostCommits, LostKeys, RepairReport};

use self::aside::Aside;
use self::logs::Replayed;
use self::tree::NewTree;
use super::verify::{self, Inspector};
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::db::options::Options;
use crate::db::recovery::{claim, directory};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file;
use crate::file_factory::FileFactory;
use crate::layout::{self, CHECKPOINT, LOCK, Layout};
use crate::levels::Placed;
use crate::segment::ReadMode;

pub(crate) fn repair(env: Env, dir: PathBuf, mut options: Options) -> Result<RepairReport> {
    if options.read_only {
        return Err(Error::ReadOnly);
    }
    // A mapping would turn an unreadable sector into a signal.
    options.read_mode = ReadMode::Positional;
    let _span = tracing::info_span!("repair", dir = %dir.display()).entered();

    // Look before locking, because the lock is a file, and a refusal must leave no trace.
    directory::salvage_checkpoint(&env, &dir)?;
    let _lock = claim::lock(&env, &dir, LOCK, options.lock_deadline)?;
    match directory::salvage_checkpoint(&env, &dir)? {
        (Some(checkpoint), damage) => mend(&env, &dir, &options, checkpoint, damage),
        (None, damage) => rebuild::rebuild(&env, &dir, &options, damage),
    }
}

/// Repairs a database whose checkpoint is known. `damage` is that of the checkpoint's file.
fn mend(
    env: &Env,
    dir: &Path,
    options: &Options,
    old: Checkpoint,
    damage: Vec<Error>,
) -> Result<RepairReport> {
    let layout = directory::choose_layout(env, dir, &old, options)?;
    // A directory that the options are the first to name has no files to miss.
    let in_use = |recorded: &Option<String>, path: &Path| {
        if recorded.is_some() {
            path.to_owned()
        } else {
            dir.to_owned()
        }
    };
    let used = Layout {
        dir: dir.to_owned(),
        log_dir: in_use(&old.log_dir, &layout.log_dir),
        cold_dir: in_use(&old.cold_dir, &layout.cold_dir),
    };
    check_dirs_are_there(env, &used, old.database_id)?;
    let _locks = claim::all_dirs(env, &layout, &old, options.lock_deadline)?;
    let mut report = RepairReport {
        damage: Inspector::new(env).inspect(&layout, &old, damage)?.damage,
        ..RepairReport::default()
    };
    if report.damage.is_empty() {
        report.earlier_reports = aside::reports(env, dir)?;
        // An earlier repair may have been killed between its rename and its sync.
        file::sync_dir(env, dir)?;
        return Ok(report);
    }

    let on_disk = directory::numbered_files(env, &layout)?;
    let after_last = on_disk.last().map_or(1, |(last, _)| last.number() + 1);
    // It rises with each repair, so that no two share a folder.
    let next_file = after_last.max(old.next_file + 1);
    let factory = options.file_factory(env, layout, next_file);
    let mut new_files = NewFiles::new(env);
    let mut new = old.clone();
    let damaged: BTreeSet<_> = report
        .damage
        .iter()
        .map(|found| found.path.clone())
        .collect();
    if damaged.iter().all(|path| path.ends_with(CHECKPOINT)) {
        env.mark("repair.checkpoint_from_one_copy");
    } else {
        let mut tree = NewTree::new(&factory, options, old.flushed_seq);
        tree.take_live_segments(&old, &damaged, &mut new_files)?;
        let (logs, lost_spare) = verify::started_logs(env, &factory.layout, &old)?;
        let mut replayed = Replayed::new(old.replay_from, old.flushed_seq);
        replayed.read(&logs, &mut tree, &mut new_files)?;
        let lost_spare = lost_spare.and(old.spare);
        replayed.finish(
            lost_spare.map(|spare| factory.layout.log(spare.id)),
            &mut tree,
        );
        new.logs = replayed.keep_for_feed(&logs, &factory, &mut new_files)?;
        complete(&mut new, tree, replayed, &mut new_files, &mut report)?;
        let feed_start = |checkpoint: &Checkpoint| checkpoint.logs.first().map(|log| log.start);
        report.feed_starts_at = feed_start(&new).filter(|_| feed_start(&new) > feed_start(&old));
    }

    // A file that seems left over may hold what a missing one held, so then it is kept as well.
    let on_disk: BTreeSet<_> = on_disk.into_iter().map(|(_, path)| path).collect();
    let named: BTreeSet<_> = old.files(&factory.layout).into_iter().collect();
    let mut originals = if named.is_subset(&on_disk) {
        named
    } else {
        on_disk
    };
    for path in new.files(&factory.layout) {
        originals.remove(&path);
    }
    let aside = Aside::new(env, dir, old.next_file);
    report.set_aside = aside.keep(originals.iter().chain([&dir.join(CHECKPOINT)]))?;
    publish(&factory, new, new_files, &aside, report, originals)
}

/// A directory without its marker is more likely unmounted than lost, and to give up its files
/// would then be the only damage.
fn check_dirs_are_there(env: &Env, layout: &Layout, database_id: u64) -> Result<()> {
    let marker = layout::owner_name(database_id);
    for dir in layout.dirs().into_iter().skip(1) {
        if !directory::list(env, dir)?
            .iter()
            .any(|name| *name == *marker)
        {
            return Err(Error::invalid(format!(
                "{} does not hold this database's files; mount it or say where it is now, or, if they are gone for good, create the empty file {marker} in it",
                dir.display()
            )));
        }
    }
    Ok(())
}

/// Puts the tree and an empty log into `checkpoint`, and the losses into `report`.
fn complete(
    checkpoint: &mut Checkpoint,
    mut tree: NewTree<'_>,
    replayed: Replayed,
    new_files: &mut NewFiles,
    report: &mut RepairReport,
) -> Result<()> {
    tree.flush(new_files)?;
    report.commits_end_at = Some(tree.last_seq);
    keyspaces::settle(&mut tree, &replayed.lost, report)?;
    tree.flush(new_files)?;
    checkpoint.range_deletes = tree.write_range_deletes(new_files)?;
    checkpoint.segments = tree.levels().segments().map(Placed::to_live).collect();
    checkpoint.flushed_seq = tree.last_seq;

    let mut log = logs::start_log(tree.factory, replayed.end, new_files)?;
    log.sync_as_is()?;
    checkpoint.logs.push(log.log());
    checkpoint.spare = None;
    (checkpoint.replay_from, checkpoint.synced_to) = (replayed.end, replayed.end);
    report.lost_commits = replayed.lost;
    Ok(())
}

/// Records the report, makes the repair take effect, and removes the originals' old names.
fn publish(
    factory: &FileFactory,
    mut checkpoint: Checkpoint,
    new_files: NewFiles,
    aside: &Aside<'_>,
    mut report: RepairReport,
    originals: impl IntoIterator<Item = PathBuf>,
) -> Result<RepairReport> {
    let FileFactory { env, layout, .. } = factory;
    aside.record(&mut report)?;
    checkpoint.opens += 1;
    checkpoint.next_file = factory.next_file.load(Ordering::Relaxed);
    if !checkpoint.logs.is_empty() {
        (checkpoint.log_dir, checkpoint.cold_dir) = layout.own_dirs();
    }
    checkpoint.publish(env, &layout.dir, new_files)?;
    env.mark("repair.done");
    for path in originals {
        // What cannot be removed now is a stray, and the next open removes it.
        let _ = file::remove(env, &path);
    }
    Ok(report)
}
