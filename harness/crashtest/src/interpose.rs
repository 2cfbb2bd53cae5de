//! Puts code of the harness between the code under test and its filesystem.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use stormkeel::env::{Env, File, FileLock, Fs, Mapping, Metadata, OpenMode};
use stormkeel_sim::CallKind;

/// Sees each file call, and may change how syncs, writes, mappings and renames end. A call on a
/// handle has the path by which the handle was opened.
pub trait Interposer: Send + Sync + 'static {
    /// A call is about to be made.
    fn see(&self, _call: CallKind, _path: &Path) {}

    /// Stands in for the sync of a file or a directory, which `sync` makes.
    fn sync(
        &self,
        _call: CallKind,
        _path: &Path,
        sync: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        sync()
    }

    /// Stands in for a write of `bytes` at an offset, which `write` makes.
    fn write(
        &self,
        _path: &Path,
        _bytes: &[u8],
        _offset: u64,
        write: &dyn Fn() -> io::Result<usize>,
    ) -> io::Result<usize> {
        write()
    }

    /// Stands in for the mapping of a file, which `map` makes.
    fn map(&self, map: &dyn Fn() -> io::Result<Box<dyn Mapping>>) -> io::Result<Box<dyn Mapping>> {
        map()
    }

    /// Stands in for a rename to the path `to`, which `rename` makes.
    fn rename(&self, _to: &Path, rename: &dyn Fn() -> io::Result<()>) -> io::Result<()> {
        rename()
    }
}

/// `env`, with every file call going through `interposer`.
pub fn interpose(env: Env, interposer: Arc<dyn Interposer>) -> Env {
    let inner = env.fs().clone();
    env.with_fs(Arc::new(InterposedFs { inner, interposer }))
}

struct InterposedFs {
    inner: Arc<dyn Fs>,
    interposer: Arc<dyn Interposer>,
}

impl InterposedFs {
    fn seen(&self, call: CallKind, path: &Path) -> &dyn Fs {
        self.interposer.see(call, path);
        self.inner.as_ref()
    }
}

impl Fs for InterposedFs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let call = match mode {
            OpenMode::CreateNew => CallKind::Create,
            _ => CallKind::Open,
        };
        Ok(Box::new(InterposedFile {
            inner: self.seen(call, path).open(path, mode)?,
            path: path.to_owned(),
            interposer: self.interposer.clone(),
        }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.seen(CallKind::Metadata, path).metadata(path)
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.seen(CallKind::ListDir, path).list_dir(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.seen(CallKind::CreateDir, path).create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.seen(CallKind::RemoveDir, path).remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.seen(CallKind::RemoveFile, path).remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let rename = || self.seen(CallKind::Rename, from).rename(from, to);
        self.interposer.rename(to, &rename)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.seen(CallKind::HardLink, from).hard_link(from, to)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let sync = || self.seen(CallKind::SyncDir, path).sync_dir(path);
        self.interposer.sync(CallKind::SyncDir, path, &sync)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.seen(CallKind::Lock, path).lock(path)
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        self.inner.absolute(path)
    }

    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        self.seen(CallKind::FreeBytes, dir).free_bytes(dir)
    }
}

struct InterposedFile {
    inner: Box<dyn File>,
    path: PathBuf,
    interposer: Arc<dyn Interposer>,
}

impl InterposedFile {
    fn seen(&self, call: CallKind) -> &dyn File {
        self.interposer.see(call, &self.path);
        self.inner.as_ref()
    }
}

impl File for InterposedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seen(CallKind::Read).read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let write = || self.seen(CallKind::Write).write_at(bytes, offset);
        self.interposer.write(&self.path, bytes, offset, &write)
    }

    fn size(&self) -> io::Result<u64> {
        self.seen(CallKind::Size).size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.seen(CallKind::SetSize).set_size(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.seen(CallKind::Allocate).allocate(size)
    }

    fn sync_data(&self) -> io::Result<()> {
        let sync = || self.seen(CallKind::SyncData).sync_data();
        self.interposer.sync(CallKind::SyncData, &self.path, &sync)
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.interposer.map(&|| self.seen(CallKind::Map).map())
    }

    fn start_writeback(&self, offset: u64, length: u64) {
        self.inner.start_writeback(offset, length);
    }
}
