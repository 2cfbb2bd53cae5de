//! SQLite's file operations on an `Env`. They sync what its unix VFS syncs, when it does.

use std::ffi::c_int;
use std::io::{self, ErrorKind};
use std::path::Path;

use rusqlite::ffi;
use stormkeel::env::{Env, File, OpenMode};

/// The error is one of SQLite's result codes.
pub type Outcome<T = ()> = Result<T, c_int>;

/// What SQLite is told of the device.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub sector_bytes: u32,
    /// Whether a power cut spares the bytes around a write.
    pub is_powersafe: bool,
}

/// A disk whose files are all in the root directory.
#[derive(Clone)]
pub struct Disk {
    pub env: Env,
    pub geometry: Geometry,
}

pub struct OpenFile {
    pub disk: Disk,
    file: Box<dyn File>,
    owes_directory_sync: bool,
}

impl Disk {
    pub fn open(&self, path: &Path, flags: c_int) -> Outcome<OpenFile> {
        let fs = self.env.fs();
        let may_create = flags & ffi::SQLITE_OPEN_CREATE != 0;
        let is_journal = flags & (ffi::SQLITE_OPEN_MAIN_JOURNAL | ffi::SQLITE_OPEN_WAL) != 0;
        let file = match fs.open(path, OpenMode::ReadWrite) {
            Err(error) if is_missing(&error) && may_create => fs.open(path, OpenMode::CreateNew),
            other => other,
        };
        Ok(OpenFile {
            disk: self.clone(),
            file: file.or(Err(ffi::SQLITE_CANTOPEN))?,
            owes_directory_sync: may_create && is_journal,
        })
    }

    pub fn delete(&self, path: &Path, sync_directory: bool) -> Outcome {
        match self.env.fs().remove_file(path) {
            Err(error) if is_missing(&error) => Err(ffi::SQLITE_IOERR_DELETE_NOENT),
            Err(_) => Err(ffi::SQLITE_IOERR_DELETE),
            Ok(()) if sync_directory => self.sync_directory(),
            Ok(()) => Ok(()),
        }
    }

    /// To SQLite, an empty file does not exist.
    pub fn exists(&self, path: &Path) -> Outcome<bool> {
        match self.env.fs().metadata(path) {
            Ok(metadata) => Ok(metadata.size > 0),
            Err(error) if is_missing(&error) => Ok(false),
            Err(_) => Err(ffi::SQLITE_IOERR_ACCESS),
        }
    }

    fn sync_directory(&self) -> Outcome {
        let synced = self.env.fs().sync_dir(Path::new("/"));
        synced.or(Err(ffi::SQLITE_IOERR_DIR_FSYNC))
    }
}

impl OpenFile {
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Outcome {
        let count = self.file.read_full_at(buffer, offset);
        if count.or(Err(ffi::SQLITE_IOERR_READ))? < buffer.len() {
            return Err(ffi::SQLITE_IOERR_SHORT_READ);
        }
        Ok(())
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> Outcome {
        let written = self.file.write_all_at(bytes, offset);
        written.map_err(|error| match error.kind() {
            ErrorKind::StorageFull => ffi::SQLITE_FULL,
            _ => ffi::SQLITE_IOERR_WRITE,
        })
    }

    pub fn truncate(&self, size: u64) -> Outcome {
        self.file.set_size(size).or(Err(ffi::SQLITE_IOERR_TRUNCATE))
    }

    pub fn size(&self) -> Outcome<u64> {
        self.file.size().or(Err(ffi::SQLITE_IOERR_FSTAT))
    }

    pub fn sync(&mut self) -> Outcome {
        self.file.sync_data().or(Err(ffi::SQLITE_IOERR_FSYNC))?;
        if std::mem::take(&mut self.owes_directory_sync) {
            // The unix VFS ignores a failure here, since some systems cannot sync a directory.
            let _ = self.disk.sync_directory();
        }
        Ok(())
    }
}

fn is_missing(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}
