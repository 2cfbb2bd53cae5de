//! Reads every byte that the database depends on, from the files and past every cache of ours.
//!
//! It needs no open database and writes nothing. A writer may remove files meanwhile, so damage
//! counts only in a file that the checkpoint still names afterwards.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Pinned, Source};
use crate::checkpoint::Checkpoint;
use crate::db::options::Options;
use crate::db::recovery::{TornTail, directory};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::forgiving;
use crate::layout::{Layout, Numbered};
use crate::segment::{self, Cache, Meta, Segment};
use crate::wal::{BLOCK_BYTES, Extent, Found, Log, SpareFate};

/// How many checkpoints a writer may get ahead by, before the answer is "stale".
const ATTEMPTS: usize = 32;

/// What [`Db::verify`](crate::Db::verify) or [`Builder::verify`](crate::Builder::verify)
/// read and found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// How many files were read.
    pub files: u64,
    /// How many bytes of logs and segments were checked.
    pub bytes: u64,
    /// By file and offset. Empty if all is well.
    pub damage: Vec<Damage>,
    /// What a crash left of a write, or a write that is under way. It is no damage.
    pub torn_tail: Option<TornTail>,
}

/// One damaged place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// Where the damaged part begins.
    pub offset: u64,
    /// What is wrong with it.
    pub reason: String,
}

impl Damage {
    /// The damage that `error` tells of, or else `error` itself.
    pub(super) fn of(error: Error) -> Result<Damage> {
        let (path, offset, reason) = match error {
            Error::Corruption {
                path,
                offset,
                reason,
            } => (path, offset, reason),
            // Only a read has an offset here.
            Error::Io {
                path,
                offset: Some(offset),
                error,
                ..
            } => (path, offset, format!("the bytes cannot be read: {error}")),
            other => return Err(other),
        };
        Ok(Damage {
            path,
            offset,
            reason,
        })
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, offset) = (self.path.display(), self.offset);
        write!(f, "{path} is damaged at offset {offset}: {}", self.reason)
    }
}

/// Verifies an open database.
pub(crate) fn verify(source: Source<'_>) -> Result<VerifyReport> {
    let (context, layout) = (source.context, source.context.layout());
    context.health.check_open()?;
    if context.options.read_only {
        return verify_directory(&context.env, &layout.dir, &context.options);
    }
    let _span = tracing::info_span!("verify").entered();
    let pinned = Pinned::new(source)?;
    let (_, damage) = Checkpoint::salvage(&context.env, &layout.dir)?;
    let mut report = Inspector::new(&context.env).inspect(layout, &pinned.checkpoint, damage)?;
    // Only a write that is under way can look torn to its own writer.
    report.torn_tail = None;
    // A close removes files whether or not they are pinned.
    context.health.check_open().map(|()| report)
}

/// Verifies a database that need not open, and that a writer may be changing.
pub(crate) fn verify_directory(env: &Env, dir: &Path, options: &Options) -> Result<VerifyReport> {
    let _span = tracing::info_span!("verify").entered();
    let mut inspector = Inspector::new(env);
    for _ in 0..ATTEMPTS {
        let (checkpoint, damage) = directory::salvage_checkpoint(env, dir)?;
        let Some(checkpoint) = checkpoint else {
            return inspector.inspect_loose_files(&given_layout(dir, options), damage);
        };
        let layout = directory::choose_layout(env, dir, &checkpoint, options)?;
        let own_damage = damage.len();
        let report = inspector.inspect(&layout, &checkpoint, damage)?;
        if report.damage.len() <= own_damage {
            return Ok(report);
        }
        let Some(now) = Checkpoint::salvage(env, dir)?.0 else {
            return Ok(report);
        };
        let (before, after) = (checkpoint.files(&layout), now.files(&layout));
        let is_released = |path| before.contains(path) && !after.contains(path);
        let is_stale = report.damage.iter().any(|found| is_released(&found.path));
        if now.opens == checkpoint.opens && !is_stale {
            return Ok(report);
        }
        env.mark("verify.read_again");
    }
    Err(Error::Stale {
        path: dir.to_owned(),
    })
}

/// The directories as the options alone give them.
pub(super) fn given_layout(dir: &Path, options: &Options) -> Layout {
    let own = |path: &Option<PathBuf>| path.as_deref().unwrap_or(dir).to_owned();
    Layout {
        dir: dir.to_owned(),
        log_dir: own(&options.log_dir),
        cold_dir: own(&options.cold_dir),
    }
}

pub(super) struct Inspector {
    env: Env,
    cache: Arc<Cache>,
    /// The length and the damage of each file that was read and can no longer change.
    finished: BTreeMap<PathBuf, (u64, Vec<Error>)>,
}

impl Inspector {
    pub(super) fn new(env: &Env) -> Inspector {
        Inspector {
            env: env.clone(),
            cache: Cache::new(env, 0, 1, 0),
            finished: BTreeMap::new(),
        }
    }

    /// Reads the files that `checkpoint` names. `damage` is that of its own file.
    pub(super) fn inspect(
        &mut self,
        layout: &Layout,
        checkpoint: &Checkpoint,
        damage: Vec<Error>,
    ) -> Result<VerifyReport> {
        let mut tally = Tally::new(damage);
        let (logs, lost_spare) = started_logs(&self.env, layout, checkpoint)?;
        tally.errors.extend(lost_spare);
        for (log, extent) in logs {
            self.log(layout, log, extent, &mut tally)?;
        }
        let segments = checkpoint.segments.iter();
        let segments = segments.map(|live| (&live.meta, live.in_cold_dir));
        for (meta, cold) in segments.chain(checkpoint.range_deletes.iter().map(|m| (m, false))) {
            self.segment(layout.segment(meta.id, cold), meta, &mut tally)?;
        }
        tally.finish()
    }

    /// With no checkpoint to say which files are live, holds each against what it says of itself.
    pub(super) fn inspect_loose_files(
        &mut self,
        layout: &Layout,
        damage: Vec<Error>,
    ) -> Result<VerifyReport> {
        let mut tally = Tally::new(damage);
        for (numbered, path) in directory::numbered_files(&self.env, layout)? {
            let inspected = match numbered {
                Numbered::Segment(_) => segment::read_meta(&self.env, &path)
                    .and_then(|meta| self.segment(path, &meta, &mut tally)),
                Numbered::Log(_) => loose_log(&self.env, &path).and_then(|log| match log {
                    Some(log) => self.log(layout, log, Extent::AtLeast(log.start), &mut tally),
                    None => Ok(()),
                }),
            };
            tally.errors.extend(inspected.err());
        }
        tally.finish()
    }

    fn log(&mut self, layout: &Layout, log: Log, extent: Extent, tally: &mut Tally) -> Result<()> {
        let path = layout.log(log.id);
        if let Some((bytes, errors)) = self.finished.get(&path) {
            tally.add(*bytes, errors);
            return Ok(());
        }
        let mut errors = Vec::new();
        let ending = log.salvage(&self.env, layout, extent, &mut |found| {
            if let Found::Hole(error, _) | Found::Flaw(error) = found {
                errors.push(error);
            }
            Ok(())
        })?;
        let bytes = ending.tail.end.0 - log.start.0;
        tally.add(bytes, &errors);
        tally.report.torn_tail = (ending.tail.torn).map(|(path, offset, bytes)| TornTail {
            path,
            offset,
            bytes,
        });
        if let Extent::UpTo(_) = extent {
            self.finished.insert(path, (bytes, errors));
        }
        Ok(())
    }

    fn segment(&mut self, path: PathBuf, meta: &Meta, tally: &mut Tally) -> Result<()> {
        if !self.finished.contains_key(&path) {
            let mut errors = Vec::new();
            let segment = Segment::new(self.cache.clone(), path.clone(), meta.clone());
            segment.verify(&mut |error| errors.push(error))?;
            self.finished
                .insert(path.clone(), (meta.file_bytes, errors));
        }
        let (bytes, errors) = &self.finished[&path];
        tally.add(*bytes, errors);
        Ok(())
    }
}

type Extents = Vec<(Log, Extent)>;

/// The checkpoint's logs, with the spare if it has started, and the damage if that is not known.
pub(super) fn started_logs(
    env: &Env,
    layout: &Layout,
    checkpoint: &Checkpoint,
) -> Result<(Extents, Option<Error>)> {
    let (mut logs, mut synced, mut lost) = (checkpoint.logs.clone(), checkpoint.synced_to, None);
    if let Some((spare, &last)) = checkpoint.spare.zip(logs.last()) {
        match spare.fate(env, layout, last, synced)? {
            SpareFate::Unused => {}
            SpareFate::Empty(start) => synced = start,
            SpareFate::Started(log) => logs.push(log),
            SpareFate::Lost(error) => lost = Some(error),
        }
    }
    Ok((Extent::of_each(&logs, synced), lost))
}

/// The log that a file says it is, or `None` if it never got as far as a record.
pub(super) fn loose_log(env: &Env, path: &Path) -> Result<Option<Log>> {
    let (file, _) = forgiving::open(env, path)?;
    match Log::read_header(&file) {
        Ok(log) if path.file_name().and_then(Numbered::parse) == Some(Numbered::Log(log.id)) => {
            Ok(Some(log))
        }
        Ok(_) => Err(Error::corruption(
            path,
            0,
            "the header is that of another log",
        )),
        Err(Error::Corruption { .. }) if file.size()? <= BLOCK_BYTES => Ok(None),
        Err(error) => Err(error),
    }
}

struct Tally {
    report: VerifyReport,
    errors: Vec<Error>,
}

impl Tally {
    /// Starts with the checkpoint and its damage.
    fn new(errors: Vec<Error>) -> Tally {
        let report = VerifyReport {
            files: 1,
            ..VerifyReport::default()
        };
        Tally { report, errors }
    }

    fn add(&mut self, bytes: u64, errors: &[Error]) {
        self.report.files += 1;
        self.report.bytes += bytes;
        self.errors.extend_from_slice(errors);
    }

    fn finish(mut self) -> Result<VerifyReport> {
        for error in self.errors {
            self.report.damage.push(Damage::of(error)?);
        }
        let damage = &mut self.report.damage;
        damage.sort_by(|a, b| (&a.path, a.offset).cmp(&(&b.path, b.offset)));
        damage.dedup();
        Ok(self.report)
    }
}
