//! Files that know their path, so that every failure names it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::env::{Env, File, Mapping, OpenMode};
use crate::error::{Error, IoAction, Result};

const COPY_BYTES: u64 = 256 << 10;

pub(crate) struct NamedFile {
    file: Box<dyn File>,
    path: PathBuf,
}

impl NamedFile {
    /// Opens a file that the database needs, to read it. If it is not there, that is damage.
    pub(crate) fn open(env: &Env, path: &Path) -> Result<NamedFile> {
        NamedFile::with_mode(env, path, OpenMode::Read)
    }

    /// Like [`open`](Self::open), to write as well.
    pub(crate) fn open_to_write(env: &Env, path: &Path) -> Result<NamedFile> {
        NamedFile::with_mode(env, path, OpenMode::ReadWrite)
    }

    /// Makes a file under a name that is free.
    pub(crate) fn create(env: &Env, path: &Path) -> Result<NamedFile> {
        NamedFile::with_mode(env, path, OpenMode::CreateNew)
    }

    fn with_mode(env: &Env, path: &Path, mode: OpenMode) -> Result<NamedFile> {
        match env.fs().open(path, mode) {
            Ok(file) => Ok(NamedFile {
                file,
                path: path.to_owned(),
            }),
            Err(error) if mode == OpenMode::CreateNew => {
                Err(Error::io(IoAction::Create, path, None, error))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::missing(path)),
            Err(error) => Err(Error::io(IoAction::Open, path, None, error)),
        }
    }

    /// Replaces the inner file with a wrapper around it, and keeps the path.
    pub(crate) fn wrap(self, wrap: impl FnOnce(Box<dyn File>) -> Box<dyn File>) -> NamedFile {
        NamedFile {
            file: wrap(self.file),
            path: self.path,
        }
    }

    /// Writes all of its bytes to a new file, and syncs that.
    pub(crate) fn copy_to(&self, env: &Env, path: &Path) -> Result<()> {
        let copy = NamedFile::create(env, path)?;
        let mut buffer = vec![0; self.size()?.min(COPY_BYTES) as usize];
        let mut offset = 0;
        loop {
            let count = self.read_up_to(&mut buffer, offset)?;
            if count == 0 {
                return copy.sync_data();
            }
            copy.write(&buffer[..count], offset)?;
            offset += count as u64;
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.failed(IoAction::Read, None))
    }

    /// Reads until `buffer` is full or the file ends, and returns the count.
    pub(crate) fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let result = self.file.read_full_at(buffer, offset);
        result.map_err(self.failed(IoAction::Read, Some(offset)))
    }

    /// Fills `buffer`. If the file ends first, that is damage.
    pub(crate) fn read_exact(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let count = self.read_up_to(buffer, offset)?;
        if count < buffer.len() {
            let end = offset + count as u64;
            return Err(Error::corruption(&self.path, end, "the file ends too soon"));
        }
        Ok(())
    }

    pub(crate) fn map(&self) -> Result<Box<dyn Mapping>> {
        self.file.map().map_err(self.failed(IoAction::Open, None))
    }

    pub(crate) fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let result = self.file.write_all_at(bytes, offset);
        result.map_err(self.failed(IoAction::Write, Some(offset)))
    }

    pub(crate) fn start_writeback(&self, offset: u64, length: u64) {
        self.file.start_writeback(offset, length);
    }

    pub(crate) fn sync_data(&self) -> Result<()> {
        self.file
            .sync_data()
            .map_err(self.failed(IoAction::Sync, None))
    }

    fn failed(&self, action: IoAction, offset: Option<u64>) -> impl Fn(std::io::Error) -> Error {
        move |error| Error::io(action, &self.path, offset, error)
    }
}

pub(crate) fn sync_dir(env: &Env, dir: &Path) -> Result<()> {
    let result = env.fs().sync_dir(dir);
    result.map_err(|error| Error::io(IoAction::Sync, dir, None, error))
}

/// Gives `dir` a synced file `name` with these bytes, atomically, by way of the name `temporary`.
pub(crate) fn replace(
    env: &Env,
    dir: &Path,
    temporary: &str,
    name: &str,
    bytes: &[u8],
) -> Result<()> {
    let temporary = dir.join(temporary);
    remove(env, &temporary)?;
    let file = NamedFile::create(env, &temporary)?;
    file.write(bytes, 0)?;
    file.sync_data()?;
    drop(file);
    let renamed = env.fs().rename(&temporary, &dir.join(name));
    renamed.map_err(|error| Error::io(IoAction::Rename, &temporary, None, error))?;
    sync_dir(env, dir)
}

/// Removes a file, unless it is gone already.
pub(crate) fn remove(env: &Env, path: &Path) -> Result<()> {
    match env.fs().remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(Error::io(IoAction::Remove, path, None, error))
        }
        _ => Ok(()),
    }
}
