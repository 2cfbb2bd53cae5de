//! Reads the logs that a checkpoint lists, after a stop of any kind.
//!
//! There are two passes. The survey finds how far the last log is known to have been synced, and
//! the replay then reads the records. In that order, every synced byte was written before the
//! replay reads it, even when another process is still writing.

use std::path::PathBuf;

use super::record::BLOCK_BYTES;
use super::survey::Survey;
use super::verdict::{Evidence, Verdict, judge};
use super::{Log, Reader, Record, Spare, Step};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::LogOffset;
use crate::layout::Layout;

/// The logs that have started, and how far they are known to have been synced.
pub(crate) struct Chain<'a> {
    env: &'a Env,
    layout: &'a Layout,
    logs: Vec<Log>,
    /// How far the checkpoint says that the log was synced, or the header of an empty spare does.
    checkpoint_synced: LogOffset,
    last: Survey,
}

/// How the log ends.
pub(crate) struct Tail {
    /// The end of the last whole record.
    pub end: LogOffset,
    /// The file, position and length of the bytes that were left of a torn write.
    pub torn: Option<(PathBuf, u64, u64)>,
}

impl<'a> Chain<'a> {
    /// Finds which logs have started. `logs`, `spare` and `synced` come from the checkpoint.
    pub(crate) fn survey(
        env: &'a Env,
        layout: &'a Layout,
        logs: &[Log],
        spare: Option<Spare>,
        mut synced: LogOffset,
    ) -> Result<Chain<'a>> {
        let mut logs = logs.to_vec();
        let mut last = None;
        if let Some(spare) = spare {
            let file = NamedFile::open(env, &layout.log(spare.id))?;
            let survey = Survey::of(&file, spare.salt, BLOCK_BYTES)?;
            match spare.read_header(&file) {
                Ok(log) if log.start < synced => {
                    let reason = "the log starts before the end of the one before it";
                    return Err(Error::corruption(file.path(), 0, reason));
                }
                // A header with nothing after it may not be synced, and may yet vanish. What it
                // says of the log before holds regardless.
                Ok(log) if survey.used_bytes == 0 => synced = log.start,
                Ok(log) => {
                    env.mark("recovery.spare_had_started");
                    logs.push(log);
                    last = Some(survey);
                }
                // With no record to vouch for the header, the rotation never finished.
                Err(Error::Corruption { .. } | Error::NewerFormat { .. })
                    if survey.vouched.is_none() => {}
                Err(error) => return Err(error),
            }
        }
        if let (None, Some(log)) = (last, logs.last()) {
            let file = NamedFile::open(env, &layout.log(log.id))?;
            last = Some(Survey::of(&file, log.salt, log.position(synced))?);
        }
        Ok(Chain {
            env,
            layout,
            logs,
            checkpoint_synced: synced,
            last: last.unwrap_or_default(),
        })
    }

    pub(crate) fn logs(&self) -> &[Log] {
        &self.logs
    }

    /// Everything before this offset was synced. What follows may exist only in a cache.
    pub(crate) fn vouched(&self) -> LogOffset {
        let last_start = self.logs.last().map(|log| log.start);
        let by_logs = last_start.max(self.last.vouched).unwrap_or_default();
        by_logs.max(self.checkpoint_synced)
    }

    /// Visits each whole record from `from`, which is where one starts.
    pub(crate) fn replay(
        &self,
        from: LogOffset,
        visit: &mut dyn FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<Tail> {
        let mut tail = Tail {
            end: from,
            torn: None,
        };
        for (index, &log) in self.logs.iter().enumerate() {
            let successor = self.logs.get(index + 1).map(|next| next.start);
            if successor.is_none_or(|end| end > from) {
                tail = self.replay_one(log, from, successor, visit)?;
            }
        }
        Ok(tail)
    }

    fn replay_one(
        &self,
        log: Log,
        from: LogOffset,
        successor: Option<LogOffset>,
        visit: &mut dyn FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<Tail> {
        let path = self.layout.log(log.id);
        let file = NamedFile::open(self.env, &path)?;
        log.check_header(&file)?;
        let mut reader = Reader::new(file, log);
        if from > log.start {
            reader.seek(from);
        }
        let (bad_position, reason) = loop {
            match reader.next(successor.unwrap_or(LogOffset(u64::MAX)))? {
                Step::Record(record) => visit(&record)?,
                Step::End => break (0, ""),
                Step::Bad {
                    position, reason, ..
                } => break (position, reason),
            }
        };

        let end = reader.offset();
        let position = log.position(end);
        let debris_bytes = self.last.used_bytes.saturating_sub(position);
        let verdict = judge(Evidence {
            stop: end,
            garbage: debris_bytes > 0,
            successor,
            checkpoint: self.checkpoint_synced,
            record: self.last.vouched.unwrap_or_default(),
        });
        let torn = match verdict {
            Verdict::End => None,
            Verdict::TornTail => Some((path, position, debris_bytes)),
            Verdict::Corrupt(proof) => {
                self.env.mark("recovery.log_is_corrupt");
                return Err(Error::corruption(
                    &path,
                    bad_position,
                    format!("{reason}, and {proof}"),
                ));
            }
        };
        Ok(Tail { end, torn })
    }
}
