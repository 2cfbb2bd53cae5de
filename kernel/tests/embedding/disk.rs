//! A disk in memory that fills up, and whose calls can be made to fail.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use stormkeel::env::{Env, File, FileLock, Fs, Mapping, MemoryFs, Metadata, OpenMode};
use stormkeel::{Builder, Db, IoAction};

pub const DIR: &str = "/db";

/// What the disk says of its free space.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Report {
    Truth,
    Nothing,
    /// Far too much, as under a quota.
    Plenty,
}

#[derive(Clone)]
pub struct Disk(Arc<Shared>);

struct Shared {
    fs: MemoryFs,
    report: Report,
    capacity_bytes: AtomicU64,
    peak_bytes: AtomicU64,
    /// Held from finding room until it is taken.
    used_bytes: Mutex<u64>,
    /// Calls of this kind fail on paths that end so.
    failing: Mutex<Option<(IoAction, &'static str)>>,
}

impl Disk {
    pub fn new(capacity_bytes: u64, report: Report) -> Disk {
        Disk(Arc::new(Shared {
            fs: MemoryFs::new(),
            report,
            capacity_bytes: AtomicU64::new(capacity_bytes),
            peak_bytes: AtomicU64::new(0),
            used_bytes: Mutex::new(0),
            failing: Mutex::new(None),
        }))
    }

    pub fn roomy() -> Disk {
        Disk::new(1 << 40, Report::Truth)
    }

    pub fn builder(&self) -> Builder {
        Db::builder(DIR).env(Env::os().with_fs(Arc::new(self.clone())))
    }

    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let names = self.0.fs.list_dir(DIR.as_ref()).unwrap_or_default();
        let paths = names.iter().map(|name| Path::new(DIR).join(name));
        let sized = |path: PathBuf| Some((path.clone(), self.0.fs.metadata(&path).ok()?.size));
        paths.filter_map(sized).collect()
    }

    pub fn used_bytes(&self) -> u64 {
        *self.0.used_bytes.lock().unwrap()
    }

    pub fn peak_bytes(&self) -> u64 {
        self.0.peak_bytes.load(SeqCst)
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.capacity_bytes.store(bytes, SeqCst);
    }

    /// As if another program took every byte that is free.
    pub fn fill_up(&self) {
        let used = self.0.used_bytes.lock().unwrap();
        self.set_capacity(*used);
    }

    pub fn fail(&self, action: IoAction, ending: &'static str) {
        *self.0.failing.lock().unwrap() = Some((action, ending));
    }

    pub fn mend(&self) {
        *self.0.failing.lock().unwrap() = None;
    }

    fn check(&self, action: IoAction, path: &Path) -> io::Result<()> {
        match *self.0.failing.lock().unwrap() {
            Some((failing, end)) if failing == action && path.to_string_lossy().ends_with(end) => {
                Err(io::Error::other("a fault of the test's"))
            }
            _ => Ok(()),
        }
    }

    /// Runs `change`, after which the file at `path` is gone.
    fn losing(&self, path: &Path, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut used = self.0.used_bytes.lock().unwrap();
        let size = self.0.fs.metadata(path).map_or(0, |found| found.size);
        change().map(|()| *used -= size)
    }

    fn really_free_bytes(&self) -> u64 {
        (self.0.capacity_bytes.load(SeqCst)).saturating_sub(self.used_bytes())
    }
}

impl Fs for Disk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        if mode == OpenMode::CreateNew {
            self.check(IoAction::Create, path)?;
        }
        Ok(Box::new(DiskFile {
            file: self.0.fs.open(path, mode)?,
            disk: self.clone(),
            path: path.to_owned(),
            synced_bytes: AtomicU64::new(0),
        }))
    }

    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        match self.0.report {
            Report::Truth => Ok(self.really_free_bytes()),
            Report::Nothing => Err(ErrorKind::Unsupported.into()),
            Report::Plenty => Ok(1 << 40),
        }
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.check(IoAction::Remove, path)?;
        self.losing(path, || self.0.fs.remove_file(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.check(IoAction::Rename, to)?;
        self.losing(to, || self.0.fs.rename(from, to))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.check(IoAction::Sync, path)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.0.fs.metadata(path)
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.0.fs.list_dir(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.0.fs.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.0.fs.remove_dir(path)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.fs.hard_link(from, to)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.0.fs.lock(path)
    }
}

struct DiskFile {
    file: Box<dyn File>,
    disk: Disk,
    path: PathBuf,
    /// Its size at the last sync.
    synced_bytes: AtomicU64,
}

impl File for DiskFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.disk.check(IoAction::Write, &self.path)?;
        let (mut used, before) = (self.disk.0.used_bytes.lock().unwrap(), self.size()?);
        let free = (self.disk.0.capacity_bytes.load(SeqCst)).saturating_sub(*used);
        let room = (before + free).saturating_sub(offset);
        if room == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        let count = (self.file).write_at(&bytes[..bytes.len().min(room as usize)], offset)?;
        *used += self.size()? - before;
        self.disk.0.peak_bytes.fetch_max(*used, SeqCst);
        Ok(count)
    }

    /// One that fails drops what it covered, as Linux may.
    fn sync_data(&self) -> io::Result<()> {
        if let Err(error) = self.disk.check(IoAction::Sync, &self.path) {
            self.set_size(self.synced_bytes.load(SeqCst))?;
            return Err(error);
        }
        self.synced_bytes.store(self.size()?, SeqCst);
        Ok(())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let (mut used, before) = (self.disk.0.used_bytes.lock().unwrap(), self.size()?);
        self.file.set_size(size)?;
        *used = *used + size - before;
        Ok(())
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.file.map()
    }
}
