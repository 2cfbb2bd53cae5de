//! Makes sound code wrong from outside, by a filesystem that lies to it.
//!
//! It shows that a campaign can fail, and what a failure looks like. The code under test is
//! unchanged: only its `Env` is wrapped.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use stormkeel::env::Env;
use stormkeel_sim::CallKind;
use wildmatch::WildMatch;

use crate::error::ParseError;
use crate::interpose::{Interposer, interpose};

/// A mistake that is made on behalf of the code under test, to see that a test can fail.
///
/// Logs, segments and checkpoints are the kernel's files. The other kinds suit any code, and a
/// [`PathSabotage`] picks files of your own. It prints and parses as its name on the command line,
/// such as `skip-wal-sync`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Sabotage {
    /// The sync of a log does nothing.
    SkipWalSync,
    /// The sync of a segment does nothing.
    SkipSegmentSync,
    /// The sync of a new checkpoint does nothing.
    SkipCheckpointSync,
    /// The sync of a directory does nothing.
    SkipDirSync,
    /// A sync that fails reports success.
    SwallowSyncError,
    /// A write that fails reports success.
    SwallowWriteError,
}

impl Sabotage {
    /// Every kind.
    pub const ALL: &[Sabotage] = &[
        Sabotage::SkipWalSync,
        Sabotage::SkipSegmentSync,
        Sabotage::SkipCheckpointSync,
        Sabotage::SkipDirSync,
        Sabotage::SwallowSyncError,
        Sabotage::SwallowWriteError,
    ];

    /// `env`, with this mistake in it.
    pub fn apply(self, env: Env) -> Env {
        Mistake::Named(self).wrap(env, None)
    }
}

impl fmt::Display for Sabotage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Sabotage {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Sabotage, ParseError> {
        let names = Vec::from_iter(Sabotage::ALL.iter().map(ToString::to_string));
        match names.iter().position(|known| known == name) {
            Some(index) => Ok(Sabotage::ALL[index]),
            None => Err(ParseError::new(name, "sabotage", names.join(", "))),
        }
    }
}

/// A mistake like a [`Sabotage`], made on the files and directories that match a pattern.
///
/// In a pattern, `*` stands for any text and `?` for any one character. A pattern with a `/` is held
/// against the whole absolute path, and any other against the last name in it. A file goes by the
/// path with which it was opened, whatever it has been renamed to since.
///
/// ```
/// use stormkeel_crashtest::PathSabotage;
///
/// let sabotage = PathSabotage::skip_syncs("*.journal");
/// assert_eq!(sabotage.to_string(), r#"skip-syncs of "*.journal""#);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PathSabotage {
    lie: Lie,
    pattern: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Lie {
    SkipSyncs,
    SwallowSyncErrors,
    SwallowWriteErrors,
}

impl PathSabotage {
    /// The sync of a file or directory that matches does nothing.
    pub fn skip_syncs(pattern: impl Into<String>) -> PathSabotage {
        PathSabotage::new(Lie::SkipSyncs, pattern.into())
    }

    /// A failed sync of a file or directory that matches reports success.
    pub fn swallow_sync_errors(pattern: impl Into<String>) -> PathSabotage {
        PathSabotage::new(Lie::SwallowSyncErrors, pattern.into())
    }

    /// A failed write to a file that matches reports success.
    pub fn swallow_write_errors(pattern: impl Into<String>) -> PathSabotage {
        PathSabotage::new(Lie::SwallowWriteErrors, pattern.into())
    }

    /// `env`, with this mistake in it.
    pub fn apply(&self, env: Env) -> Env {
        Mistake::OnPaths(self.clone()).wrap(env, None)
    }

    fn new(lie: Lie, pattern: String) -> PathSabotage {
        PathSabotage { lie, pattern }
    }

    fn matches(&self, absolute: &Path) -> bool {
        let text = match self.pattern.contains('/') {
            true => Some(absolute.as_os_str()),
            false => absolute.file_name(),
        };
        text.is_some_and(|text| WildMatch::new(&self.pattern).matches(&text.to_string_lossy()))
    }
}

impl fmt::Display for PathSabotage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lie.serialize(&mut *f)?;
        write!(f, " of {:?}", self.pattern)
    }
}

/// A sabotage of either type.
#[derive(Clone, Debug)]
pub(crate) enum Mistake {
    Named(Sabotage),
    OnPaths(PathSabotage),
}

impl Mistake {
    /// `env`, with this mistake in it. The `victim`, if there is one, hears of each lie.
    pub fn wrap(&self, env: Env, victim: Option<Box<dyn Victim>>) -> Env {
        let saboteur = Saboteur {
            mistake: self.clone(),
            honest: env.clone(),
            victim,
        };
        interpose(env, Arc::new(saboteur))
    }

    /// The sabotage, if it is one that has a name on the command line.
    pub fn named(&self) -> Option<Sabotage> {
        match self {
            Mistake::Named(sabotage) => Some(*sabotage),
            Mistake::OnPaths(_) => None,
        }
    }

    /// What must happen for it to tell its lie.
    pub fn occasion(&self) -> &'static str {
        match self {
            Mistake::Named(Sabotage::SwallowSyncError) => "a sync that fails",
            Mistake::Named(Sabotage::SwallowWriteError) => "a write that fails",
            Mistake::Named(Sabotage::SkipDirSync) => "the sync of a directory",
            Mistake::Named(_) => {
                "the sync of that file of the kernel's; a `PathSabotage` picks other files"
            }
            Mistake::OnPaths(sabotage) => match sabotage.lie {
                Lie::SkipSyncs => "the sync of a path that matches",
                Lie::SwallowSyncErrors => "a sync that fails, on a path that matches",
                Lie::SwallowWriteErrors => "a write that fails, on a path that matches",
            },
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Mistake::Named(sabotage) => sabotage.fmt(f),
            Mistake::OnPaths(sabotage) => sabotage.fmt(f),
        }
    }
}

/// The simulated process that a sabotage lies to.
pub(crate) trait Victim: Send + Sync {
    fn has_crashed(&self) -> bool;

    fn sync_skipped(&self, path: &Path);

    fn error_swallowed(&self);
}

struct Saboteur {
    mistake: Mistake,
    honest: Env,
    victim: Option<Box<dyn Victim>>,
}

impl Saboteur {
    /// It tells no lie to a process that has crashed, which in truth is not there to believe it.
    fn tells(&self, lie: Lie, call: CallKind, path: &Path) -> bool {
        if (self.victim.as_ref()).is_some_and(|victim| victim.has_crashed()) {
            return false;
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let skips_file = lie == Lie::SkipSyncs && call == CallKind::SyncData;
        match &self.mistake {
            Mistake::Named(Sabotage::SkipWalSync) => skips_file && name.contains(".wal"),
            Mistake::Named(Sabotage::SkipSegmentSync) => skips_file && name.contains(".seg"),
            Mistake::Named(Sabotage::SkipCheckpointSync) => {
                skips_file && name.starts_with("CHECKPOINT")
            }
            Mistake::Named(Sabotage::SkipDirSync) => lie == Lie::SkipSyncs && !skips_file,
            Mistake::Named(Sabotage::SwallowSyncError) => lie == Lie::SwallowSyncErrors,
            Mistake::Named(Sabotage::SwallowWriteError) => lie == Lie::SwallowWriteErrors,
            Mistake::OnPaths(sabotage) => {
                let absolute = self.honest.fs().absolute(path);
                lie == sabotage.lie && sabotage.matches(absolute.as_deref().unwrap_or(path))
            }
        }
    }

    fn swallow(&self, lie: Lie, call: CallKind, path: &Path, error: io::Error) -> io::Result<()> {
        let is_retried = error.kind() == io::ErrorKind::Interrupted;
        if is_retried || !self.tells(lie, call, path) {
            return Err(error);
        }
        if let Some(victim) = &self.victim {
            victim.error_swallowed();
        }
        Ok(())
    }
}

impl Interposer for Saboteur {
    fn sync(
        &self,
        call: CallKind,
        path: &Path,
        sync: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.tells(Lie::SkipSyncs, call, path) {
            if let Some(victim) = &self.victim {
                victim.sync_skipped(path);
            }
            return Ok(());
        }
        sync().or_else(|error| self.swallow(Lie::SwallowSyncErrors, call, path, error))
    }

    fn write(
        &self,
        path: &Path,
        bytes: &[u8],
        _offset: u64,
        write: &dyn Fn() -> io::Result<usize>,
    ) -> io::Result<usize> {
        write().or_else(|error| {
            self.swallow(Lie::SwallowWriteErrors, CallKind::Write, path, error)?;
            Ok(bytes.len())
        })
    }
}
