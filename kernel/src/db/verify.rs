//! Reads every byte that the database depends on, from the files and past every cache of ours.

use std::path::PathBuf;

use super::core::Core;
use crate::checkpoint::Checkpoint;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::LogOffset;
use crate::wal::{Log, Reader};

/// What [`Db::verify`](super::Db::verify) read and found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// How many files were read.
    pub files: u64,
    /// How many bytes of logs and segments were checked.
    pub bytes: u64,
    /// Empty if all is well.
    pub damage: Vec<Damage>,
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

impl Core {
    pub(super) fn verify(&self) -> Result<VerifyReport> {
        let _span = tracing::info_span!("verify").entered();
        let pinned = self.pin()?;
        let mut report = VerifyReport {
            files: 1,
            ..VerifyReport::default()
        };
        let mut errors = Vec::from_iter(Checkpoint::read(&self.env, &self.layout().dir).err());

        let logs = &pinned.checkpoint.logs;
        let ends = logs
            .iter()
            .skip(1)
            .map(|next| next.start)
            .chain([pinned.checkpoint.synced_to]);
        for (&log, end) in logs.iter().zip(ends) {
            errors.extend(self.verify_log(log, end).err());
            report.files += 1;
            report.bytes += end.0 - log.start.0;
        }
        for segment in pinned.levels.files() {
            let stopped = segment.verify(&mut |error| errors.push(error));
            errors.extend(stopped.err());
            report.files += 1;
            report.bytes += segment.meta().file_bytes;
        }

        for error in errors {
            match self.explain(error) {
                Error::Corruption {
                    path,
                    offset,
                    reason,
                } => report.damage.push(Damage {
                    path,
                    offset,
                    reason,
                }),
                other => return Err(other),
            }
        }
        Ok(report)
    }

    fn verify_log(&self, log: Log, end: LogOffset) -> Result<()> {
        let file = NamedFile::open(&self.env, &self.layout().log(log.id))?;
        log.check_header(&file)?;
        let mut reader = Reader::new(file, log);
        while let Some(record) = reader.next_vouched(end)? {
            record.commit()?;
        }
        Ok(())
    }
}
