//! Hands a [`Disk`] to SQLite as its default VFS. All the `unsafe` code is here.
//!
//! SQLite draws journal nonces and log salts from one generator for the whole program. So that a
//! seed replays, one connection is open at a time, and it restarts that generator from its `Env`.
//! With one connection there is nobody to lock a file against.
//!
//! The callbacks rest on SQLite's contract for a VFS: it passes only our own VFS and the files that
//! `open` filled in, and each name and buffer is valid, at its stated length, for the call.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{mem, ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use crate::file::{Disk, OpenFile, Outcome};

static TURN: Mutex<()> = Mutex::new(());

/// A registered VFS. It must outlive the connection that is opened on it.
pub struct Registration {
    vfs: *mut sqlite3_vfs,
    _turn: MutexGuard<'static, ()>,
}

/// What SQLite allocates for each file.
#[repr(C)]
struct Slot {
    base: sqlite3_file,
    file: *mut OpenFile,
}

impl Registration {
    /// Waits for the last registration to end.
    ///
    /// # Safety
    ///
    /// Every connection that is opened while this lives must be closed before it is dropped.
    pub unsafe fn new(disk: Disk) -> Registration {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let vfs = Box::into_raw(Box::new(sqlite3_vfs {
            iVersion: 1,
            szOsFile: size_of::<Slot>() as c_int,
            mxPathname: 512,
            zName: c"stormkeel".as_ptr(),
            pAppData: Box::into_raw(Box::new(disk)).cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            xRandomness: Some(randomness),
            // SAFETY: the rest are pointers and optional functions, for which zero is "none".
            // SQLite needs them only for extensions, dates and waiting on a lock.
            ..unsafe { mem::zeroed() }
        }));
        // SAFETY: `vfs` stays in place until `drop` unregisters it. A null buffer asks for a reset.
        unsafe {
            assert_eq!(ffi::sqlite3_vfs_register(vfs, 1), ffi::SQLITE_OK);
            ffi::sqlite3_randomness(0, ptr::null_mut());
        }
        Registration { vfs, _turn: turn }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: both boxes come from `new`, whose caller has closed all that used them.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.vfs);
            let vfs = Box::from_raw(self.vfs);
            drop(Box::from_raw(vfs.pAppData.cast::<Disk>()));
        }
    }
}

/// Version 1 has no shared memory, so a write-ahead log needs `locking_mode=EXCLUSIVE`.
static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(change_lock),
    xUnlock: Some(change_lock),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

fn code(outcome: Outcome) -> c_int {
    outcome.err().unwrap_or(ffi::SQLITE_OK)
}

unsafe fn disk_of<'a>(vfs: *mut sqlite3_vfs) -> &'a Disk {
    // SAFETY: `Registration::new` put a `Disk` there, which lives as long as the VFS.
    unsafe { &*(*vfs).pAppData.cast() }
}

unsafe fn file_of<'a>(slot: *mut sqlite3_file) -> &'a mut OpenFile {
    // SAFETY: `open` filled the slot, and SQLite makes one call on a file at a time.
    unsafe { &mut *(*slot.cast::<Slot>()).file }
}

/// A temporary file has no name, and is refused: the connection keeps those in memory.
unsafe fn path_of<'a>(name: *const c_char) -> Outcome<&'a Path> {
    if name.is_null() {
        return Err(ffi::SQLITE_CANTOPEN);
    }
    // SAFETY: SQLite's names end in a zero.
    let name = unsafe { CStr::from_ptr(name) };
    name.to_str().map(Path::new).or(Err(ffi::SQLITE_CANTOPEN))
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    slot: *mut sqlite3_file,
    flags: c_int,
    granted_flags: *mut c_int,
) -> c_int {
    // SAFETY: the contract, by which `slot` has `szOsFile` bytes. Without methods it is not closed.
    unsafe {
        (*slot).pMethods = ptr::null();
        if !granted_flags.is_null() {
            granted_flags.write(flags);
        }
        let opened = path_of(name).and_then(|path| disk_of(vfs).open(path, flags));
        code(opened.map(|file| {
            slot.cast::<Slot>().write(Slot {
                base: sqlite3_file { pMethods: &METHODS },
                file: Box::into_raw(Box::new(file)),
            });
        }))
    }
}

unsafe extern "C" fn delete(vfs: *mut sqlite3_vfs, name: *const c_char, sync: c_int) -> c_int {
    // SAFETY: the contract.
    let (disk, path) = unsafe { (disk_of(vfs), path_of(name)) };
    code(path.and_then(|path| disk.delete(path, sync & 1 != 0)))
}

unsafe extern "C" fn access(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    _question: c_int,
    answer: *mut c_int,
) -> c_int {
    // SAFETY: the contract.
    unsafe {
        let exists = path_of(name).and_then(|path| disk_of(vfs).exists(path));
        code(exists.map(|exists| answer.write(exists.into())))
    }
}

/// Names are absolute already.
unsafe extern "C" fn full_pathname(
    _vfs: *mut sqlite3_vfs,
    name: *const c_char,
    capacity: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: the contract, and the length is checked.
    unsafe {
        let length = CStr::from_ptr(name).count_bytes() + 1;
        if length > capacity as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy(name, out, length);
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn randomness(vfs: *mut sqlite3_vfs, length: c_int, out: *mut c_char) -> c_int {
    for index in 0..length as usize {
        // SAFETY: the contract.
        unsafe {
            out.add(index)
                .write(disk_of(vfs).env.random_u64() as c_char)
        };
    }
    length
}

unsafe extern "C" fn close(slot: *mut sqlite3_file) -> c_int {
    // SAFETY: the box comes from `open`, and SQLite closes a file once.
    drop(unsafe { Box::from_raw((*slot.cast::<Slot>()).file) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(
    slot: *mut sqlite3_file,
    buffer: *mut c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    let (buffer, length) = (buffer.cast::<u8>(), length as usize);
    // SAFETY: the contract. The zeros initialise the buffer, and are due after a short read.
    unsafe {
        buffer.write_bytes(0, length);
        code(file_of(slot).read(slice::from_raw_parts_mut(buffer, length), offset as u64))
    }
}

unsafe extern "C" fn write(
    slot: *mut sqlite3_file,
    bytes: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the contract.
    unsafe {
        let bytes = slice::from_raw_parts(bytes.cast(), length as usize);
        code(file_of(slot).write(bytes, offset as u64))
    }
}

unsafe extern "C" fn truncate(slot: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: the contract.
    code(unsafe { file_of(slot) }.truncate(size as u64))
}

unsafe extern "C" fn sync(slot: *mut sqlite3_file, _flags: c_int) -> c_int {
    // SAFETY: the contract.
    code(unsafe { file_of(slot) }.sync())
}

unsafe extern "C" fn file_size(slot: *mut sqlite3_file, out: *mut i64) -> c_int {
    // SAFETY: the contract.
    unsafe { code(file_of(slot).size().map(|size| out.write(size as i64))) }
}

extern "C" fn change_lock(_slot: *mut sqlite3_file, _level: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn check_reserved_lock(_slot: *mut sqlite3_file, held: *mut c_int) -> c_int {
    // SAFETY: the contract.
    unsafe { held.write(0) };
    ffi::SQLITE_OK
}

extern "C" fn file_control(_slot: *mut sqlite3_file, _request: c_int, _data: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

unsafe extern "C" fn sector_size(slot: *mut sqlite3_file) -> c_int {
    // SAFETY: the contract.
    unsafe { file_of(slot) }.disk.geometry.sector_bytes as c_int
}

/// Like the unix VFS, it claims no atomic writes, safe appends or ordered writes.
unsafe extern "C" fn device_characteristics(slot: *mut sqlite3_file) -> c_int {
    // SAFETY: the contract.
    match unsafe { file_of(slot) }.disk.geometry.is_powersafe {
        true => ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE,
        false => 0,
    }
}
