//! What the calls on a directory of backups return.

use std::fmt;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::db::admin::Damage;
use crate::ids::Seq;

/// One of the [`Backups`](crate::Backups) of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// Its number. A later backup has a higher one, and none is used twice.
    pub id: u64,
    /// When it was begun, by the wall clock, to the millisecond.
    pub created: SystemTime,
    /// The directory of the database that it was taken of.
    pub source: PathBuf,
    /// It holds every commit up to this one, and no other.
    pub last_seq: Seq,
    /// How many files a restore makes.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// The size of those that no other backup shares, which removing it would give back.
    pub own_bytes: u64,
}

/// What [`Backups::list`](crate::Backups::list) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupListing {
    /// Oldest first.
    pub backups: Vec<BackupInfo>,
    /// The backups that are left out, because their lists of files are damaged.
    pub damage: Vec<BackupDamage>,
}

/// What [`Backups::verify`](crate::Backups::verify) read and found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupCheck {
    /// The backups that were checked, oldest first.
    pub backups: Vec<u64>,
    /// How many stored files were read. A shared one is read once.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Empty if each of them can be restored.
    pub damage: Vec<BackupDamage>,
}

/// A damaged file in a directory of backups.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupDamage {
    /// The file, and what is wrong with it.
    pub damage: Damage,
    /// Every backup that needs the file, oldest first.
    pub backups: Vec<u64>,
}

impl fmt::Display for BackupDamage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (damage, backups) = (&self.damage, numbered(&self.backups));
        write!(f, "{damage}; {backups} cannot be restored")
    }
}

/// What [`Backups::prune`](crate::Backups::prune) or [`Backups::remove`](crate::Backups::remove)
/// took away.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PruneReport {
    /// The backups that are gone, oldest first.
    pub removed: Vec<u64>,
    /// Those that are left.
    pub kept: Vec<u64>,
    /// The stored files that no backup needed any more, and what a crash had left.
    pub freed_files: u64,
    /// Their size.
    pub freed_bytes: u64,
}

impl fmt::Display for PruneReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "removed {}, and kept {}: freed {} files ({} bytes)",
            numbered(&self.removed),
            self.kept.len(),
            self.freed_files,
            self.freed_bytes
        )
    }
}

/// As in "backups 1, 2".
pub(super) fn numbered(ids: &[u64]) -> String {
    match ids {
        [] => "no backup".to_owned(),
        [id] => format!("backup {id}"),
        _ => {
            let ids = Vec::from_iter(ids.iter().map(u64::to_string));
            format!("backups {}", ids.join(", "))
        }
    }
}
