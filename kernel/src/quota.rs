//! The size of a database's files, and a filesystem that is full once they reach a limit.
//!
//! Invariant: a file is counted before it grows, and after it has shrunk or gone. So the count is
//! never less than what is there.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::env::{Env, File, FileLock, Fs, Mapping, Metadata, Mutex, OpenMode};
use crate::error::{Error, IoAction, Result};
use crate::layout::{self, Layout};

/// The length of each of a database's files. One that goes meanwhile is left out.
pub(crate) fn file_sizes(env: &Env, layout: &Layout) -> Result<BTreeMap<PathBuf, u64>> {
    let mut sizes = BTreeMap::new();
    for dir in layout.dirs() {
        let names = env.fs().list_dir(dir);
        let names = names.map_err(|error| Error::io(IoAction::Read, dir, None, error))?;
        for name in names.iter().filter(|name| layout::is_own_name(name)) {
            let path = dir.join(name);
            match env.fs().metadata(&path) {
                Ok(found) => drop(sizes.insert(path, found.size)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(Error::io(IoAction::Read, &path, None, error)),
            }
        }
    }
    Ok(sizes)
}

pub(crate) struct Quota {
    env: Env,
    limit_bytes: u64,
    usage: Mutex<Usage>,
}

struct Usage {
    sizes: BTreeMap<PathBuf, u64>,
    total_bytes: u64,
    /// The limit, or more while the database is still past it and needs room to shrink.
    ceiling_bytes: u64,
}

impl Quota {
    pub(crate) fn new(env: &Env, layout: &Layout, limit_bytes: u64) -> Result<Arc<Quota>> {
        let sizes = file_sizes(env, layout)?;
        let total_bytes = sizes.values().sum();
        let usage = Usage {
            sizes,
            total_bytes,
            ceiling_bytes: if total_bytes > limit_bytes {
                u64::MAX / 2
            } else {
                limit_bytes
            },
        };
        Ok(Arc::new(Quota {
            env: env.clone(),
            limit_bytes,
            usage: Mutex::new(env, "quota", usage),
        }))
    }

    /// The machine that it was made on.
    pub(crate) fn unlimited_env(&self) -> &Env {
        &self.env
    }

    /// The same machine, on which the database's files count.
    pub(crate) fn limited_env(self: &Arc<Self>) -> Env {
        self.env.clone().with_fs(Arc::new(LimitedFs(self.clone())))
    }

    /// Leaves a database that was opened past the limit `room_bytes` to shrink with.
    pub(crate) fn enforce(&self, room_bytes: u64) {
        let mut usage = self.usage.lock();
        if usage.ceiling_bytes > self.limit_bytes {
            usage.ceiling_bytes = self.limit_bytes.max(usage.total_bytes + room_bytes);
        }
    }

    /// Whether the files are within the limit, or would be without `needless_bytes`. Once they are,
    /// they never pass it again.
    pub(crate) fn is_kept(&self, needless_bytes: u64) -> bool {
        let mut usage = self.usage.lock();
        let is_kept = usage.total_bytes.saturating_sub(needless_bytes) <= self.limit_bytes;
        if is_kept {
            usage.ceiling_bytes = self.limit_bytes;
        }
        is_kept
    }

    /// Whether the limit leaves less room in `dir` than the disk does.
    pub(crate) fn binds(&self, dir: &Path) -> bool {
        let left = (self.limit_bytes).saturating_sub(self.usage.lock().total_bytes);
        left <= self.env.fs().free_bytes(dir).unwrap_or(u64::MAX)
    }

    pub(crate) fn reason(&self) -> String {
        let limit = self.limit_bytes;
        format!("the database may take {limit} bytes, by its setting max_disk_bytes")
    }

    fn grow(&self, path: &Path, size: u64) -> io::Result<()> {
        let usage = &mut *self.usage.lock();
        let before = usage.sizes.get(path).copied().unwrap_or(0);
        if size <= before {
            return Ok(());
        }
        if usage.total_bytes + (size - before) > usage.ceiling_bytes {
            return Err(io::Error::new(ErrorKind::StorageFull, self.reason()));
        }
        usage.set(path, size);
        Ok(())
    }
}

impl Usage {
    fn set(&mut self, path: &Path, size: u64) {
        let before = match self.sizes.get_mut(path) {
            Some(known) => std::mem::replace(known, size),
            None => self.sizes.insert(path.to_owned(), size).unwrap_or(0),
        };
        self.total_bytes = self.total_bytes - before + size;
    }

    fn remove(&mut self, path: &Path) -> u64 {
        let size = self.sizes.remove(path).unwrap_or(0);
        self.total_bytes -= size;
        size
    }
}

struct LimitedFs(Arc<Quota>);

impl LimitedFs {
    fn inner(&self) -> &dyn Fs {
        &**self.0.env.fs()
    }
}

impl Fs for LimitedFs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = self.inner().open(path, mode)?;
        if mode == OpenMode::Read {
            return Ok(file);
        }
        if mode == OpenMode::CreateNew {
            self.0.usage.lock().remove(path);
        }
        let (quota, path) = (self.0.clone(), path.to_owned());
        Ok(Box::new(LimitedFile { file, quota, path }))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let removed = self.inner().remove_file(path);
        if !matches!(&removed, Err(error) if error.kind() != ErrorKind::NotFound) {
            self.0.usage.lock().remove(path);
        }
        removed
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner().rename(from, to)?;
        let mut usage = self.0.usage.lock();
        let size = usage.remove(from);
        usage.set(to, size);
        Ok(())
    }

    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        let on_disk = self.inner().free_bytes(dir).unwrap_or(u64::MAX);
        let usage = self.0.usage.lock();
        Ok(on_disk.min(usage.ceiling_bytes.saturating_sub(usage.total_bytes)))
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

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner().hard_link(from, to)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.inner().sync_dir(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.inner().lock(path)
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        self.inner().absolute(path)
    }
}

struct LimitedFile {
    file: Box<dyn File>,
    quota: Arc<Quota>,
    path: PathBuf,
}

impl LimitedFile {
    /// Runs `change`, after which the file has at most `size` bytes or as many as before.
    fn growing<T>(&self, size: u64, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.quota.grow(&self.path, size)?;
        change().inspect_err(|_| {
            if let Ok(size) = self.file.size() {
                self.quota.usage.lock().set(&self.path, size);
            }
        })
    }
}

impl File for LimitedFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let end = offset + bytes.len() as u64;
        self.growing(end, || self.file.write_at(bytes, offset))
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.growing(size, || self.file.allocate(size))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.growing(size, || self.file.set_size(size))?;
        self.quota.usage.lock().set(&self.path, size);
        Ok(())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn sync_data(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.file.map()
    }

    fn start_writeback(&self, offset: u64, length: u64) {
        self.file.start_writeback(offset, length);
    }
}
