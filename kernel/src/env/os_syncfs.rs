//! Makes the entries of a directory durable on Linux when it may be written but not read.
//!
//! Such a directory cannot be opened, so `fsync` cannot reach it. `syncfs` syncs its whole
//! filesystem, through any descriptor on that filesystem.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

/// `denied` is why `dir` did not open, and is the answer wherever this way is closed too.
pub(super) fn sync_unreadable_dir(dir: &Path, denied: io::Error) -> io::Result<()> {
    let Some(file) = descriptor_beside(dir)?.filter(obeys_syncfs) else {
        return Err(denied);
    };
    // SAFETY: the descriptor is open, and the call takes no pointer.
    match unsafe { libc::syncfs(file.as_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A file with no name in `dir`, or else an ancestor on the same filesystem. There is none if
/// `dir` cannot be written: this process has then changed nothing in it, and `syncfs` is slow.
fn descriptor_beside(dir: &Path) -> io::Result<Option<File>> {
    let mut unnamed = OpenOptions::new();
    unnamed.write(true).custom_flags(libc::O_TMPFILE);
    match unnamed.open(dir).map_err(|error| error.kind()) {
        Ok(file) => Ok(Some(file)),
        Err(ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => Ok(None),
        Err(_) => {
            let device = fs::metadata(dir)?.dev();
            let is_beside = |file: &File| file.metadata().is_ok_and(|found| found.dev() == device);
            let dir = fs::canonicalize(dir)?;
            Ok(dir.ancestors().flat_map(File::open).find(is_beside))
        }
    }
}

/// On FUSE the call succeeds without reaching the filesystem's own process.
fn obeys_syncfs(file: &File) -> bool {
    let mut found = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: the descriptor is open, and `found` is read only if the call has filled it.
    unsafe {
        libc::fstatfs(file.as_raw_fd(), found.as_mut_ptr()) == 0
            && i128::from(found.assume_init().f_type) != i128::from(libc::FUSE_SUPER_MAGIC)
    }
}
