//! The operating system's filesystem.
//!
//! `std` repeats an open, a sync or a truncation that a signal interrupts, and no other call. Its
//! syncs are `F_FULLFSYNC` on Apple's systems, where `fsync` leaves the drive's cache alone.

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::os_mapping::OsMapping;
use super::{File, FileKind, FileLock, Fs, Mapping, Metadata, OpenMode};

/// The real filesystem.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct OsFs;

impl OsFs {
    /// The real filesystem.
    pub fn new() -> OsFs {
        OsFs
    }
}

impl Fs for OsFs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = OpenOptions::new()
            .read(true)
            .write(mode != OpenMode::Read)
            .create_new(mode == OpenMode::CreateNew)
            .open(path)?;
        Ok(Box::new(OsFile(file)))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let found = uninterrupted(|| fs::metadata(path))?;
        Ok(if found.is_dir() {
            Metadata::new(FileKind::Directory, 0)
        } else {
            Metadata::new(FileKind::File, found.len())
        })
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let mut names = uninterrupted(|| {
            fs::read_dir(path)?
                .map(|entry| Ok(entry?.file_name()))
                .collect::<io::Result<Vec<_>>>()
        })?;
        names.sort();
        Ok(names)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        uninterrupted(|| fs::create_dir(path))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        uninterrupted(|| fs::remove_dir(path))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        uninterrupted(|| fs::remove_file(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        uninterrupted(|| fs::rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        uninterrupted(|| fs::hard_link(from, to))
    }

    #[cfg(unix)]
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        match fs::File::open(path) {
            #[cfg(target_os = "linux")]
            Err(denied) if denied.kind() == ErrorKind::PermissionDenied => {
                super::os_syncfs::sync_unreadable_dir(path, denied)
            }
            opened => opened?.sync_all(),
        }
    }

    #[cfg(windows)]
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        use std::os::windows::fs::OpenOptionsExt;
        // Windows opens a directory only with this flag, and flushes only a writable handle.
        const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
        OpenOptions::new()
            .write(true)
            .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
            .open(path)?
            .sync_all()
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        let file = OsFile(file);
        match uninterrupted(|| Ok(file.0.try_lock()?)) {
            Ok(()) => {
                // The name is a courtesy to whoever is refused; a full disk must not stop us.
                let name = format!("{:<HOLDER_BYTES$}", std::process::id());
                let _ = file.write_all_at(name.as_bytes(), 0);
                Ok(Box::new(OsLock(file)))
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Err(io::Error::new(ErrorKind::WouldBlock, holder(&file)))
            }
            Err(error) => Err(error),
        }
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        std::path::absolute(path)
    }

    #[cfg(unix)]
    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        use std::os::unix::ffi::OsStrExt;
        let dir = std::ffi::CString::new(dir.as_os_str().as_bytes())?;
        let mut found = std::mem::MaybeUninit::<libc::statvfs>::zeroed();
        // SAFETY: the path ends in a zero byte, and `found` has room for what the call writes.
        uninterrupted(|| checked(unsafe { libc::statvfs(dir.as_ptr(), found.as_mut_ptr()) }))?;
        // SAFETY: it holds only integers, and was zeroed.
        let found = unsafe { found.assume_init() };
        // A filesystem that does not know its size gives it as zero.
        if found.f_blocks == 0 {
            return Err(ErrorKind::Unsupported.into());
        }
        let bytes = u128::from(found.f_bavail) * u128::from(found.f_frsize);
        Ok(bytes.try_into().unwrap_or(u64::MAX))
    }
}

/// Repeats a call that a signal interrupts, as one can on a network or FUSE filesystem.
fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// The outcome of a system call that returns zero or sets `errno`.
#[cfg(unix)]
fn checked(status: libc::c_int) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

const HOLDER_BYTES: usize = 12;

fn holder(lock: &OsFile) -> String {
    let mut text = [b' '; HOLDER_BYTES];
    let _ = lock.read_full_at(&mut text, 0);
    match String::from_utf8_lossy(&text).trim().parse::<u32>() {
        Ok(id) if id == std::process::id() => format!("another handle in this process ({id})"),
        Ok(id) => format!("process {id}"),
        Err(_) => "another process".to_owned(),
    }
}

struct OsLock(OsFile);

impl FileLock for OsLock {}

impl Drop for OsLock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _ = self.0.0.unlock();
    }
}

struct OsFile(fs::File);

impl File for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::read_at(&self.0, buffer, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_read(&self.0, buffer, offset);
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::write_at(&self.0, bytes, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_write(&self.0, bytes, offset);
    }

    fn size(&self) -> io::Result<u64> {
        Ok(uninterrupted(|| self.0.metadata())?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, size: u64) -> io::Result<()> {
        use std::os::fd::AsRawFd;
        let end = self.size()?;
        if size <= end {
            return Ok(());
        }
        let to_offset = |bytes: u64| bytes.try_into().map_err(|_| ErrorKind::FileTooLarge);
        let (from, length) = (to_offset(end)?, to_offset(size - end)?);
        // SAFETY: the descriptor is open, and the call takes no pointer.
        let allocate = || checked(unsafe { libc::fallocate(self.0.as_raw_fd(), 0, from, length) });
        match uninterrupted(allocate) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                super::fs_traits::write_zeros(self, size)
            }
            other => other,
        }
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        Ok(Box::new(uninterrupted(|| OsMapping::new(&self.0))?))
    }

    #[cfg(target_os = "linux")]
    fn start_writeback(&self, offset: u64, length: u64) {
        use std::os::fd::AsRawFd;
        // To the system a length of zero means all the rest of the file.
        if length == 0 {
            return;
        }
        // Without a WAIT flag the call leaves write errors for the next sync to report.
        let flags = libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: the descriptor is open, and the call takes no pointer.
        unsafe { libc::sync_file_range(self.0.as_raw_fd(), offset as _, length as _, flags) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_interrupted_call_is_repeated() {
        let mut kinds = [ErrorKind::Interrupted, ErrorKind::StorageFull].into_iter();
        let result = uninterrupted(|| kinds.next().map_or(Ok(()), |kind| Err(kind.into())));
        assert_eq!(result.unwrap_err().kind(), ErrorKind::StorageFull);
    }

    #[test]
    fn an_empty_file_maps_to_no_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let file = OsFs.open(&folder.path().join("empty"), OpenMode::CreateNew);
        assert_eq!(file.unwrap().map().unwrap().bytes(), b"");
    }
}
