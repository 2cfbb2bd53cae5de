//! Where a database keeps its files, and what they are called.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::ids::{LogId, SegmentId};

pub(crate) const CHECKPOINT: &str = "CHECKPOINT";
pub(crate) const CHECKPOINT_TEMPORARY: &str = "CHECKPOINT.tmp";
pub(crate) const LOCK: &str = "LOCK";
/// Zeros that hold room on the disk, for when it is full.
pub(crate) const RESERVE: &str = "RESERVE";
/// An empty file that marks a backup until it has its checkpoint.
pub(crate) const UNFINISHED_BACKUP: &str = "UNFINISHED-BACKUP";
/// With the database's id after it, this name claims each directory of a database that has several.
pub(crate) const OWNER_PREFIX: &str = "OWNER-";

/// In the main directory, says that the `role` ("log" or "cold") has a directory of its own. It
/// tells repair what to ask for once the checkpoint is lost.
pub(crate) fn role_name(database_id: u64, role: &str) -> String {
    format!("{}-{role}", owner_name(database_id))
}

pub(crate) fn owner_name(database_id: u64) -> String {
    format!("{OWNER_PREFIX}{database_id:016x}")
}

/// Whether a database gives one of its files this name.
pub(crate) fn is_own_name(name: &OsStr) -> bool {
    let is_fixed = |name: &str| {
        [CHECKPOINT, CHECKPOINT_TEMPORARY, LOCK, RESERVE].contains(&name)
            || name.starts_with(OWNER_PREFIX)
    };
    name.to_str().is_some_and(is_fixed) || Numbered::parse(name).is_some()
}

/// Absolute paths. The log's and the cold tier's are `dir` unless they have their own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub dir: PathBuf,
    pub log_dir: PathBuf,
    pub cold_dir: PathBuf,
}

impl Layout {
    /// Everything in one directory.
    pub(crate) fn plain(dir: PathBuf) -> Layout {
        Layout {
            log_dir: dir.clone(),
            cold_dir: dir.clone(),
            dir,
        }
    }

    pub(crate) fn log(&self, id: LogId) -> PathBuf {
        self.log_dir.join(format!("{:06}.wal", id.0))
    }

    pub(crate) fn segment(&self, id: SegmentId, cold: bool) -> PathBuf {
        let dir = if cold { &self.cold_dir } else { &self.dir };
        dir.join(format!("{:06}.seg", id.0))
    }

    /// The log's and the cold tier's directories, as the checkpoint records them.
    pub(crate) fn own_dirs(&self) -> (Option<String>, Option<String>) {
        let own = |dir: &Path| (dir != self.dir).then(|| dir.to_string_lossy().into_owned());
        (own(&self.log_dir), own(&self.cold_dir))
    }

    /// Each role, and whether it has a directory of its own.
    pub(crate) fn roles(&self) -> [(&'static str, bool); 2] {
        [
            ("log", self.log_dir != self.dir),
            ("cold", self.cold_dir != self.dir),
        ]
    }

    /// Each directory once, the main one first.
    pub(crate) fn dirs(&self) -> Vec<&Path> {
        let mut dirs: Vec<&Path> = vec![&self.dir];
        for dir in [&self.log_dir, &self.cold_dir] {
            if !dirs.contains(&dir.as_path()) {
                dirs.push(dir);
            }
        }
        dirs
    }
}

/// A name that the kernel gives to a log or a segment. The two share one series of numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Numbered {
    Log(LogId),
    Segment(SegmentId),
}

impl Numbered {
    /// `None` unless the kernel would spell the name just so.
    pub(crate) fn parse(name: &OsStr) -> Option<Numbered> {
        let (digits, extension) = name.to_str()?.split_once('.')?;
        let padded = digits.len() == 6 || (digits.len() > 6 && !digits.starts_with('0'));
        if !padded || digits.len() > 18 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let number = digits.parse().ok()?;
        match extension {
            "wal" => Some(Numbered::Log(LogId(number))),
            "seg" => Some(Numbered::Segment(SegmentId(number))),
            _ => None,
        }
    }

    pub(crate) fn number(self) -> u64 {
        match self {
            Numbered::Log(LogId(number)) | Numbered::Segment(SegmentId(number)) => number,
        }
    }
}
