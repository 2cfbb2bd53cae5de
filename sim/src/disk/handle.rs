//! An open file or a held lock. It follows its inode, whatever becomes of the name.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use stormkeel::env::{File, FileLock, Mapping};

use super::call::{Attempt, Request};
use super::tree::FileId;
use super::{Mount, errors};
use crate::{CallKind, FaultKind, SyncFailure};

/// The largest file, as on ext4.
const FILE_BYTES: u64 = 1 << 44;

pub(super) struct Handle {
    mount: Mount,
    descriptor: u64,
    path: PathBuf,
    writable: bool,
}

impl Handle {
    pub(super) fn new(mount: &Mount, descriptor: u64, path: &Path, writable: bool) -> Handle {
        Handle {
            mount: mount.clone(),
            descriptor,
            path: path.to_owned(),
            writable,
        }
    }

    fn call<T>(
        &self,
        kind: CallKind,
        (offset, length): (u64, usize),
        effect: impl FnOnce(&mut Attempt<'_>, FileId) -> io::Result<T>,
    ) -> io::Result<T> {
        let request = Request {
            offset,
            length: length as u64,
            ..Request::new(kind, &self.path)
        };
        self.mount.call(request, |attempt| {
            let open = attempt.state.descriptors.get(&self.descriptor);
            let file = open.ok_or_else(errors::bad_descriptor)?.file;
            if i64::try_from(offset).is_err() {
                return Err(ErrorKind::InvalidInput.into());
            }
            effect(attempt, file)
        })
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.call(CallKind::Read, (offset, buffer.len()), |attempt, file| {
            let state = &attempt.state;
            let buffer = &mut buffer[..attempt.length];
            let count = state.tree.files[&file].read(buffer, offset, state.sector_bytes);
            count.ok_or_else(|| attempt.fail(FaultKind::Eio))
        })
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.call(CallKind::Write, (offset, bytes.len()), |attempt, file| {
            if !self.writable {
                return Err(errors::bad_descriptor());
            }
            if attempt.length == 0 {
                return Ok(0);
            }
            if offset >= FILE_BYTES {
                return Err(ErrorKind::FileTooLarge.into());
            }
            let size = attempt.state.tree.files[&file].size;
            let mut end = FILE_BYTES.min(offset + attempt.length as u64);
            if end > size {
                end = end.min(size.saturating_add(attempt.state.free_bytes()));
            }
            if end <= offset {
                return Err(attempt.fail(FaultKind::NoSpace));
            }

            let bytes = &bytes[..(end - offset) as usize];
            let state = &mut *attempt.state;
            state.journal.digest.add_bytes(bytes);
            let grain = state.grain();
            let inode = state.tree.file_mut(file);
            inode.write(bytes, offset, grain, attempt.number);
            state.views.refresh_if_faulty(file, inode);
            Ok(bytes.len())
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.call(CallKind::Size, (0, 0), |attempt, file| {
            Ok(attempt.state.tree.files[&file].size)
        })
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.call(CallKind::SetSize, (size, 0), |attempt, file| {
            if !self.writable {
                return Err(ErrorKind::InvalidInput.into());
            }
            if size > FILE_BYTES {
                return Err(ErrorKind::FileTooLarge.into());
            }
            attempt.need_space(size.saturating_sub(attempt.state.tree.files[&file].size))?;
            let grain = attempt.state.grain();
            let inode = attempt.state.tree.file_mut(file);
            inode.set_size(size, grain, attempt.number);
            attempt.state.views.refresh(file, inode);
            Ok(())
        })
    }

    /// Only the length is unsynced, as with `fallocate`. On a full disk it takes what there is.
    fn allocate(&self, size: u64) -> io::Result<()> {
        self.call(CallKind::Allocate, (size, 0), |attempt, file| {
            let from = attempt.state.tree.files[&file].size;
            if size <= from {
                return Ok(());
            }
            if !self.writable {
                return Err(errors::bad_descriptor());
            }
            if size > FILE_BYTES {
                return Err(ErrorKind::FileTooLarge.into());
            }
            let to = size.min(from.saturating_add(attempt.state.free_bytes()));
            let inode = attempt.state.tree.file_mut(file);
            inode.resize(to, attempt.number);
            attempt.state.views.refresh_if_faulty(file, inode);
            match to < size {
                true => Err(attempt.fail(FaultKind::NoSpace)),
                false => Ok(()),
            }
        })
    }

    fn sync_data(&self) -> io::Result<()> {
        self.call(CallKind::SyncData, (0, 0), |attempt, file| {
            use SyncFailure::*;
            let inode = attempt.state.tree.file_mut(file);
            match attempt.sync_failure {
                None | Some(Lands) => inode.sync(),
                Some(KeepsCache | RevertsCache) => inode.forget_writes(),
                Some(PartlyKeepsCache | PartlyRevertsCache) => {
                    inode.sync_partly(attempt.landed_percent, attempt.state.sector_bytes);
                }
            }
            if let Some(RevertsCache | PartlyRevertsCache) = attempt.sync_failure {
                inode.evict();
                attempt.state.views.refresh(file, inode);
            }
            Ok(())
        })
    }

    fn map(&self) -> io::Result<Box<dyn Mapping>> {
        self.call(CallKind::Map, (0, 0), |attempt, file| {
            let state = &mut *attempt.state;
            let inode = &state.tree.files[&file];
            state
                .views
                .map(&self.mount, &self.path, file, inode, state.sector_bytes)
        })
    }
}

impl FileLock for Handle {}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.mount.disk().state();
        if let Some(open) = state.descriptors.remove(&self.descriptor)
            && state.tree.orphans.contains(&open.file)
        {
            state.collect();
        }
    }
}
