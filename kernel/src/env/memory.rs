//! A filesystem in memory, with no faults and nothing to sync.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use super::gate::unpoisoned;
use super::{File, FileKind, FileLock, Fs, Mapping, Metadata, OpenMode};

/// A filesystem that lives as long as this value. It starts with an empty root.
pub struct MemoryFs {
    nodes: Mutex<Nodes>,
}

struct Nodes(BTreeMap<PathBuf, Node>);

enum Node {
    Directory,
    File(Arc<Inode>),
}

#[derive(Default)]
struct Inode {
    /// Shared with mappings, so that mapping copies nothing.
    bytes: Mutex<Arc<Vec<u8>>>,
    locked: AtomicBool,
}

impl Inode {
    fn bytes(&self) -> MutexGuard<'_, Arc<Vec<u8>>> {
        unpoisoned(self.bytes.lock())
    }
}

impl Nodes {
    fn file(&self, path: &Path) -> io::Result<Arc<Inode>> {
        match self.0.get(path) {
            Some(Node::File(inode)) => Ok(inode.clone()),
            Some(Node::Directory) => Err(ErrorKind::IsADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    fn directory(&self, path: &Path) -> io::Result<()> {
        match self.0.get(path) {
            Some(Node::Directory) => Ok(()),
            Some(Node::File(_)) => Err(ErrorKind::NotADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    fn add(&mut self, path: PathBuf, node: Node) -> io::Result<()> {
        if self.0.contains_key(&path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.directory(path.parent().unwrap_or(&path))?;
        self.0.insert(path, node);
        Ok(())
    }

    fn children(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.directory(path)?;
        let after = (Bound::Excluded(path), Bound::Unbounded);
        let below = self.0.range::<Path, _>(after).map(|(name, _)| name);
        Ok(below
            .take_while(|name| name.starts_with(path))
            .filter(|name| name.parent() == Some(path))
            .filter_map(|name| name.file_name().map(OsString::from))
            .collect())
    }
}

impl MemoryFs {
    /// An empty filesystem.
    pub fn new() -> MemoryFs {
        let root = BTreeMap::from([(PathBuf::from("/"), Node::Directory)]);
        MemoryFs {
            nodes: Mutex::new(Nodes(root)),
        }
    }

    fn nodes(&self) -> MutexGuard<'_, Nodes> {
        unpoisoned(self.nodes.lock())
    }
}

impl Default for MemoryFs {
    fn default() -> MemoryFs {
        MemoryFs::new()
    }
}

impl fmt::Debug for MemoryFs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryFs").finish_non_exhaustive()
    }
}

impl Fs for MemoryFs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let path = self.absolute(path)?;
        let mut nodes = self.nodes();
        if mode == OpenMode::CreateNew {
            nodes.add(path.clone(), Node::File(Arc::default()))?;
        }
        let inode = nodes.file(&path)?;
        Ok(Box::new(MemoryFile { inode, mode }))
    }

    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        self.nodes().directory(&self.absolute(dir)?)?;
        Ok(u64::MAX)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        match self.nodes().0.get(&self.absolute(path)?) {
            Some(Node::Directory) => Ok(Metadata::new(FileKind::Directory, 0)),
            Some(Node::File(inode)) => {
                Ok(Metadata::new(FileKind::File, inode.bytes().len() as u64))
            }
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.nodes().children(&self.absolute(path)?)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.nodes().add(self.absolute(path)?, Node::Directory)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        let path = self.absolute(path)?;
        let mut nodes = self.nodes();
        if !nodes.children(&path)?.is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        nodes.0.remove(&path);
        Ok(())
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let path = self.absolute(path)?;
        let mut nodes = self.nodes();
        nodes.file(&path)?;
        nodes.0.remove(&path);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (from, to) = (self.absolute(from)?, self.absolute(to)?);
        let mut nodes = self.nodes();
        let inode = nodes.file(&from)?;
        if nodes.directory(&to).is_ok() {
            return Err(ErrorKind::IsADirectory.into());
        }
        nodes.directory(to.parent().unwrap_or(&to))?;
        nodes.0.remove(&from);
        nodes.0.insert(to, Node::File(inode));
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut nodes = self.nodes();
        let inode = nodes.file(&self.absolute(from)?)?;
        nodes.add(self.absolute(to)?, Node::File(inode))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.nodes().directory(&self.absolute(path)?)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        let path = self.absolute(path)?;
        let mut nodes = self.nodes();
        if !nodes.0.contains_key(&path) {
            nodes.add(path.clone(), Node::File(Arc::default()))?;
        }
        let inode = nodes.file(&path)?;
        if inode.locked.swap(true, Ordering::AcqRel) {
            let holder = "another handle in this process";
            return Err(io::Error::new(ErrorKind::WouldBlock, holder));
        }
        Ok(Box::new(MemoryLock(inode)))
    }
}

struct MemoryLock(Arc<Inode>);

impl FileLock for MemoryLock {}

impl Drop for MemoryLock {
    fn drop(&mut self) {
        self.0.locked.store(false, Ordering::Release);
    }
}

struct MemoryFile {
    inode: Arc<Inode>,
    mode: OpenMode,
}

impl MemoryFile {
    fn change(&self, change: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        if self.mode == OpenMode::Read {
            return Err(ErrorKind::PermissionDenied.into());
        }
        change(Arc::make_mut(&mut self.inode.bytes()))
    }
}

/// A size that memory cannot hold is an error, as it is on a disk.
fn resize(file: &mut Vec<u8>, size: u64) -> io::Result<()> {
    let size = usize::try_from(size).map_err(|_| ErrorKind::FileTooLarge)?;
    let room = file.try_reserve(size.saturating_sub(file.len()));
    room.map_err(|_| ErrorKind::StorageFull)?;
    file.resize(size, 0);
    Ok(())
}

impl File for MemoryFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let bytes = self.inode.bytes();
        let start = usize::try_from(offset).unwrap_or(usize::MAX);
        let rest = bytes.get(start..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.change(|file| {
            if !bytes.is_empty() {
                let end = offset.saturating_add(bytes.len() as u64);
                resize(file, end.max(file.len() as u64))?;
                file[offset as usize..end as usize].copy_from_slice(bytes);
            }
            Ok(())
        })?;
        Ok(bytes.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.bytes().len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.change(|file| resize(file, size))
    }

    fn sync_data(&self) -> io::Result<()> {
        Ok(())
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        Ok(Box::new(MemoryMapping(self.inode.bytes().clone())))
    }
}

struct MemoryMapping(Arc<Vec<u8>>);

impl Mapping for MemoryMapping {
    fn bytes(&self) -> &[u8] {
        &self.0
    }
}
