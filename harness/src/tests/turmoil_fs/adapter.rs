//! turmoil's filesystem as an `Fs`, for one process.
//!
//! turmoil alone holds the bytes and decides what a crash leaves. This adds what it lacks: a crash
//! that lands between two calls and before any destructor, sorted listings, and mappings.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use stormkeel::env::{Env, File, FileKind, FileLock, Fs, Mapping, Metadata, OpenMode};
use turmoil_fs::shim::std::fs;

/// The names that were given up since their directory was last synced. It outlasts a kill.
pub type Vacated = Arc<Mutex<BTreeSet<PathBuf>>>;

/// Works on the filesystem that this thread has entered.
#[derive(Clone)]
pub struct TurmoilFs {
    env: Env,
    calls_left: Arc<AtomicU64>,
    vacated: Vacated,
}

impl TurmoilFs {
    /// A process that dies after `calls` file calls. `env` may switch tasks before each.
    pub fn new(env: &Env, calls: u64, vacated: &Vacated) -> TurmoilFs {
        TurmoilFs {
            env: env.clone(),
            calls_left: Arc::new(calls.into()),
            vacated: vacated.clone(),
        }
    }

    pub fn is_dead(&self) -> bool {
        self.calls_left.load(Relaxed) == 0
    }

    fn call<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.env.preempt("file call");
        if self.is_dead() {
            return Err(io::Error::other("the process is dead"));
        }
        self.calls_left.fetch_sub(1, Relaxed);
        call().map_err(|error| match &*error.to_string() {
            "File exists" => ErrorKind::AlreadyExists.into(),
            "No such file or directory" => ErrorKind::NotFound.into(),
            _ => error,
        })
    }

    /// turmoil knows a file by its path, and would mix a new file up with one that had its name.
    /// So the old one's going is synced first, as a filesystem may do at any time.
    fn create(&self, path: &Path) -> io::Result<fs::File> {
        let is_reused = self.vacated.lock().unwrap().contains(path);
        if is_reused {
            self.sync_names(path.parent().expect("a file is in a directory"))?;
        }
        let mut options = fs::OpenOptions::new();
        options.read(true).write(true).create_new(true);
        options.truncate(true).open(path)
    }

    fn vacate(&self, path: &Path) {
        self.vacated.lock().unwrap().insert(path.to_owned());
    }

    fn sync_names(&self, directory: &Path) -> io::Result<()> {
        let mut vacated = self.vacated.lock().unwrap();
        vacated.retain(|path| path.parent() != Some(directory));
        fs::sync_dir(directory)
    }
}

impl Fs for TurmoilFs {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = self.call(|| match mode {
            OpenMode::Read => fs::File::open(path),
            OpenMode::ReadWrite => fs::OpenOptions::new().read(true).write(true).open(path),
            OpenMode::CreateNew => self.create(path),
            _ => Err(io::ErrorKind::Unsupported.into()),
        })?;
        Ok(Box::new(TurmoilFile(self.clone(), file)))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let metadata = self.call(|| fs::metadata(path))?;
        let kind = match metadata.is_dir() {
            true => FileKind::Directory,
            false => FileKind::File,
        };
        Ok(Metadata::new(kind, metadata.len()))
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let entries = self.call(|| fs::read_dir(path))?;
        let names = entries.map(|entry| Ok(entry?.file_name()));
        let names: io::Result<BTreeSet<_>> = names.collect();
        Ok(Vec::from_iter(names?))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|| fs::create_dir(path))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|| fs::remove_dir(path))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.call(|| fs::remove_file(path).inspect(|()| self.vacate(path)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|| fs::rename(from, to).inspect(|()| self.vacate(from)))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|| fs::hard_link(from, to))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|| self.sync_names(path))
    }

    /// turmoil has no locks, and only one process runs at a time.
    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        let mut options = fs::OpenOptions::new();
        let file = self.call(|| options.write(true).create(true).open(path))?;
        Ok(Box::new(TurmoilFile(self.clone(), file)))
    }
}

struct TurmoilFile(TurmoilFs, fs::File);

impl FileLock for TurmoilFile {}

impl File for TurmoilFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.call(|| self.1.read_at(buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.0.call(|| self.1.write_at(bytes, offset))
    }

    fn size(&self) -> io::Result<u64> {
        self.0.call(|| Ok(self.1.metadata()?.len()))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.call(|| self.1.set_len(size))
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.call(|| self.1.sync_data())
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        let mut bytes = vec![0; self.size()? as usize];
        self.read_full_at(&mut bytes, 0)?;
        Ok(Box::new(Copied(bytes)))
    }
}

struct Copied(Vec<u8>);

impl Mapping for Copied {
    fn bytes(&self) -> &[u8] {
        &self.0
    }
}
