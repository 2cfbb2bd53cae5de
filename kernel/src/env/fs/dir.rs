//! Listing a directory, and making or removing a whole tree of them.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::vec;

use crate::env::{Env, FileKind, Metadata};

/// Makes a directory and any of its parents that are missing. None of them is synced.
pub fn create_dir_all(env: &Env, path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    if path.as_os_str().is_empty() {
        return Ok(());
    }
    let created = match (env.fs().create_dir(path), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
            create_dir_all(env, parent)?;
            env.fs().create_dir(path)
        }
        (created, _) => created,
    };
    created.or_else(|error| match env.fs().metadata(path) {
        Ok(found) if found.is_dir() => Ok(()),
        _ => Err(error),
    })
}

/// Removes a directory and all that it holds. No directory is synced.
///
/// A symbolic link in the tree is removed, and not followed. Unlike `std`, this works by path, so
/// do not use it where someone untrusted could swap a directory for a link while it runs.
pub fn remove_dir_all(env: &Env, path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    if env.fs().metadata(path).is_ok_and(|found| found.is_file()) {
        return Err(ErrorKind::NotADirectory.into());
    }
    remove_tree(env, path)
}

fn remove_tree(env: &Env, path: &Path) -> io::Result<()> {
    // `metadata` follows a symbolic link and `remove_dir` does not, so only the error of
    // `remove_dir` shows that `path` is itself a directory.
    match env.fs().remove_dir(path) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            return env.fs().remove_file(path);
        }
        removed => return removed,
    }
    for name in env.fs().list_dir(path)? {
        match remove_tree(env, &path.join(name)) {
            // Somebody else has removed it since the listing.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed?,
        }
    }
    env.fs().remove_dir(path)
}

/// Lists a directory, sorted by name.
///
/// ```
/// use stormkeel::env::{Env, fs};
///
/// let env = Env::memory();
/// fs::write(&env, "/1.log", "entry")?;
/// for entry in fs::read_dir(&env, "/")? {
///     let entry = entry?;
///     assert_eq!(entry.file_name(), "1.log");
///     assert_eq!(entry.metadata()?.len(), 5);
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn read_dir(env: &Env, path: impl AsRef<Path>) -> io::Result<ReadDir> {
    let path = path.as_ref();
    Ok(ReadDir {
        names: env.fs().list_dir(path)?.into_iter(),
        env: env.clone(),
        directory: path.to_owned(),
    })
}

/// The entries that a directory had when [`read_dir`] was called.
#[derive(Debug)]
pub struct ReadDir {
    env: Env,
    directory: PathBuf,
    names: vec::IntoIter<OsString>,
}

impl Iterator for ReadDir {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<io::Result<DirEntry>> {
        let name = self.names.next()?;
        Some(Ok(DirEntry {
            env: self.env.clone(),
            path: self.directory.join(&name),
            name,
        }))
    }
}

/// One name in a directory.
#[derive(Debug)]
pub struct DirEntry {
    env: Env,
    path: PathBuf,
    name: OsString,
}

impl DirEntry {
    /// The path that was given to [`read_dir`], joined with the name.
    pub fn path(&self) -> PathBuf {
        self.path.clone()
    }

    /// The name alone.
    pub fn file_name(&self) -> OsString {
        self.name.clone()
    }

    /// Describes what the name stands for now. Unlike `std`, this follows a symbolic link.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.env.fs().metadata(&self.path)
    }

    /// Whether the name stands for a file or a directory, according to
    /// [`metadata`](DirEntry::metadata).
    pub fn file_type(&self) -> io::Result<FileKind> {
        Ok(self.metadata()?.kind)
    }
}
