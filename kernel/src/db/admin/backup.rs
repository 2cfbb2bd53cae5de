//! Online backup: one committed state, as a database in a directory of its own.
//!
//! Invariant: from its first file until its checkpoint, the destination holds a durable marker, so
//! that a half-made backup passes neither for a database nor for a place to create one. The source
//! is only read, so no failure here can halt it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::{Pinned, Source};
use crate::checkpoint::{Checkpoint, NewFiles};
use crate::db::commit::CommitQueue;
use crate::db::recovery::{claim, directory};
use crate::env::Env;
use crate::error::{Error, IoAction, Result};
use crate::file::{self, NamedFile};
use crate::ids::{Salt, SegmentId, Seq};
use crate::layout::{CHECKPOINT, CHECKPOINT_TEMPORARY, Layout, UNFINISHED_BACKUP};
use crate::segment::{Meta, Segment};
use crate::wal::{self, Chain, Log, Tuning};

/// How many checkpoints a writer may get ahead by, before the answer is "stale".
const ATTEMPTS: usize = 32;

/// What [`Db::backup`](crate::Db::backup) made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// The backup holds every commit up to this one, and no other.
    pub last_seq: Seq,
    /// The segments that it shares with the source, as hard links.
    pub linked_files: u64,
    /// Their size.
    pub linked_bytes: u64,
    /// The logs, and the segments that could not be linked.
    pub copied_files: u64,
    /// The size of those segments and of the logs' records.
    pub copied_bytes: u64,
}

impl fmt::Display for BackupReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "backed up through sequence number {}: linked {} files ({} bytes), copied {} ({} bytes)",
            self.last_seq,
            self.linked_files,
            self.linked_bytes,
            self.copied_files,
            self.copied_bytes
        )
    }
}

pub(crate) fn backup(source: Source<'_>, dest: &Path) -> Result<BackupReport> {
    let env = &source.context.env;
    source.context.health.check_open()?;
    let _span = tracing::info_span!("backup", dest = %dest.display()).entered();
    let absolute = env.fs().absolute(dest);
    let dest = absolute.map_err(|error| Error::io(IoAction::Open, dest, None, error))?;

    let existed = env.fs().metadata(&dest).is_ok();
    let made = claim(env, &dest).and_then(|()| Backup::new(source, &dest).run());
    if made.is_err() && !existed {
        // This fails, as it should, unless the directory is empty.
        let _ = env.fs().remove_dir(&dest);
    }
    made
}

/// Makes `dest` and puts the marker there, which also keeps a second backup out.
fn claim(env: &Env, dest: &Path) -> Result<()> {
    let check_empty = |own: Option<&str>| {
        let names = directory::list(env, dest)?;
        match names.iter().find(|name| own.is_none_or(|own| *name != own)) {
            None => Ok(()),
            Some(name) => Err(Error::invalid(format!(
                "{} is not empty (it holds {}); a backup needs a new or empty directory",
                dest.display(),
                name.display()
            ))),
        }
    };
    check_empty(None)?;
    claim::create_durably(env, dest)?;
    let marker = dest.join(UNFINISHED_BACKUP);
    NamedFile::create(env, &marker)?;
    let claimed = check_empty(Some(UNFINISHED_BACKUP)).and_then(|()| file::sync_dir(env, dest));
    if claimed.is_err() {
        let _ = file::remove(env, &marker);
    }
    claimed
}

struct Backup<'a> {
    db: Source<'a>,
    env: &'a Env,
    dest: Layout,
    /// The segments that are in place, and whether each is a link. They outlast an attempt.
    segments: BTreeMap<SegmentId, bool>,
}

impl<'a> Backup<'a> {
    fn new(db: Source<'a>, dest: &Path) -> Backup<'a> {
        Backup {
            db,
            env: &db.context.env,
            dest: Layout::plain(dest.to_owned()),
            segments: BTreeMap::new(),
        }
    }

    fn run(mut self) -> Result<BackupReport> {
        let copied = match self.db.queue {
            Some(queue) => self.copy_from_writer(queue),
            None => self.copy_from_disk(),
        };
        let made =
            copied.and_then(|(checkpoint, report)| self.publish(&checkpoint).map(|()| report));
        if made.is_err() {
            self.env.mark("backup.failed");
            // Wherever this stops, what is left is either marked or whole.
            let _ = self.clean_up();
        }
        made
    }

    fn copy_from_writer(&mut self, queue: &CommitQueue) -> Result<(Checkpoint, BackupReport)> {
        let db = self.db;
        let wanted = db.versions.current().visible();
        let pinned = Pinned::new(db)?;
        let source = Checkpoint {
            spare: None,
            ..pinned.checkpoint.clone()
        };
        let (checkpoint, report) =
            (self.copy(&source, Some(wanted))).map_err(|error| db.reader.explain(error))?;
        if report.last_seq < wanted {
            // A failed sync may take buffered commits with it. Its leader halts before it lets go.
            queue.drain()?;
            let log = source
                .logs
                .last()
                .map(|log| db.context.layout().log(log.id));
            let reason = format!("the commits after {} are not there", report.last_seq);
            return Err(Error::corruption(&log.unwrap_or_default(), 0, reason));
        }
        Ok((checkpoint, report))
    }

    /// Nothing holds the files, so what looks like damage is tried again under a new checkpoint.
    fn copy_from_disk(&mut self) -> Result<(Checkpoint, BackupReport)> {
        let dir = &self.db.context.layout().dir;
        let mut source = Checkpoint::read(self.env, dir)?;
        if source.database_id != self.db.versions.current().database_id() {
            return Err(Error::invalid(format!(
                "the database in {} was replaced; open it again",
                dir.display()
            )));
        }
        for _ in 0..ATTEMPTS {
            let damage = match self.copy(&source, None) {
                Err(damage @ Error::Corruption { .. }) => damage,
                other => return other,
            };
            let now = Checkpoint::read(self.env, dir)?;
            if now == source {
                return Err(damage);
            }
            self.env.mark("backup.tried_again");
            source = now;
        }
        Err(Error::Stale { path: dir.clone() })
    }

    /// Brings over the files of `source`, and returns the checkpoint that is to name them.
    fn copy(
        &mut self,
        source: &Checkpoint,
        wanted: Option<Seq>,
    ) -> Result<(Checkpoint, BackupReport)> {
        let mut checkpoint = Checkpoint {
            database_id: self.env.random_u64(),
            spare: None,
            log_dir: None,
            cold_dir: None,
            ..source.clone()
        };
        let mut report = BackupReport::default();
        for live in &mut checkpoint.segments {
            let cold = std::mem::take(&mut live.in_cold_dir);
            self.add_segment(&live.meta, cold, &mut report)?;
        }
        if let Some(meta) = &source.range_deletes {
            self.add_segment(meta, false, &mut report)?;
        }
        self.copy_logs(source, wanted, &mut checkpoint, &mut report)?;
        Ok((checkpoint, report))
    }

    fn add_segment(&mut self, meta: &Meta, cold: bool, report: &mut BackupReport) -> Result<()> {
        if !self.segments.contains_key(&meta.id) {
            let from = self.db.context.layout().segment(meta.id, cold);
            let to = self.dest.segment(meta.id, false);
            let is_linked = self.env.fs().hard_link(&from, &to).is_ok();
            if !is_linked {
                self.copy_segment(meta, from, to)?;
            }
            self.segments.insert(meta.id, is_linked);
        }
        if self.segments[&meta.id] {
            report.linked_files += 1;
            report.linked_bytes += meta.file_bytes;
        } else {
            report.copied_files += 1;
            report.copied_bytes += meta.file_bytes;
        }
        Ok(())
    }

    fn copy_segment(&self, meta: &Meta, from: PathBuf, to: PathBuf) -> Result<()> {
        file::remove(self.env, &to)?;
        NamedFile::open(self.env, &from)?.copy_to(self.env, &to)?;
        self.env.mark("backup.copied_segment");
        let verify = |path: PathBuf| {
            let mut errors = Vec::new();
            let segment = Segment::new(self.db.context.factory.cache.clone(), path, meta.clone());
            segment.verify(&mut |error| errors.push(error))?;
            errors.into_iter().next().map_or(Ok(()), Err)
        };
        // If the original is damaged too, that is the file to name.
        verify(to).or_else(|error| verify(from).and(Err(error)))
    }

    /// Copies the logs record by record: to the commit `wanted` or the durable offset, whichever is
    /// further, or else to the last whole record.
    fn copy_logs(
        &self,
        source: &Checkpoint,
        wanted: Option<Seq>,
        checkpoint: &mut Checkpoint,
        report: &mut BackupReport,
    ) -> Result<()> {
        let layout = self.db.context.layout();
        let chain = Chain::survey(
            self.env,
            layout,
            &source.logs,
            source.spare,
            source.synced_to,
        )?;
        let with_new_salt = |log: &Log| Log {
            salt: Salt(self.env.random_u64()),
            ..*log
        };
        checkpoint.logs = chain.logs().iter().map(with_new_salt).collect();
        let Some((&first, mut later)) = checkpoint.logs.split_first() else {
            return Ok(());
        };

        let mut writer = self.start_log(first)?;
        let mut move_on = |writer: &mut wal::Writer| -> Result<()> {
            while let Some((&next, rest)) = later.split_first()
                && next.start == writer.end()
            {
                writer.sync_as_is()?;
                (*writer, later) = (self.start_log(next)?, rest);
            }
            Ok(())
        };
        move_on(&mut writer)?;
        let mut last_seq = source.flushed_seq;
        chain.replay(first.start, &mut |record| {
            if record.end > source.synced_to && wanted.is_some_and(|wanted| last_seq >= wanted) {
                return Ok(());
            }
            if let Some(commit) = record.commit()? {
                last_seq = last_seq.max(commit.last_seq);
            }
            writer.copy(record)?;
            move_on(&mut writer)
        })?;
        writer.sync_as_is()?;

        checkpoint.synced_to = writer.end();
        report.last_seq = last_seq;
        report.copied_files += checkpoint.logs.len() as u64;
        report.copied_bytes += writer.end().0 - first.start.0;
        Ok(())
    }

    fn start_log(&self, log: Log) -> Result<wal::Writer> {
        let path = self.dest.log(log.id);
        file::remove(self.env, &path)?;
        wal::Writer::start(NamedFile::create(self.env, &path)?, log, Tuning::default())
    }

    fn publish(&self, checkpoint: &Checkpoint) -> Result<()> {
        let (env, dir) = (self.env, &self.dest.dir);
        // Earlier attempts may have brought files that the writer has since replaced.
        for stray in
            directory::inventory(env, &self.dest, checkpoint)?.strays(&self.dest, checkpoint)
        {
            file::remove(env, &stray)?;
        }
        file::sync_dir(env, dir)?;
        checkpoint.publish(env, dir, NewFiles::new(env))?;
        file::remove(env, &dir.join(UNFINISHED_BACKUP))?;
        file::sync_dir(env, dir)
    }

    /// Removes what was copied, unless it has its checkpoint and so is whole.
    fn clean_up(&self) -> Result<()> {
        let (env, dir) = (self.env, &self.dest.dir);
        if directory::list(env, dir)?
            .iter()
            .any(|name| name == CHECKPOINT)
        {
            return Ok(());
        }
        for (_, path) in directory::numbered_files(env, &self.dest)? {
            file::remove(env, &path)?;
        }
        file::remove(env, &dir.join(CHECKPOINT_TEMPORARY))?;
        file::sync_dir(env, dir)?;
        file::remove(env, &dir.join(UNFINISHED_BACKUP))
    }
}
