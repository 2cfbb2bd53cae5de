//! An open file with a position, on top of the positional `env::File`.

use std::fmt;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::OpenOptions;
use crate::env::{self, Env, FileKind, Metadata, Mutex};

/// Operating systems keep an offset in a signed number.
const MAX_OFFSET: u64 = i64::MAX as u64;

/// An open file with [`Read`], [`Write`] and [`Seek`], like [`std::fs::File`]. On Unix it also
/// has `FileExt`.
///
/// It has no buffer, and dropping it syncs nothing. As in `std`, one `read` or `write` may be
/// short or interrupted, and the simulator makes that happen.
///
/// ```
/// use std::io::Write;
/// use stormkeel::env::Env;
/// use stormkeel::env::fs::{self, File};
///
/// // Replaces a file so that a crash leaves either the old contents or the new.
/// let env = Env::memory();
/// let mut file = File::create(&env, "/config.new")?;
/// file.write_all(b"retries = 3")?;
/// file.sync_all()?;
/// fs::rename(&env, "/config.new", "/config")?;
/// File::open(&env, "/")?.sync_all()?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct File(Arc<Shared>);

/// What a file has in common with those made by [`File::try_clone`].
struct Shared {
    env: Env,
    /// Only for `Debug`: the file may have been renamed since.
    path: PathBuf,
    target: Target,
    access: Access,
    /// Held during each read or write, and taken before the append lock of the `Env`.
    position: Mutex<u64>,
}

pub(super) enum Target {
    File(Box<dyn env::File>),
    /// An `Fs` cannot open a directory, so it is synced by its absolute path.
    Directory(PathBuf),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Access {
    pub read: bool,
    pub write: bool,
    pub append: bool,
}

impl File {
    pub(super) fn new(env: &Env, path: &Path, target: Target, access: Access) -> File {
        File(Arc::new(Shared {
            env: env.clone(),
            path: path.to_owned(),
            target,
            access,
            position: Mutex::new(env, "file position", 0),
        }))
    }

    /// Opens a file to read, or a directory to [sync](File::sync_all).
    pub fn open(env: &Env, path: impl AsRef<Path>) -> io::Result<File> {
        File::options().read(true).open(env, path)
    }

    /// Opens a file to write, creating it if it is missing and emptying it if not.
    pub fn create(env: &Env, path: impl AsRef<Path>) -> io::Result<File> {
        let mut options = File::options();
        options.write(true).create(true).truncate(true);
        options.open(env, path)
    }

    /// Creates a file to read and write. Fails if the name is taken.
    pub fn create_new(env: &Env, path: impl AsRef<Path>) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create_new(true);
        options.open(env, path)
    }

    /// The same as [`OpenOptions::new`].
    pub fn options() -> OpenOptions {
        OpenOptions::new()
    }

    /// Makes a file's bytes and length durable, but not its name. On a directory, it makes the
    /// names in that directory durable.
    pub fn sync_all(&self) -> io::Result<()> {
        match &self.0.target {
            Target::File(file) => file.sync_data(),
            Target::Directory(path) => self.0.env.fs().sync_dir(path),
        }
    }

    /// The same as [`sync_all`](File::sync_all), since an `Env` keeps no times or permissions.
    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    /// Cuts the file, or grows it with zeros. The position stays where it is.
    pub fn set_len(&self, size: u64) -> io::Result<()> {
        if !self.0.access.write {
            return Err(invalid("the file is not open for writing"));
        }
        if size > MAX_OFFSET {
            return Err(invalid("a file's length must be below 2^63"));
        }
        self.file()?.set_size(size)
    }

    /// The file's kind and present length.
    pub fn metadata(&self) -> io::Result<Metadata> {
        Ok(match &self.0.target {
            Target::File(file) => Metadata::new(FileKind::File, file.size()?),
            Target::Directory(_) => Metadata::new(FileKind::Directory, 0),
        })
    }

    /// A second handle, which shares its position with this one.
    pub fn try_clone(&self) -> io::Result<File> {
        Ok(File(self.0.clone()))
    }

    pub(super) fn is_dir(&self) -> bool {
        matches!(self.0.target, Target::Directory(_))
    }

    fn file(&self) -> io::Result<&dyn env::File> {
        match &self.0.target {
            Target::File(file) => Ok(&**file),
            Target::Directory(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    fn read_from(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if !self.0.access.read {
            return Err(wrong_access());
        }
        self.file()?.read_at(buffer, offset)
    }

    /// Writes at `offset`, or at the end if the file appends. Returns the offset that it used,
    /// and the count of bytes.
    fn write_to(&self, bytes: &[u8], offset: u64) -> io::Result<(u64, usize)> {
        if !self.0.access.write {
            return Err(wrong_access());
        }
        let file = self.file()?;
        if !self.0.access.append || bytes.is_empty() {
            return Ok((offset, file.write_at(bytes, offset)?));
        }
        let _appending = self.0.env.append_lock().lock();
        let end = file.size()?;
        Ok((end, file.write_at(bytes, end)?))
    }
}

fn invalid(cause: &'static str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, cause)
}

/// What `std` returns for a read or a write that the open options did not allow.
fn wrong_access() -> io::Error {
    #[cfg(unix)]
    return io::Error::from_raw_os_error(libc::EBADF);
    #[cfg(not(unix))]
    return ErrorKind::PermissionDenied.into();
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut position = self.0.position.lock();
        let count = self.read_from(buffer, *position)?;
        *position += count as u64;
        Ok(count)
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut position = self.0.position.lock();
        let (offset, count) = self.write_to(bytes, *position)?;
        *position = offset + count as u64;
        Ok(count)
    }

    /// Does nothing, as in `std`. It is not a sync.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let mut position = self.0.position.lock();
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(distance) => position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.metadata()?.size.checked_add_signed(distance),
        };
        *position = offset
            .filter(|offset| *offset <= MAX_OFFSET)
            .ok_or_else(|| invalid("a seek must end at an offset from 0 to 2^63 - 1"))?;
        Ok(*position)
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    /// Does nothing, as in `std`. It is not a sync.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}

#[cfg(unix)]
impl std::os::unix::fs::FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_from(buffer, offset)
    }

    /// As on Linux, a file that appends ignores `offset`.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.write_to(bytes, offset).map(|(_, count)| count)
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("path", &self.0.path)
            .field("access", &self.0.access)
            .finish_non_exhaustive()
    }
}
