//! The errors that have no `ErrorKind` of their own. Their numbers are the same on every Unix.

use std::io::Error;

pub(super) fn io_error() -> Error {
    Error::from_raw_os_error(5)
}

pub(super) fn bad_descriptor() -> Error {
    Error::from_raw_os_error(9)
}

pub(super) fn too_many_open_files() -> Error {
    Error::from_raw_os_error(24)
}

pub(super) fn crashed() -> Error {
    Error::other("the simulated process has crashed")
}

pub(super) fn no_power() -> Error {
    Error::other("the simulated disk has no power: call Disk::restore_power")
}
