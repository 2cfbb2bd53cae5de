//! Repair with no checkpoint to say which files are live, or in which level.
//!
//! Each entry in each file was once written to the log, and carries its sequence number. So all files are
//! merged into one run, where the newest version of a key wins whatever file it came from.
//!
//! A repair that is run again must not take its own first output for originals. So it begins by
//! putting a note in the checkpoint's place, which says where the originals end. The note is no
//! checkpoint, and the rename that publishes the real one removes it.

use std::path::{Path, PathBuf};

use super::RepairReport;
use super::aside::Aside;
use super::logs::{LEAP, Replayed};
use super::tree::{NewTree, Origin};
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::compaction::{GarbageFilter, Output};
use crate::db::admin::verify::{self, Inspector};
use crate::db::options::Options;
use crate::db::recovery::{claim, directory};
use crate::entry::{Cursor, Kind};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::ids::{LogOffset, Seq};
use crate::layout::{CHECKPOINT, CHECKPOINT_TEMPORARY, Layout, Numbered, OWNER_PREFIX, role_name};
use crate::levels::{self, BOTTOM, Placed};
use crate::merge::Merge;
use crate::segment::{self, RunCursor};
use crate::wal::{Extent, Found, Log};
use crate::{file, forgiving};

const NOTE: &str = "A repair is rebuilding this checkpoint. Run it again. Its own files start at ";

/// `damage` is that of the checkpoint's file.
pub(super) fn rebuild(
    env: &Env,
    dir: &Path,
    options: &Options,
    damage: Vec<Error>,
) -> Result<RepairReport> {
    env.mark("repair.lost_checkpoint");
    let mut new = known_from_markers(env, &verify::given_layout(dir, options))?;
    let layout = directory::choose_layout(env, dir, &new, options)?;
    let _locks = claim::all_dirs(env, &layout, &new, options.lock_deadline)?;
    (new.log_dir, new.cold_dir) = layout.own_dirs();

    let mut files = directory::numbered_files(env, &layout)?;
    let noted = read_note(env, dir)?;
    let first_own = noted.unwrap_or(files.last().map_or(1, |(last, _)| last.number() + 1));
    for (_, scrap) in files.extract_if(.., |(file, _)| file.number() >= first_own) {
        env.mark("repair.removed_scrap");
        file::remove(env, &scrap)?;
    }
    let mut report = RepairReport {
        damage: Inspector::new(env)
            .inspect_loose_files(&layout, damage)?
            .damage,
        rebuilt_checkpoint: true,
        ..RepairReport::default()
    };
    let aside = Aside::new(env, dir, first_own);
    if noted.is_none()
        && directory::list(env, dir)?
            .iter()
            .any(|name| name == CHECKPOINT)
    {
        aside.keep([&dir.join(CHECKPOINT)])?;
    }
    // Also if it is there already, since it may not be durable.
    file::replace(
        env,
        dir,
        CHECKPOINT_TEMPORARY,
        CHECKPOINT,
        note(first_own).as_bytes(),
    )?;

    let factory = options.file_factory(env, layout, first_own + 1);
    let mut tree = NewTree::new(&factory, options, Seq::ZERO);
    let (mut scraps, mut new_files) = (NewFiles::new(env), NewFiles::new(env));
    let flushed_seq = take_segments(&mut tree, &files, &report, &mut scraps)?;
    let mut replayed = take_logs(&mut tree, &files, flushed_seq, &mut scraps)?;
    tree.flush(&mut scraps)?;
    merge_all(&mut tree, &mut new_files)?;
    drop(scraps);

    // A file that nobody misses may have had higher numbers.
    tree.last_seq.0 += LEAP;
    replayed.end.0 += LEAP;
    report.feed_starts_at = Some(replayed.end);
    super::complete(&mut new, tree, replayed, &mut new_files, &mut report)?;

    let originals: Vec<PathBuf> = files.into_iter().map(|(_, path)| path).collect();
    report.set_aside = aside.keep(&originals)?;
    let old_checkpoint = Some(aside.folder().join(CHECKPOINT));
    report
        .set_aside
        .extend(old_checkpoint.filter(|path| env.fs().metadata(path).is_ok()));
    super::publish(&factory, new, new_files, &aside, report, originals)
}

/// A checkpoint with the database's id, and those of the `given` directories that it was using.
fn known_from_markers(env: &Env, given: &Layout) -> Result<Checkpoint> {
    let names = directory::list(env, &given.dir)?;
    let marked = names.iter().find_map(|name| {
        let digits = name.to_str()?.strip_prefix(OWNER_PREFIX)?;
        u64::from_str_radix(digits, 16).ok()
    });
    let database_id = marked.unwrap_or_else(|| env.random_u64());
    let was_own = |role| names.contains(&role_name(database_id, role).into());
    let dir = given.dir.display();
    if let Some((role, _)) = given
        .roles()
        .into_iter()
        .find(|&(role, is_own)| was_own(role) && !is_own)
    {
        return Err(Error::invalid(format!(
            "the database in {dir} has a {role} directory of its own, which only the lost checkpoint named; give its path"
        )));
    }
    let has_files = names.iter().any(|name| Numbered::parse(name).is_some());
    if given.log_dir != given.dir && !was_own("log") && has_files {
        return Err(Error::invalid(format!(
            "the database in {dir} keeps its log there; repair it without naming another directory"
        )));
    }

    let (log_dir, cold_dir) = given.own_dirs();
    let known = Checkpoint {
        database_id,
        log_dir: log_dir.filter(|_| was_own("log")),
        cold_dir: cold_dir.filter(|_| was_own("cold")),
        ..Checkpoint::default()
    };
    super::check_dirs_are_there(env, &known.layout(&given.dir), database_id)?;
    Ok(known)
}

/// The number stands twice, so that damage cannot make another of it.
fn note(first_own: u64) -> String {
    format!("{NOTE}{first_own} ({first_own:x}).\n")
}

fn read_note(env: &Env, dir: &Path) -> Result<Option<u64>> {
    let mut bytes = [0; 256];
    let count = match forgiving::open(env, &dir.join(CHECKPOINT)) {
        Err(Error::Corruption { .. }) => return Ok(None),
        other => other?.0.read_up_to(&mut bytes, 0)?,
    };
    let text = String::from_utf8_lossy(&bytes[..count]);
    let digits = text
        .strip_prefix(NOTE)
        .and_then(|rest| rest.split(' ').next());
    let number = digits.and_then(|digits| digits.parse().ok());
    Ok(number.filter(|&number| text == note(number)))
}

/// Takes every segment, and returns the last commit that one with a description holds. The others
/// may be what a crash left of a flush, and so say nothing of what was flushed.
fn take_segments(
    tree: &mut NewTree<'_>,
    files: &[(Numbered, PathBuf)],
    report: &RepairReport,
    scraps: &mut NewFiles,
) -> Result<Seq> {
    let factory = tree.factory;
    let mut flushed_seq = Seq::ZERO;
    for (_, path) in files
        .iter()
        .filter(|(file, _)| matches!(file, Numbered::Segment(_)))
    {
        let is_damaged = report.damage.iter().any(|found| found.path == *path);
        let segment = match segment::read_meta(&factory.env, path) {
            Err(Error::Corruption { .. } | Error::Io { .. }) if is_damaged => None,
            meta => Some(tree.segment(path.clone(), meta?)),
        };
        if let Some(segment) = &segment {
            flushed_seq = flushed_seq.max(segment.meta().max_seq);
            tree.last_seq = tree.last_seq.max(flushed_seq);
        }
        if let Some(segment) = segment.clone().filter(|_| !is_damaged) {
            let mut cursor = RunCursor::new([segment.clone()].into(), false);
            cursor.seek(&[])?;
            if cursor
                .entry()
                .is_some_and(|entry| entry.kind != Kind::DeleteRange)
            {
                tree.segments.push(Placed {
                    level: 0,
                    in_cold_dir: false,
                    swept: Seq::ZERO,
                    segment,
                });
                continue;
            }
        }
        let origin = segment
            .as_deref()
            .map_or(Origin::Unknown(path), Origin::Described);
        let gaps = tree.salvage(origin, Output::new(factory, scraps, 0, false, Seq::ZERO))?;
        tree.gaps.extend(gaps);
    }
    Ok(flushed_seq)
}

/// A log, as far as it can be read by itself.
struct LooseLog {
    log: Log,
    end: LogOffset,
    last_seq: Option<Seq>,
    /// Whether a writer went on in it after a sync.
    was_used: bool,
}

/// Replays the logs that make up the latest chain.
fn take_logs(
    tree: &mut NewTree<'_>,
    files: &[(Numbered, PathBuf)],
    flushed_seq: Seq,
    scraps: &mut NewFiles,
) -> Result<Replayed> {
    let (env, layout) = (&tree.factory.env, &tree.factory.layout);
    let mut chain: Vec<LooseLog> = Vec::new();
    // Files whose header is lost, and their salt with it: before the chain, and after it.
    let (mut lost_first, mut lost_last) = (None, None);
    for (_, path) in files
        .iter()
        .filter(|(file, _)| matches!(file, Numbered::Log(_)))
    {
        match verify::loose_log(env, path) {
            Ok(Some(log)) => {
                if chain.is_empty() {
                    lost_first = lost_last.take();
                }
                if extend(env, &mut chain, read_alone(env, layout, log)?, flushed_seq) {
                    lost_last = None;
                }
            }
            Ok(None) => {}
            Err(Error::Corruption { .. }) => lost_last = Some(path.clone()),
            Err(error) => return Err(error),
        }
    }

    let logs: Vec<Log> = chain.iter().map(|loose| loose.log).collect();
    let mut replayed = Replayed::new(LogOffset::ZERO, flushed_seq);
    if let Some((path, first)) = lost_first.zip(logs.first()) {
        replayed.note_hole(path, LogOffset::ZERO, first.start);
    }
    replayed.read(&Extent::of_each(&logs, LogOffset::ZERO), tree, scraps)?;
    replayed.finish(lost_last, tree);
    Ok(replayed)
}

fn read_alone(env: &Env, layout: &Layout, log: Log) -> Result<LooseLog> {
    let mut last_seq = None;
    let ending = log.salvage(env, layout, Extent::AtLeast(log.start), &mut |found| {
        if let Found::Record(record) = found {
            last_seq = last_seq.max(record.commit()?.map(|commit| commit.last_seq));
        }
        Ok(())
    })?;
    Ok(LooseLog {
        log,
        end: ending.tail.end,
        last_seq,
        was_used: ending.vouched > log.start,
    })
}

/// Adds a log that was made later than those in `chain`, unless it is of no use. Returns whether.
fn extend(env: &Env, chain: &mut Vec<LooseLog>, next: LooseLog, flushed_seq: Seq) -> bool {
    if let Some(last) = chain.last() {
        if next.end < last.end && !next.was_used {
            env.mark("repair.unfinished_copy_of_tail");
            return false;
        }
        // The logs between were released, so these were too, and only their removal was lost.
        if last.end < next.log.start && last.last_seq.is_some_and(|seq| seq <= flushed_seq) {
            env.mark("repair.obsolete_log");
            chain.clear();
        }
    }
    chain.retain(|earlier| earlier.log.start < next.log.start);
    chain.push(next);
    true
}

/// Replaces the tree's segments by one run with the newest version of each key that is not deleted.
fn merge_all(tree: &mut NewTree<'_>, new_files: &mut NewFiles) -> Result<()> {
    let mut segments = std::mem::take(&mut tree.segments);
    let raw_bytes: u64 = segments.iter().map(|placed| placed.meta().raw_bytes).sum();
    // As few runs as the overlaps allow, because each has a block and a descriptor to itself.
    segments.sort_by(|a, b| a.meta().first_key.cmp(&b.meta().first_key));
    let mut runs: Vec<Vec<Placed>> = Vec::new();
    for placed in segments {
        let ends_before = |last: &Placed| last.meta().last_key < placed.meta().first_key;
        match runs
            .iter_mut()
            .find(|run| run.last().is_some_and(ends_before))
        {
            Some(run) => run.push(placed),
            None => runs.push(vec![placed]),
        }
    }
    let cursors = runs
        .iter()
        .map(|run| RunCursor::new(levels::run_of(run), false));
    let mut input = Merge::new(cursors.collect());

    let range_deletes = tree.deleted_ranges();
    let mut filter = GarbageFilter::new(&[], &range_deletes, &[]);
    let cold = raw_bytes > tree.options.hot_bytes;
    let mut output = Output::new(tree.factory, new_files, BOTTOM, cold, tree.last_seq);
    input.seek(&[])?;
    while let Some(entry) = input.entry() {
        if filter.keeps(&entry) {
            output.add(entry)?;
        }
        input.next()?;
    }
    tree.segments = output.finish()?;
    tree.range_deletes.clear();
    Ok(())
}
