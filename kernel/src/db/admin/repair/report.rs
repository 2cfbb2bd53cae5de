//! What a repair found, did and gave up.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use crate::db::admin::Damage;
use crate::ids::{LogOffset, Seq};

/// What [`Builder::repair`](crate::Builder::repair) found, did and gave up. It displays as lines
/// of text, with keys escaped.
///
/// A key has its right value unless it lies in `lost_keys`, one of `lost_commits` wrote it, its
/// keyspace is gone, or `rebuilt_checkpoint` is set. After a crash, damage to the end of the log can
/// also pass for a torn write, and only `commits_end_at` shows what that cost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// What was wrong. If nothing was, nothing has changed.
    pub damage: Vec<Damage>,
    /// The ranges in which keys may be gone.
    pub lost_keys: Vec<LostKeys>,
    /// The commits that are gone, each of them whole. The keys that they wrote or deleted have the
    /// values from before.
    pub lost_commits: Vec<LostCommits>,
    /// Set if logs or segments were mended: no commit after this one survives. Repair numbers its
    /// own writes from here, so hold a [`Receipt`](crate::Receipt) against this, and not against
    /// the last sequence number of the next open.
    pub commits_end_at: Option<Seq>,
    /// Whether both copies of the checkpoint were lost. Nothing then tells which files were live,
    /// so a deleted key, or a write that a crash or a resume had undone, may be back anywhere. A file that is
    /// missing too goes unnoticed.
    pub rebuilt_checkpoint: bool,
    /// Whether a keyspace may be gone altogether, having lost both its name and all of its keys.
    /// `lost_keys` cannot list such a one.
    pub keyspaces_may_be_gone: bool,
    /// The names that were given to keyspaces that had data but no name.
    pub recovered_keyspaces: Vec<String>,
    /// Set if the change feed lost its older part. Offsets before this one get
    /// [`Error::FeedExpired`](crate::Error::FeedExpired).
    pub feed_starts_at: Option<LogOffset>,
    /// Where the replaced files are now. The database no longer needs them.
    pub set_aside: Vec<PathBuf>,
    /// The file that holds this report as text, if anything was repaired.
    pub saved_as: Option<PathBuf>,
    /// The saved reports of earlier repairs, such as one that was cut short just as it finished.
    pub earlier_reports: Vec<PathBuf>,
}

/// A range of one keyspace in which a damaged segment held entries, or may have.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LostKeys {
    /// The segment.
    pub path: PathBuf,
    /// Where in it the damage begins.
    pub offset: u64,
    /// The keyspace's name, or `None` for the names of keyspaces and the cursors.
    pub keyspace: Option<String>,
    /// No lost key is less than this. `None` stands for the keyspace's start.
    pub first: Option<Vec<u8>>,
    /// No lost key is greater than this. `None` stands for the keyspace's end.
    pub last: Option<Vec<u8>>,
    /// Whether an overwritten or deleted value may be back in the range. If not, each key there has
    /// its right value or none.
    pub older_values_may_show: bool,
}

/// Commits that lay in a damaged stretch of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LostCommits {
    /// The log in which the stretch starts.
    pub path: PathBuf,
    /// The sequence numbers of their writes. None is used again.
    pub seqs: RangeInclusive<Seq>,
    /// Where they lay in the log.
    pub offsets: Range<LogOffset>,
    /// Whether no commit survives after them. The ranges then end at safe bounds, and there may
    /// have been no commit in them at all.
    pub at_the_end: bool,
}

impl RepairReport {
    /// Whether any key may now have another value than it should.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// stormkeel::Db::open(dir.path())?.put("key", "value")?;
    /// assert!(!stormkeel::Db::builder(dir.path()).repair()?.has_losses());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn has_losses(&self) -> bool {
        self.rebuilt_checkpoint || !self.lost_keys.is_empty() || !self.lost_commits.is_empty()
    }
}

impl fmt::Display for RepairReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for damage in &self.damage {
            writeln!(f, "{damage}")?;
        }
        if self.rebuilt_checkpoint {
            writeln!(
                f,
                "rebuilt the checkpoint from the files that are there: older values, and writes that a crash or a resume had undone, may show anywhere"
            )?;
        }
        for keys in &self.lost_keys {
            writeln!(f, "gave up {keys}")?;
        }
        if self.keyspaces_may_be_gone {
            writeln!(
                f,
                "gave up any keyspace that lost both its name and all of its keys"
            )?;
        }
        for commits in &self.lost_commits {
            writeln!(f, "gave up {commits}")?;
        }
        for name in &self.recovered_keyspaces {
            writeln!(f, "a keyspace that had lost its name is now {name:?}")?;
        }
        if let Some(offset) = self.feed_starts_at {
            writeln!(f, "the change feed now starts at offset {offset}")?;
        }
        for path in &self.set_aside {
            writeln!(f, "set aside {}", path.display())?;
        }
        for path in &self.earlier_reports {
            writeln!(f, "an earlier repair left its report in {}", path.display())?;
        }
        let outcome = if self.has_losses() { "with" } else { "without" };
        match &self.saved_as {
            Some(path) => write!(
                f,
                "repaired {outcome} losses; this report is in {}",
                path.display()
            ),
            None => f.write_str("no damage; nothing was changed"),
        }
    }
}

impl fmt::Display for LostKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bound = |key: &Option<Vec<u8>>, open: &str| match key {
            Some(key) => format!("\"{}\"", key.escape_ascii()),
            None => open.to_owned(),
        };
        let (first, last) = (
            bound(&self.first, "the start"),
            bound(&self.last, "the end"),
        );
        match &self.keyspace {
            Some(name) => write!(f, "keys from {first} to {last} of the keyspace {name:?}")?,
            None => f.write_str("some names of keyspaces or cursors")?,
        }
        if self.older_values_may_show {
            f.write_str(", where older values may show")?;
        }
        Ok(())
    }
}

impl fmt::Display for LostCommits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, last) = (self.seqs.start(), self.seqs.end());
        let Range { start, end } = self.offsets;
        if self.at_the_end {
            write!(
                f,
                "any commits from sequence number {first} and log offset {start} on"
            )
        } else {
            write!(
                f,
                "the commits with sequence numbers {first} to {last}, at log offsets {start} to {end}"
            )
        }
    }
}
