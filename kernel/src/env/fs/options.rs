//! Turns the open options of `std` into calls on an `Fs`.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::file::{Access, File, Target};
use crate::env::{self, Env, Fs, OpenMode};

/// How to open a [`File`], like [`std::fs::OpenOptions`].
#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    truncate: bool,
    create: bool,
    create_new: bool,
}

impl OpenOptions {
    /// Every option off.
    pub fn new() -> OpenOptions {
        OpenOptions::default()
    }

    /// Allows reads.
    pub fn read(&mut self, read: bool) -> &mut OpenOptions {
        self.read = read;
        self
    }

    /// Allows writes. They start at offset zero, over any bytes that are there.
    pub fn write(&mut self, write: bool) -> &mut OpenOptions {
        self.write = write;
        self
    }

    /// Allows writes, and sends each to the end of the file. Appends are atomic among the files
    /// of one [`Env`] and its clones, but not between processes.
    pub fn append(&mut self, append: bool) -> &mut OpenOptions {
        self.append = append;
        self
    }

    /// Empties the file if it exists. It needs `write`, and cannot go with `append`.
    pub fn truncate(&mut self, truncate: bool) -> &mut OpenOptions {
        self.truncate = truncate;
        self
    }

    /// Creates the file if it is missing. It needs `write` or `append`.
    pub fn create(&mut self, create: bool) -> &mut OpenOptions {
        self.create = create;
        self
    }

    /// Creates the file, and fails with [`ErrorKind::AlreadyExists`] if the name is taken.
    /// It needs `write` or `append`, and overrides `create` and `truncate`.
    pub fn create_new(&mut self, create_new: bool) -> &mut OpenOptions {
        self.create_new = create_new;
        self
    }

    /// Opens `path`. Options that contradict each other give [`ErrorKind::InvalidInput`].
    /// Neither the file nor its directory is synced.
    pub fn open(&self, env: &Env, path: impl AsRef<Path>) -> io::Result<File> {
        let (fs, path) = (&**env.fs(), path.as_ref());
        let access = self.access()?;
        let target = if access.write {
            Target::File(self.open_to_write(fs, path)?)
        } else if fs.metadata(path)?.is_dir() {
            Target::Directory(fs.absolute(path)?)
        } else {
            Target::File(fs.open(path, OpenMode::Read)?)
        };
        Ok(File::new(env, path, target, access))
    }

    fn access(&self) -> io::Result<Access> {
        let invalid = |cause| Err(io::Error::new(ErrorKind::InvalidInput, cause));
        let write = self.write || self.append;
        if !write && (self.truncate || self.create || self.create_new) {
            return invalid("`truncate`, `create` and `create_new` need `write` or `append`");
        }
        if !write && !self.read {
            return invalid("a file must be opened with `read`, `write` or `append`");
        }
        if self.append && self.truncate && !self.create_new {
            return invalid("`truncate` cannot go with `append`");
        }
        Ok(Access {
            read: self.read,
            write,
            append: self.append,
        })
    }

    fn open_to_write(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn env::File>> {
        if self.create_new {
            return fs.open(path, OpenMode::CreateNew);
        }
        let file = match fs.open(path, OpenMode::ReadWrite) {
            Err(error) if self.create && error.kind() == ErrorKind::NotFound => {
                match fs.open(path, OpenMode::CreateNew) {
                    // Somebody else has created it between the two calls.
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                        fs.open(path, OpenMode::ReadWrite)?
                    }
                    created => return created,
                }
            }
            opened => opened?,
        };
        if self.truncate {
            file.set_size(0)?;
        }
        Ok(file)
    }
}
