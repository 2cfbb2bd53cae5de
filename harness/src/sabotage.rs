//! Makes sound code wrong from outside, by a filesystem that lies to it.
//!
//! It shows that a campaign can fail, and what a failure looks like. The code under test is
//! unchanged: only its `Env` is wrapped.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use stormkeel::env::{Env, File, FileLock, Fs, Mapping, Metadata, OpenMode};
use stormkeel_sim::Process;

use crate::error::ParseError;
use crate::run::{Note, Run};

/// A mistake that is made on behalf of the code under test, to see that a test can fail.
///
/// Logs, segments and checkpoints are the kernel's files. The other kinds suit any code. It prints
/// and parses as its name on the command line, such as `skip-wal-sync`.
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
        let saboteur = Saboteur {
            sabotage: self,
            inner: env.fs().clone(),
            simulated: None,
        };
        env.with_fs(Arc::new(saboteur))
    }

    /// The `Env` of `process`, with this mistake in it.
    pub(crate) fn wrap(self, run: &Run, process: &Process) -> Env {
        let saboteur = Saboteur {
            sabotage: self,
            inner: process.env().fs().clone(),
            simulated: Some((run.clone(), process.clone())),
        };
        process.env().clone().with_fs(Arc::new(saboteur))
    }

    fn skips_sync_of(self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        match self {
            Sabotage::SkipWalSync => name.contains(".wal"),
            Sabotage::SkipSegmentSync => name.contains(".seg"),
            Sabotage::SkipCheckpointSync => name.starts_with("CHECKPOINT"),
            _ => false,
        }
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

/// It tells no lie to a process that has crashed, which in truth is not there to believe it.
#[derive(Clone)]
struct Saboteur {
    sabotage: Sabotage,
    inner: Arc<dyn Fs>,
    simulated: Option<(Run, Process)>,
}

impl Saboteur {
    fn inner(&self) -> &dyn Fs {
        self.inner.as_ref()
    }

    fn has_crashed(&self) -> bool {
        (self.simulated.as_ref()).is_some_and(|(_, process)| process.has_crashed())
    }

    fn note(&self, note: impl FnOnce() -> Note) {
        if let Some((run, _)) = &self.simulated {
            run.note(note);
        }
    }

    fn sync(&self, path: &Path, skip: bool, sync: impl Fn() -> io::Result<()>) -> io::Result<()> {
        if skip && !self.has_crashed() {
            self.note(|| Note::SkippedSync(path.to_owned()));
            return Ok(());
        }
        sync().or_else(|error| self.swallow(Sabotage::SwallowSyncError, error))
    }

    fn swallow(&self, kind: Sabotage, error: io::Error) -> io::Result<()> {
        let is_retried = error.kind() == io::ErrorKind::Interrupted;
        if self.sabotage != kind || is_retried || self.has_crashed() {
            return Err(error);
        }
        self.note(|| Note::SwallowedError);
        Ok(())
    }
}

impl Fs for Saboteur {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        Ok(Box::new(SabotagedFile {
            inner: self.inner().open(path, mode)?,
            path: path.to_owned(),
            saboteur: self.clone(),
        }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.inner().metadata(path)
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.inner().list_dir(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.inner().create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.inner().remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.inner().remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner().rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner().hard_link(from, to)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let skip = self.sabotage == Sabotage::SkipDirSync;
        self.sync(path, skip, || self.inner().sync_dir(path))
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.inner().lock(path)
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        self.inner().absolute(path)
    }
}

struct SabotagedFile {
    inner: Box<dyn File>,
    path: PathBuf,
    saboteur: Saboteur,
}

impl File for SabotagedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.inner.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.inner.write_at(bytes, offset).or_else(|error| {
            self.saboteur.swallow(Sabotage::SwallowWriteError, error)?;
            Ok(bytes.len())
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.inner.set_size(size)
    }

    fn sync_data(&self) -> io::Result<()> {
        let skip = self.saboteur.sabotage.skips_sync_of(&self.path);
        self.saboteur
            .sync(&self.path, skip, || self.inner.sync_data())
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.inner.map()
    }
}
