//! The traits that a filesystem implements. Nothing is durable until it has been synced.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

/// How to open a file. An [`Fs`] answers a mode that it does not know with
/// [`ErrorKind::Unsupported`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenMode {
    /// An existing file, to read.
    Read,
    /// An existing file, to read and write.
    ReadWrite,
    /// A new empty file, to read and write. Fails if the name is taken.
    CreateNew,
}

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// Anything but a directory.
    File,
    /// A directory.
    Directory,
}

impl FileKind {
    /// Whether this is [`FileKind::File`].
    pub fn is_file(self) -> bool {
        self == FileKind::File
    }

    /// Whether this is [`FileKind::Directory`].
    pub fn is_dir(self) -> bool {
        self == FileKind::Directory
    }
}

/// What [`Fs::metadata`] tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// File or directory.
    pub kind: FileKind,
    /// A file's length in bytes.
    pub size: u64,
}

impl Metadata {
    /// For implementors of [`Fs`].
    pub fn new(kind: FileKind, size: u64) -> Metadata {
        Metadata { kind, size }
    }

    /// The [`size`](Metadata::size), under the name that `std` gives it.
    #[expect(clippy::len_without_is_empty, reason = "`std` has none either")]
    pub fn len(&self) -> u64 {
        self.size
    }

    /// Whether this describes anything but a directory.
    pub fn is_file(&self) -> bool {
        self.kind.is_file()
    }

    /// Whether this describes a directory.
    pub fn is_dir(&self) -> bool {
        self.kind.is_dir()
    }
}

/// Names and directories.
///
/// A change to a directory is durable only after [`sync_dir`](Fs::sync_dir) on that directory.
/// No call here returns [`ErrorKind::Interrupted`]. A name or a parent that is missing gives
/// [`ErrorKind::NotFound`], and a name that is taken gives [`ErrorKind::AlreadyExists`].
/// The [`conformance`](super::conformance) suite checks these promises.
pub trait Fs: Send + Sync {
    /// Opens a file. The handle follows the file through renames and removal.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>>;

    /// Describes what `path` names.
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;

    /// The names in a directory, sorted.
    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>>;

    /// Makes one directory, whose parent must exist.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes an empty directory. Any other gives [`ErrorKind::DirectoryNotEmpty`].
    fn remove_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes one name of a file.
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Renames a file atomically, replacing any file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives a file a second name. Fails if `to` is taken.
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Makes the entries of a directory durable.
    fn sync_dir(&self, path: &Path) -> io::Result<()>;

    /// Takes an exclusive lock on a file, which is created if need be. It never waits: if the
    /// lock is held, the error is [`ErrorKind::WouldBlock`] and its text names the holder.
    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>>;

    /// `path`, made independent of the working directory. By default that is the root.
    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(Path::new("/").join(path).components().collect())
    }

    /// About how many more bytes fit into the directory `dir`. [`u64::MAX`] says that it never
    /// fills. By default the answer is [`ErrorKind::Unsupported`], and a database then learns of a
    /// full disk from the calls that fail.
    fn free_bytes(&self, _dir: &Path) -> io::Result<u64> {
        Err(ErrorKind::Unsupported.into())
    }
}

/// An open file. Its bytes and length are durable only after [`sync_data`](File::sync_data).
pub trait File: Send + Sync {
    /// Reads some bytes, and none only at the end. May be short, or interrupted.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Writes some bytes. May be short, or interrupted.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;

    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Cuts the file, or grows it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;

    /// Grows the file to `size` with zeros that take their room on the disk at once, which those
    /// of [`set_size`](File::set_size) need not. It never cuts the file. After an error, the file
    /// may have grown part of the way. By default the zeros are written.
    fn allocate(&self, size: u64) -> io::Result<()> {
        write_zeros(self, size)
    }

    /// Makes the bytes and the length durable. After a failure, a later success says nothing of
    /// the bytes that the failed call covered.
    fn sync_data(&self) -> io::Result<()>;

    /// Maps the whole file for reading. The mapping outlives the handle and holds no descriptor.
    ///
    /// Nobody should write or cut the file while it is mapped, but nothing stops another process
    /// from doing so. See [`Mapping`] for what each way of reading then does.
    fn map(&self) -> io::Result<Box<dyn Mapping>>;

    /// A hint to start writing a range out, so that a later sync has less to do.
    /// It promises nothing, and leaves any failure for that sync to report.
    fn start_writeback(&self, _offset: u64, _length: u64) {}

    /// Reads until `buffer` is full or the file ends, and returns the count.
    fn read_full_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match self.read_at(&mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    /// Writes all of `bytes`. After an error, any part of them may be in the file.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self.write_at(&bytes[done..], offset + done as u64) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Writes zeros from the end of `file` until it has `size` bytes.
pub(super) fn write_zeros(file: &(impl File + ?Sized), size: u64) -> io::Result<()> {
    const CHUNK_BYTES: u64 = 256 << 10;
    let end = file.size()?;
    let zeros = vec![0; size.saturating_sub(end).min(CHUNK_BYTES) as usize];
    for offset in (end..size).step_by(CHUNK_BYTES as usize) {
        let count = (size - offset).min(CHUNK_BYTES) as usize;
        file.write_all_at(&zeros[..count], offset)?;
    }
    Ok(())
}

/// A file's bytes, mapped into memory. Its length is that of the file when it was mapped.
///
/// The bytes can change at any moment, if a process writes the file or the device fails. So read
/// them with [`copy_range`](Mapping::copy_range) and verify the copy, as the kernel does. With
/// either way of reading, a page that was cut from the file, or that the device cannot read, ends
/// the process with `SIGBUS`.
///
/// An implementation whose bytes can change, or that wraps one whose bytes can, must override
/// `copy_range`, because the default reads through [`bytes`](Mapping::bytes).
pub trait Mapping: Send + Sync {
    /// The bytes, in place. Prefer [`copy_range`](Mapping::copy_range).
    ///
    /// # Contract
    ///
    /// This method is not marked `unsafe`, yet its caller must see to it that no process writes or
    /// cuts the file while the slice lives. Rust assumes that the bytes behind a `&[u8]` never
    /// change, so on a real mapping a change is undefined behaviour. Ask again for each read, and
    /// keep the slice across no blocking call. The kernel never calls this on a mapping of
    /// [`OsFs`](super::OsFs).
    fn bytes(&self) -> &[u8];

    /// Appends the bytes in `range` to `out`. If the range is not within the mapping, it appends
    /// nothing and returns false.
    ///
    /// If the file changes during the call, the copy may mix old bytes and new, but it never
    /// changes afterwards. A simulated mapping learns from this call which pages are touched.
    #[must_use]
    fn copy_range(&self, range: Range<u64>, out: &mut Vec<u8>) -> bool {
        let bytes = self.bytes();
        let found = indices_within(range, bytes.len()).map(|range| &bytes[range]);
        out.extend_from_slice(found.unwrap_or_default());
        found.is_some()
    }

    /// A hint that `range` will soon be copied. It touches no page, and may reach past the end.
    fn prefetch(&self, _range: Range<u64>) {}
}

/// `range` as indices, if it runs forward and lies within `length` bytes.
#[inline]
pub(super) fn indices_within(range: Range<u64>, length: usize) -> Option<Range<usize>> {
    let is_within = range.start <= range.end && range.end <= length as u64;
    is_within.then_some(range.start as usize..range.end as usize)
}

/// An exclusive lock, free again when this is dropped or its process dies.
pub trait FileLock: Send + Sync {}
