//! Brings the files of one committed state to a target, while the writer goes on.
//!
//! A read-only handle holds no file, so whatever needs the source comes first, and the long reads
//! that verify come last.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::BackupReport;
use super::immutable::{FileKey, Immutable};
use crate::checkpoint::Checkpoint;
use crate::db::admin::{Pinned, Source};
use crate::db::commit::CommitQueue;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::{self, NamedFile};
use crate::ids::{LogOffset, Salt, Seq};
use crate::wal::{self, Chain, Log, Tuning};

/// How many checkpoints a writer may get ahead by, before the answer is "stale".
const ATTEMPTS: usize = 32;

/// Where the files of a backup go.
pub(super) trait Target {
    /// Puts a file in place, with its bytes synced. A copy is verified, and no other file is read.
    fn add(&mut self, file: &Immutable<'_>) -> Result<Way>;

    /// Reads all of a file that [`add`](Self::add) did not copy.
    fn verify(&mut self, file: &Immutable<'_>) -> Result<Way>;

    /// Where to write this log.
    fn log_path(&self, log: Log) -> PathBuf;
}

/// How a file has got to the target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Linked,
    Copied,
    /// An earlier backup has stored it.
    Reused,
}

/// A state whose files are all at the target.
pub(super) struct Captured {
    /// Names the files, as those of a new database in one directory.
    pub checkpoint: Checkpoint,
    pub report: BackupReport,
}

pub(super) fn capture(db: Source<'_>, target: &mut dyn Target, verify: bool) -> Result<Captured> {
    let mut capture = Capture {
        db,
        env: &db.context.env,
        target,
        verify,
        placed: BTreeMap::new(),
    };
    match db.queue {
        Some(queue) => capture.copy_from_writer(queue),
        None => capture.copy_from_disk(),
    }
}

struct Capture<'a> {
    db: Source<'a>,
    env: &'a Env,
    target: &'a mut dyn Target,
    verify: bool,
    /// The immutable files at the target. They outlast an attempt.
    placed: BTreeMap<FileKey, Placed>,
}

#[derive(Clone, Copy)]
struct Placed {
    way: Way,
    is_verified: bool,
}

impl Capture<'_> {
    fn copy_from_writer(&mut self, queue: &CommitQueue) -> Result<Captured> {
        let db = self.db;
        let wanted = db.versions.current().visible();
        let pinned = Pinned::new(db)?;
        let source = Checkpoint {
            spare: None,
            ..pinned.checkpoint.clone()
        };
        let captured =
            (self.copy(&source, Some(wanted))).map_err(|error| db.reader.explain(error))?;
        if captured.report.last_seq < wanted {
            // A failed sync may take buffered commits with it. Its leader halts before it lets go.
            queue.drain()?;
            return Err(self.cut_log(&captured));
        }
        Ok(captured)
    }

    /// Nothing holds the files, so what looks like damage is tried again under a new checkpoint.
    fn copy_from_disk(&mut self) -> Result<Captured> {
        let (dir, seen) = (&self.db.context.layout().dir, self.db.versions.current());
        let mut source = Checkpoint::read(self.env, dir)?;
        for _ in 0..ATTEMPTS {
            if source.database_id != seen.database_id() {
                return Err(Error::invalid(format!(
                    "the database in {} was replaced; open it again",
                    dir.display()
                )));
            }
            let damage = match self.copy(&source, None) {
                Err(damage @ Error::Corruption { .. }) => damage,
                // A cut can take every voucher with it, but this handle has read them before.
                Ok(captured) if seen.reaches_past(&captured.checkpoint) => self.cut_log(&captured),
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

    /// The damage of a log that ends before commits which it is known to have held.
    fn cut_log(&self, captured: &Captured) -> Error {
        let log = captured.checkpoint.logs.last();
        let path = log.map(|log| self.db.context.layout().log(log.id));
        let last_seq = captured.report.last_seq;
        let reason = format!("the commits after {last_seq} are not there");
        Error::corruption(&path.unwrap_or_default(), 0, reason)
    }

    /// Brings over the files of `source`.
    fn copy(&mut self, source: &Checkpoint, wanted: Option<Seq>) -> Result<Captured> {
        let mut checkpoint = Checkpoint {
            database_id: self.env.random_u64(),
            spare: None,
            log_dir: None,
            cold_dir: None,
            ..source.clone()
        };
        for live in &mut checkpoint.segments {
            live.in_cold_dir = false;
        }
        let files = Immutable::all(self.db.context, source);
        for file in &files {
            self.place(file)?;
        }
        let mut report = BackupReport::default();
        self.copy_logs(source, wanted, &mut checkpoint, &mut report)?;

        for file in &files {
            let (count, bytes) = match self.settle(file)? {
                Way::Linked => (&mut report.linked_files, &mut report.linked_bytes),
                Way::Copied => (&mut report.copied_files, &mut report.copied_bytes),
                Way::Reused => (&mut report.reused_files, &mut report.reused_bytes),
            };
            *count += 1;
            *bytes += file.bytes();
        }
        if self.verify {
            self.verify_logs(&checkpoint)?;
        }
        Ok(Captured { checkpoint, report })
    }

    fn place(&mut self, file: &Immutable<'_>) -> Result<()> {
        if !self.placed.contains_key(&file.key()) {
            let way = self.target.add(file)?;
            let is_verified = way == Way::Copied;
            self.placed.insert(file.key(), Placed { way, is_verified });
        }
        Ok(())
    }

    /// Verifies a file that is in place, if that is still to be done.
    fn settle(&mut self, file: &Immutable<'_>) -> Result<Way> {
        let placed = self.placed.get_mut(&file.key()).expect("it is in place");
        if self.verify && !placed.is_verified {
            placed.way = self.target.verify(file)?;
            placed.is_verified = true;
        }
        Ok(placed.way)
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
        let path = self.target.log_path(log);
        file::remove(self.env, &path)?;
        wal::Writer::start(NamedFile::create(self.env, &path)?, log, Tuning::default())
    }

    /// Reads the copies of the logs back.
    fn verify_logs(&self, checkpoint: &Checkpoint) -> Result<()> {
        let later_starts = checkpoint.logs.iter().skip(1).map(|next| next.start);
        let ends: Vec<LogOffset> = later_starts.chain([checkpoint.synced_to]).collect();
        for (&log, end) in checkpoint.logs.iter().zip(ends) {
            let file = NamedFile::open(self.env, &self.target.log_path(log))?;
            log.check_header(&file)?;
            let mut reader = wal::Reader::new(file, log);
            while reader.next_vouched(end)?.is_some() {}
        }
        Ok(())
    }
}
