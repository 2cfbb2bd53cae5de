//! A filesystem that watches the kernel's calls. It keeps the [`Journal`], and checks two promises
//! that no answer shows: a failed write or sync is never tried again, and a reader changes nothing.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use stormkeel::env::{Env, File, FileLock, Fs, Mapping, Metadata, OpenMode};

use super::journal::{Journal, LogWrite};
use crate::invariant::{Invariant, Violation};
use crate::lock;
use crate::oracle::Oracle;
use crate::run::{ASIDE, Life, Run};

#[derive(Clone)]
pub(super) struct Watch {
    pub run: Run,
    pub life: Life,
    pub oracle: Arc<Mutex<Oracle>>,
    pub journal: Arc<Mutex<Journal>>,
    /// Whether it serves a read-only handle, which may write nothing but backups.
    pub read_only: bool,
}

impl Watch {
    /// The life's `Env`, under watch.
    pub fn into_env(self) -> Env {
        self.life.env().clone().with_fs(Arc::new(self))
    }

    fn inner(&self) -> &dyn Fs {
        self.life.env().fs().as_ref()
    }

    /// Takes note of a call that changes `path`, and gives the filesystem to make it on.
    fn change(&self, what: &str, path: &Path) -> &dyn Fs {
        if self.read_only && !path.starts_with(ASIDE) {
            let expected = "a read-only handle to change nothing";
            let found = format!("it {what} {}", path.display());
            self.run
                .fail(Violation::new(Invariant::OneOwner, expected, found));
        }
        self.inner()
    }
}

impl Fs for Watch {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        if mode == OpenMode::Read {
            return self.inner().open(path, mode);
        }
        let inner = self.change("opens for writing", path).open(path, mode)?;
        let is_log = path.extension().is_some_and(|own| own == "wal") && !path.starts_with(ASIDE);
        if is_log && mode == OpenMode::CreateNew {
            lock(&self.journal).created(path);
        }
        Ok(Box::new(WatchedFile {
            watch: self.clone(),
            inner,
            path: path.into(),
            is_log,
            state: Mutex::default(),
        }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.inner().metadata(path)
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.inner().list_dir(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.change("creates", path).create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.change("removes", path).remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.change("removes", path).remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let publishes = u64::from(to.ends_with("CHECKPOINT") && !to.starts_with(ASIDE));
        lock(&self.journal).checkpoints_begun += publishes;
        let ending = self.change("renames", from).rename(from, to);
        lock(&self.journal).checkpoints_ended += publishes;
        ending
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change("creates", to).hard_link(from, to)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.inner().sync_dir(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        self.change("locks", path).lock(path)
    }

    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        self.inner().absolute(path)
    }
}

struct WatchedFile {
    watch: Watch,
    inner: Box<dyn File>,
    path: Arc<Path>,
    is_log: bool,
    state: Mutex<FileState>,
}

#[derive(Default)]
struct FileState {
    has_failed: bool,
    /// Whether the last write moved only some of its bytes, so that the next is its rest.
    fell_short: bool,
    /// The oracle's numbers of the last write to this log, and of the first since its last sync.
    last: Option<usize>,
    first_unsynced: Option<usize>,
}

impl WatchedFile {
    fn attempt<T>(&self, what: &str, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if lock(&self.state).has_failed && !self.watch.life.has_crashed() {
            let expected = "a file to be left alone once a write or sync of it has failed";
            let found = format!("another {what} of {}", self.path.display());
            (self.watch.run).fail(Violation::new(Invariant::Honest, expected, found));
        }
        call().inspect_err(|error| {
            lock(&self.state).has_failed |= error.kind() != ErrorKind::Interrupted;
        })
    }

    fn note_log_write(&self, bytes: &[u8], position: u64) {
        let mut state = lock(&self.state);
        let holds_no_header = state.fell_short || bytes.iter().all(|&byte| byte == 0);
        let number = state.last.filter(|_| holds_no_header);
        let number = number.unwrap_or_else(|| lock(&self.watch.oracle).log_write_begins());
        state.last = Some(number);
        state.first_unsynced.get_or_insert(number);
        lock(&self.watch.journal).wrote(LogWrite {
            path: self.path.clone(),
            position,
            bytes: bytes.to_vec(),
            number,
        });
    }
}

impl File for WatchedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.inner.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        if self.is_log && !self.watch.life.has_crashed() {
            self.note_log_write(bytes, offset);
        }
        let ending = self.attempt("write", || self.inner.write_at(bytes, offset));
        let mut state = lock(&self.state);
        state.fell_short = !matches!(ending, Ok(count) if count == bytes.len());
        if let Some(number) = state.last.filter(|_| !state.fell_short) {
            lock(&self.watch.oracle).log_write_ended(number);
        }
        ending
    }

    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.attempt("write", || self.inner.set_size(size))
    }

    fn sync_data(&self) -> io::Result<()> {
        let ending = self.attempt("sync", || self.inner.sync_data());
        if let (Some(first), Err(_)) = (lock(&self.state).first_unsynced.take(), &ending) {
            lock(&self.watch.journal).sync_failed(first);
        }
        ending
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.inner.map()
    }

    fn start_writeback(&self, offset: u64, length: u64) {
        self.inner.start_writeback(offset, length);
    }
}
