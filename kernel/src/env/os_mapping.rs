//! A real memory mapping, whose bytes another process or a failing device can change.
//!
//! Invariant: only `bytes` makes a reference to the mapped bytes, and the kernel does not call it.

use std::ffi::c_void;
use std::ops::Range;
use std::{fs, io, ptr, slice};

use memmap2::{MmapOptions, MmapRaw};

use super::Mapping;
use super::fs_traits::indices_within;
use crate::prefetch::prefetch_span;

type Memcpy = unsafe extern "C" fn(*mut c_void, *const c_void, usize) -> *mut c_void;

/// The compiler assumes that the source of a copy it can see holds still, and so may read the
/// source again in place of the copy, after the checksum has passed. It can assume nothing of a
/// function whose address it gets from a volatile read.
static MEMCPY: Memcpy = libc::memcpy;

pub(super) struct OsMapping(MmapRaw);

impl OsMapping {
    pub(super) fn new(file: &fs::File) -> io::Result<OsMapping> {
        MmapOptions::new().map_raw_read_only(file).map(OsMapping)
    }
}

impl Mapping for OsMapping {
    fn bytes(&self) -> &[u8] {
        // SAFETY: the pointer is not null, and `len` bytes stay mapped as long as `self` lives.
        // That they do not change is the caller's duty, by the contract of `Mapping::bytes`.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.0.len()) }
    }

    fn copy_range(&self, range: Range<u64>, out: &mut Vec<u8>) -> bool {
        let Some(range) = indices_within(range, self.0.len()) else {
            return false;
        };
        out.reserve(range.len());
        let target = out.spare_capacity_mut().as_mut_ptr();
        // SAFETY: `MEMCPY` is an initialised static. The source lies within the mapping, the
        // target has just been reserved, and the two do not overlap. The foreign call initialises
        // every byte of the target, and any value is a valid `u8`, even if the source changes.
        unsafe {
            let memcpy = ptr::read_volatile(&raw const MEMCPY);
            let source = self.0.as_ptr().add(range.start);
            memcpy(target.cast(), source.cast(), range.len());
            out.set_len(out.len() + range.len());
        }
        true
    }

    fn prefetch(&self, range: Range<u64>) {
        let end = range.end.min(self.0.len() as u64);
        if let Some(range) = indices_within(range.start..end, self.0.len()) {
            prefetch_span(self.0.as_ptr().wrapping_add(range.start), range.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::env::{Fs, OpenMode, OsFs};

    #[test]
    fn a_copy_shows_the_file_as_it_was_and_stays_within_the_mapping() {
        let folder = tempfile::tempdir().unwrap();
        let file = OsFs.open(&folder.path().join("file"), OpenMode::CreateNew);
        let file = file.unwrap();
        file.write_all_at(b"old", 0).unwrap();
        let mapping = file.map().unwrap();

        let mut copies = Vec::new();
        assert!(mapping.copy_range(0..3, &mut copies));
        file.write_all_at(b"new and longer", 0).unwrap();
        assert!(mapping.copy_range(0..3, &mut copies));
        for (start, end) in [(0, 4), (4, 4), (2, 1), (1, u64::MAX), (u64::MAX, 0)] {
            mapping.prefetch(start..end);
            assert!(!mapping.copy_range(start..end, &mut copies));
        }
        assert_eq!(copies, b"oldnew");
    }
}
