//! The Linux calls that `std` lacks. All `unsafe` code of the real-disk checks is here.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null;
use std::time::Duration;

const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
const FS_IOC_SHUTDOWN: libc::Ioctl = libc::_IOR::<u32>(b'X' as u32, 125);
const FS_SHUTDOWN_FLAGS_NOLOGFLUSH: u32 = 2;

/// `struct loop_config` of `<linux/loop.h>`. The unnamed parts stay zero.
#[repr(C)]
struct LoopConfig {
    backing_descriptor: u32,
    before_flags: [u32; 14],
    flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub fn is_root() -> bool {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

/// A clock that all processes share and that never goes back.
pub fn now() -> Duration {
    // SAFETY: a `timespec` is plain numbers, and the call writes one through a valid pointer.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// From now on, what this thread mounts shows only to it and to what it starts, and is unmounted
/// when they have ended.
pub fn make_mounts_private() -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNS) })?;
    let flags = libc::MS_REC | libc::MS_PRIVATE;
    // SAFETY: the target is a C string, and a change of propagation reads no other pointer.
    checked(unsafe { libc::mount(null(), c"/".as_ptr(), null(), flags, null()) }).map(drop)
}

/// The number of a loop device that was free a moment ago.
pub fn free_loop_number(control: &File) -> io::Result<libc::c_int> {
    // SAFETY: the descriptor is open, and the request takes no argument.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })
}

/// Puts `image` behind a loop device until its last user is gone. Fails if the device is taken.
pub fn attach(device: &File, image: &File) -> io::Result<()> {
    let config = LoopConfig {
        backing_descriptor: image.as_raw_fd() as u32,
        before_flags: [0; 14],
        flags: LO_FLAGS_AUTOCLEAR,
        after_flags: [0; 30],
    };
    // SAFETY: both descriptors are open, and the request reads one `loop_config`.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &config) }).map(drop)
}

pub fn mount(device: &Path, target: &Path, kind: &str, options: &str) -> io::Result<()> {
    let (device, target) = (c_path(device)?, c_path(target)?);
    let (kind, options) = (CString::new(kind)?, CString::new(options)?);
    let flags = libc::MS_NODEV | libc::MS_NOSUID;
    let data = options.as_ptr().cast();
    // SAFETY: all four pointers are C strings that outlive the call.
    checked(unsafe { libc::mount(device.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, data) })
        .map(drop)
}

pub fn unmount(target: &Path) -> io::Result<()> {
    let target = c_path(target)?;
    // SAFETY: the pointer is a C string that outlives the call.
    checked(unsafe { libc::umount2(target.as_ptr(), libc::UMOUNT_NOFOLLOW) }).map(drop)
}

/// Stops the filesystem that holds `file`. It writes nothing more, not even its journal.
pub fn shut_down(file: &File) -> io::Result<()> {
    let flags = FS_SHUTDOWN_FLAGS_NOLOGFLUSH;
    // SAFETY: the descriptor is open, and the request reads one `u32`.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_SHUTDOWN, &flags) }).map(drop)
}

/// Gives a range of a file its blocks, without writing them.
pub fn allocate(file: &File, offset: u64, length: u64) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the call takes no pointer.
    checked(unsafe { libc::fallocate(file.as_raw_fd(), 0, offset as _, length as _) }).map(drop)
}

/// The free space of the filesystem that holds `file`, with what only root may use.
pub fn free_bytes(file: &File) -> io::Result<u64> {
    // SAFETY: a `statvfs` is plain numbers.
    let mut found: libc::statvfs = unsafe { std::mem::zeroed() };
    // SAFETY: the descriptor is open, and the call writes one `statvfs`.
    checked(unsafe { libc::fstatvfs(file.as_raw_fd(), &mut found) })?;
    let bytes = u128::from(found.f_bfree) * u128::from(found.f_frsize);
    Ok(bytes.try_into().unwrap_or(u64::MAX))
}
