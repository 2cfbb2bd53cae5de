//! The simulated filesystem with one deliberate mistake.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stormkeel::env::{File, FileLock, Fs, Mapping, Metadata, OpenMode};
use stormkeel_sim::Mount;

use Flaw::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    WrongErrorKinds,
    CreateReplaces,
    CreateLooksFirst,
    OpenToWriteEmpties,
    ReadersCanWrite,
    RemoveFileTakesDirectories,
    RemovalEmptiesFile,
    MetadataHasNoSize,
    ListingIsReversed,
    ListingHasItsParent,
    RenameKeepsTarget,
    RenameRemovesFirst,
    LinkCopies,
    AbsoluteDoesNothing,
    WriteCutsTheRest,
    WriteAppends,
    EmptyWriteGrows,
    WriteHidesThatItIsShort,
    OffsetsHave32Bits,
    HandleHasOneCursor,
    SetSizeOnlyGrows,
    AllocateCuts,
    FreeSpaceIsZero,
    HugeSizePanics,
    WritebackGrows,
    MappingHasWholePages,
    MappingKeepsHandle,
    LockNeedsFile,
    LockNamesNobody,
    LockIsNeverFreed,
    LockIsPerProcess,
    LockOutlivesProcess,
    SyncDataDoesNothing,
    SyncDirDoesNothing,
}

pub struct Flawed(pub Mount, pub Flaw);

impl Flawed {
    fn kinds<T>(&self, result: io::Result<T>) -> io::Result<T> {
        match self.1 {
            WrongErrorKinds => result.map_err(io::Error::other),
            _ => result,
        }
    }
}

impl Fs for Flawed {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let (fs, flaw) = (&self.0, self.1);
        let create = || fs.open(path, OpenMode::CreateNew);
        let file = match (flaw, mode) {
            (CreateLooksFirst, OpenMode::CreateNew) if fs.metadata(path).is_ok() => create(),
            (CreateReplaces | CreateLooksFirst, OpenMode::CreateNew) => {
                create().or_else(|_| fs.open(path, OpenMode::ReadWrite))
            }
            (ReadersCanWrite, OpenMode::Read) => fs.open(path, OpenMode::ReadWrite),
            _ => fs.open(path, mode),
        };
        let file: Arc<dyn File> = self.kinds(file)?.into();
        if (flaw, mode) == (OpenToWriteEmpties, OpenMode::ReadWrite) {
            file.set_size(0)?;
        }
        let cursor = AtomicU64::new(0);
        Ok(Box::new(FlawedFile { file, flaw, cursor }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let found = self.0.metadata(path)?;
        Ok(match self.1 {
            MetadataHasNoSize => Metadata::new(found.kind, 0),
            _ => found,
        })
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let mut names = self.0.list_dir(path)?;
        match self.1 {
            ListingIsReversed => names.reverse(),
            ListingHasItsParent => names.insert(0, "..".into()),
            _ => {}
        }
        Ok(names)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.0.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.kinds(self.0.remove_dir(path))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        match self.1 {
            RemoveFileTakesDirectories if self.0.remove_dir(path).is_ok() => return Ok(()),
            RemovalEmptiesFile => self.0.open(path, OpenMode::ReadWrite)?.set_size(0)?,
            _ => {}
        }
        self.0.remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        match self.1 {
            RenameKeepsTarget if self.0.metadata(to).is_ok() => return self.0.remove_file(from),
            RenameRemovesFirst if from != to => drop(self.0.remove_file(to)),
            _ => {}
        }
        self.0.rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        if self.1 == LinkCopies {
            let bytes = self.0.disk().read(from)?;
            return self
                .0
                .open(to, OpenMode::CreateNew)?
                .write_all_at(&bytes, 0);
        }
        self.kinds(self.0.hard_link(from, to))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        // The suite's own directories must survive, or nothing in them could be looked at.
        match self.1 == SyncDirDoesNothing && path.iter().count() > 2 {
            true => Ok(()),
            false => self.0.sync_dir(path),
        }
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        let fs = &self.0;
        match self.1 {
            LockNeedsFile => fs.metadata(path).and_then(|_| fs.lock(path)),
            LockNamesNobody => fs.lock(path).map_err(|error| error.kind().into()),
            LockIsNeverFreed => {
                std::mem::forget(fs.lock(path)?);
                Ok(Box::new(NoLock))
            }
            LockIsPerProcess => fs.lock(&path.with_extension(fs.id().to_string())),
            LockOutlivesProcess => fs.disk().driver_mount().lock(path),
            _ => fs.lock(path),
        }
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        match self.1 {
            AbsoluteDoesNothing => Ok(path.to_owned()),
            _ => self.0.absolute(path),
        }
    }

    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        let free = self.0.free_bytes(dir)?;
        Ok(if self.1 == FreeSpaceIsZero { 0 } else { free })
    }
}

struct NoLock;

impl FileLock for NoLock {}

struct FlawedFile {
    file: Arc<dyn File>,
    flaw: Flaw,
    cursor: AtomicU64,
}

impl File for FlawedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.flaw {
            OffsetsHave32Bits => self.file.read_at(buffer, (offset as u32).into()),
            _ => self.file.read_at(buffer, offset),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let file = &self.file;
        match self.flaw {
            WriteCutsTheRest => file.set_size(offset)?,
            EmptyWriteGrows if bytes.is_empty() => file.set_size(offset)?,
            WriteAppends => return file.write_at(bytes, offset.min(file.size()?)),
            WriteHidesThatItIsShort => {
                file.write_at(&bytes[..bytes.len().min(65_536)], offset)?;
                return Ok(bytes.len());
            }
            HandleHasOneCursor => {
                self.cursor.store(offset, Relaxed);
                // A call, so that another task can run between the seek and the write.
                file.size()?;
                return file.write_at(bytes, self.cursor.load(Relaxed));
            }
            _ => {}
        }
        file.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        match self.flaw {
            SetSizeOnlyGrows => self.file.set_size(size.max(self.size()?)),
            HugeSizePanics if size > 1 << 60 => panic!("capacity overflow"),
            _ => self.file.set_size(size),
        }
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        match self.flaw {
            AllocateCuts => self.file.set_size(size),
            _ => self.file.allocate(size),
        }
    }

    fn sync_data(&self) -> io::Result<()> {
        match self.flaw {
            SyncDataDoesNothing => Ok(()),
            _ => self.file.sync_data(),
        }
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        let mut bytes = self.file.map()?.bytes().to_vec();
        if self.flaw == MappingHasWholePages {
            bytes.resize(bytes.len().next_multiple_of(4096), 0);
        }
        let _handle = (self.flaw == MappingKeepsHandle).then(|| self.file.clone());
        Ok(Box::new(Copied { bytes, _handle }))
    }

    fn start_writeback(&self, offset: u64, length: u64) {
        if self.flaw == WritebackGrows && length > 1 {
            self.file.set_size(offset + length).unwrap();
        }
    }
}

struct Copied {
    bytes: Vec<u8>,
    _handle: Option<Arc<dyn File>>,
}

impl Mapping for Copied {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}
