//! The disk as one process sees it: the `Fs` calls.

use std::ffi::OsString;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use stormkeel::env::{File, FileKind, FileLock, Fs, Metadata, OpenMode};

use super::Disk;
use super::call::{Attempt, Request};
use super::handle::Handle;
use super::state::{Armed, Descriptor, Vitals};
use super::tree::{FileId, Node};
use crate::tasks::Scheduler;
use crate::{CallKind, Fault, FaultKind, ProcessId, SyncFailure};

/// One process's connection to a [`Disk`], which a kill or a power cut ends for good.
/// Clones share it.
#[derive(Clone)]
pub struct Mount(Arc<Connection>);

struct Connection {
    disk: Disk,
    process: ProcessId,
    vitals: Arc<Vitals>,
    scheduler: Option<Arc<Scheduler>>,
}

impl Mount {
    pub(super) fn new(
        disk: Disk,
        process: ProcessId,
        vitals: Arc<Vitals>,
        scheduler: Option<Arc<Scheduler>>,
    ) -> Mount {
        Mount(Arc::new(Connection {
            disk,
            process,
            vitals,
            scheduler,
        }))
    }

    /// The number of the process.
    pub fn id(&self) -> ProcessId {
        self.0.process
    }

    /// The disk.
    pub fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// Sets a fault to wait for a file call of this process.
    pub fn arm(&self, fault: Fault) {
        let mut state = self.disk().state();
        if !self.has_crashed() {
            let process = Some(self.id());
            state.armed.push(Armed { process, fault });
        }
    }

    /// Kills the process now, unless it has crashed already.
    pub fn kill(&self) {
        let mut state = self.disk().state();
        if !self.has_crashed() {
            state.count(FaultKind::Kill);
            state.crash(self.id());
        }
    }

    /// Whether the process was killed or lost power.
    pub fn has_crashed(&self) -> bool {
        self.0.vitals.crashed.load(Relaxed)
    }

    /// How many of its calls a fault has [failed](FaultKind::is_error). This is one load from
    /// memory; [`Disk::deliveries`] has the details.
    pub fn injected_errors(&self) -> u64 {
        self.0.vitals.errors.load(Relaxed)
    }

    /// The most files and locks that it has held open at once.
    pub fn peak_descriptors(&self) -> usize {
        self.vitals().peak_descriptors.load(Relaxed) as usize
    }

    /// How many files and locks it holds open.
    pub fn open_descriptors(&self) -> usize {
        self.disk().state().open_count(self.id())
    }

    pub(super) fn vitals(&self) -> &Vitals {
        &self.0.vitals
    }

    pub(super) fn scheduler(&self) -> Option<&Scheduler> {
        self.0.scheduler.as_deref()
    }

    /// Opens the file that `find` gives.
    fn open_handle(
        &self,
        request: Request<'_>,
        writable: bool,
        find: impl FnOnce(&mut Attempt<'_>) -> io::Result<FileId>,
    ) -> io::Result<Handle> {
        let descriptor = self.call(request, |attempt| {
            attempt.need_descriptor()?;
            let descriptor = Descriptor {
                file: find(attempt)?,
                process: attempt.process,
                locks: request.kind == CallKind::Lock,
            };
            let number = attempt.state.opened;
            attempt.state.opened += 1;
            attempt.state.descriptors.insert(number, descriptor);
            let open = attempt.state.open_count(attempt.process) as u64;
            self.vitals().peak_descriptors.fetch_max(open, Relaxed);
            Ok(number)
        })?;
        Ok(Handle::new(self, descriptor, request.path, writable))
    }
}

fn create_file(attempt: &mut Attempt<'_>, path: &Path) -> io::Result<FileId> {
    let name = attempt.state.tree.vacancy(path)?;
    attempt.need_space(1)?;
    Ok(attempt.state.tree.create_file(name, attempt.number))
}

impl Fs for Mount {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let handle = match mode {
            OpenMode::CreateNew => {
                let request = Request::new(CallKind::Create, path);
                self.open_handle(request, true, |attempt| create_file(attempt, path))
            }
            OpenMode::Read | OpenMode::ReadWrite => {
                let request = Request::new(CallKind::Open, path);
                let find = |attempt: &mut Attempt<'_>| attempt.state.tree.find_file(path);
                self.open_handle(request, mode == OpenMode::ReadWrite, find)
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        };
        Ok(Box::new(handle?))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.call(Request::new(CallKind::Metadata, path), |attempt| {
            let tree = &attempt.state.tree;
            Ok(match tree.find(path)? {
                Node::File(file) => Metadata::new(FileKind::File, tree.files[&file].size),
                Node::Directory(_) => Metadata::new(FileKind::Directory, 0),
            })
        })
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.call(Request::new(CallKind::ListDir, path), |attempt| {
            attempt.need_descriptor()?;
            attempt.state.tree.list(path)
        })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Request::new(CallKind::CreateDir, path), |attempt| {
            let name = attempt.state.tree.vacancy(path)?;
            attempt.need_space(1)?;
            attempt.state.tree.create_directory(name, attempt.number);
            Ok(())
        })
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Request::new(CallKind::RemoveDir, path), |attempt| {
            attempt.state.tree.remove_directory(path, attempt.number)
        })
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.call(Request::new(CallKind::RemoveFile, path), |attempt| {
            attempt.state.tree.remove_file(path, attempt.number)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut request = Request::new(CallKind::Rename, from);
        request.to = Some(to);
        self.call(request, |attempt| {
            attempt.state.tree.rename(from, to, attempt.number)
        })
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut request = Request::new(CallKind::HardLink, from);
        request.to = Some(to);
        self.call(request, |attempt| {
            attempt.state.tree.link(from, to, attempt.number)
        })
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Request::new(CallKind::SyncDir, path), |attempt| {
            attempt.need_descriptor()?;
            let directory = attempt.state.tree.find_directory(path)?;
            if let None | Some(SyncFailure::Lands) = attempt.sync_failure {
                attempt.state.tree.sync_directory(directory);
                attempt.state.collect();
            }
            Ok(())
        })
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn FileLock>> {
        let handle = self.open_handle(Request::new(CallKind::Lock, path), false, |attempt| {
            let file = match attempt.state.tree.find_file(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => create_file(attempt, path),
                found => found,
            }?;
            let mut all = attempt.state.descriptors.values();
            match all.find(|open| open.locks && open.file == file) {
                Some(holder) => {
                    let holder = format!("process {}", holder.process.0);
                    Err(io::Error::new(ErrorKind::WouldBlock, holder))
                }
                None => Ok(file),
            }
        });
        Ok(Box::new(handle?))
    }

    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        self.call(Request::new(CallKind::FreeBytes, dir), |attempt| {
            attempt.state.tree.find_directory(dir)?;
            let reported = attempt.state.reported_free_bytes();
            reported.ok_or_else(|| ErrorKind::Unsupported.into())
        })
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mount").field(&self.id().0).finish()
    }
}
