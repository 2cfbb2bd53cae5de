//! What opening a database found and did.

use std::fmt;
use std::path::PathBuf;

use crate::ids::Seq;

/// What an open replayed, dropped and cleaned up, from [`Db::recovery_report`](crate::Db::recovery_report).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryReport {
    /// Whether this open created the database.
    pub created: bool,
    /// The commits that were read from the log, because no segment held them yet.
    pub replayed_commits: u64,
    /// The bytes of log that they took up.
    pub replayed_bytes: u64,
    /// How many of those bytes were not known to be synced, and so were written again.
    pub copied_bytes: u64,
    /// What was left of a write that a crash cut short. A writable open drops it for good.
    pub torn_tail: Option<TornTail>,
    /// Files that the kernel had made and no longer needs.
    pub removed_files: Vec<PathBuf>,
    /// The last commit in the database.
    pub last_seq: Seq,
}

/// Bytes at the end of the log that are no whole record, and that nothing says were synced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TornTail {
    /// The log file.
    pub path: PathBuf,
    /// Where in the file they start.
    pub offset: u64,
    /// How far they reach.
    pub bytes: u64,
}

impl fmt::Display for RecoveryReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.created {
            return f.write_str("created a new database");
        }
        write!(
            f,
            "replayed {} commits ({} bytes)",
            self.replayed_commits, self.replayed_bytes
        )?;
        if let Some(TornTail {
            path,
            offset,
            bytes,
        }) = &self.torn_tail
        {
            write!(
                f,
                ", dropped a torn tail of {bytes} bytes at offset {offset} of {}",
                path.display()
            )?;
        }
        if !self.removed_files.is_empty() {
            write!(f, ", removed {} unused files", self.removed_files.len())?;
        }
        Ok(())
    }
}
