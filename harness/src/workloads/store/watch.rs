//! Watches the kernel's file calls. It keeps the [`Journal`], and checks promises that no answer
//! shows: a failed write or sync is never tried again, a reader changes nothing, and nothing
//! depends on what a reserve holds.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use stormkeel_crashtest::internal::{ASIDE, Interposer, Life, Run};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::CallKind;

use super::journal::{Journal, LogWrite};
use super::room::{Room, is_reserve};
use crate::workloads::lock;
use crate::workloads::oracle::Oracle;

pub(super) struct Watch {
    pub run: Run,
    pub life: Life,
    pub oracle: Arc<Mutex<Oracle>>,
    pub journal: Arc<Mutex<Journal>>,
    pub room: Arc<Room>,
    /// Whether it serves a read-only handle, which may write nothing but backups.
    pub read_only: bool,
    pub files: Mutex<Files>,
}

#[derive(Default)]
pub(super) struct Files {
    /// Those of which a write or sync has failed.
    failed: Vec<PathBuf>,
    logs: BTreeMap<Arc<Path>, LogState>,
}

#[derive(Default)]
struct LogState {
    /// Whether the last write moved only some of its bytes, so that the next is its rest.
    fell_short: bool,
    /// The oracle's numbers of the last write, and of the first since the last sync.
    last: Option<usize>,
    first_unsynced: Option<usize>,
}

impl Watch {
    fn attempt<T>(&self, path: &Path, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        if lock(&self.files).failed.iter().any(|one| one == path) && !self.life.has_crashed() {
            let expected = "a file to be left alone once a write or sync of it has failed";
            let found = format!("another write or sync of {}", path.display());
            (self.run).fail(Violation::new(Invariant::Honest, expected, found));
        }
        let ending = call();
        self.room.measure();
        ending.inspect_err(|error| {
            if error.kind() != ErrorKind::Interrupted {
                lock(&self.files).failed.push(path.to_owned());
            }
        })
    }

    /// Returns the oracle's number for the write.
    fn note_log_write(&self, path: &Path, bytes: &[u8], position: u64) -> usize {
        let (mut files, path) = (lock(&self.files), Arc::<Path>::from(path));
        let state = files.logs.entry(path.clone()).or_default();
        let holds_no_header = state.fell_short || bytes.iter().all(|&byte| byte == 0);
        let number = state.last.filter(|_| holds_no_header);
        let number = number.unwrap_or_else(|| lock(&self.oracle).log_write_begins());
        state.last = Some(number);
        state.first_unsynced.get_or_insert(number);
        lock(&self.journal).wrote(LogWrite {
            path,
            position,
            bytes: bytes.to_vec(),
            number,
        });
        number
    }
}

fn is_log(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b".wal") && !path.starts_with(ASIDE)
}

impl Interposer for Watch {
    fn see(&self, call: CallKind, path: &Path) {
        use CallKind::*;
        let may_shrink = matches!(call, RemoveFile | Rename | SetSize);
        let changes = may_shrink
            || matches!(
                call,
                Allocate | Create | CreateDir | Lock | RemoveDir | Write
            );
        if may_shrink {
            self.room.measure();
        }
        if is_reserve(path) && matches!(call, Read | Map | SyncData) && !path.starts_with(ASIDE) {
            let expected = "a reserve never to be read or synced";
            let found = format!("{} of {}", call.name(), path.display());
            (self.run).fail(Violation::new(Invariant::Honest, expected, found));
        }
        if changes && self.read_only && !path.starts_with(ASIDE) {
            let expected = "a read-only handle to change nothing";
            let found = format!("{} of {}", call.name(), path.display());
            (self.run).fail(Violation::new(Invariant::OneOwner, expected, found));
        }
        if call == Create {
            lock(&self.files).failed.retain(|one| one != path);
            if is_log(path) && !self.life.has_crashed() {
                lock(&self.journal).created(path);
            }
        }
    }

    fn write(
        &self,
        path: &Path,
        bytes: &[u8],
        offset: u64,
        write: &dyn Fn() -> io::Result<usize>,
    ) -> io::Result<usize> {
        if !is_log(path) || self.life.has_crashed() {
            return self.attempt(path, write);
        }
        let number = self.note_log_write(path, bytes, offset);
        let ending = self.attempt(path, write);
        let is_whole = matches!(ending, Ok(count) if count == bytes.len());
        if let Some(state) = lock(&self.files).logs.get_mut(path) {
            state.fell_short = !is_whole;
        }
        if is_whole {
            lock(&self.oracle).log_write_ended(number);
        }
        ending
    }

    fn sync(
        &self,
        call: CallKind,
        path: &Path,
        sync: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        if call == CallKind::SyncDir {
            return sync();
        }
        let first =
            (lock(&self.files).logs.get_mut(path)).and_then(|log| log.first_unsynced.take());
        let Some(first) = first else {
            return self.attempt(path, sync);
        };
        lock(&self.journal).sync_begins(first);
        self.attempt(path, sync)?;
        lock(&self.journal).sync_succeeded(first);
        Ok(())
    }

    fn rename(&self, to: &Path, rename: &dyn Fn() -> io::Result<()>) -> io::Result<()> {
        let publishes = u64::from(to.ends_with("CHECKPOINT") && !to.starts_with(ASIDE));
        lock(&self.journal).checkpoints_begun += publishes;
        let ending = rename();
        lock(&self.journal).checkpoints_ended += publishes;
        ending
    }
}
