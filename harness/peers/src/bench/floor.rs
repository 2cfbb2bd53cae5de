//! The sync floor: a bare loop of one small write and one sync, with no engine.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use memmap2::MmapMut;

const PAGE_BYTES: usize = 4096;
const FILE_BYTES: u64 = 4 << 20;
const RECORD_BYTES: usize = 150;

#[repr(align(4096))]
struct Page([u8; PAGE_BYTES]);

/// A way to make a small write durable. The kernel takes the first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    WriteThenSync,
    SyncedWrite,
    Mapped,
    Direct,
}

impl Way {
    pub const ALL: [Way; 4] = [
        Way::WriteThenSync,
        Way::SyncedWrite,
        Way::Mapped,
        Way::Direct,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Way::WriteThenSync => "a write and `fdatasync`",
            Way::SyncedWrite => "`O_DSYNC`",
            Way::Mapped => "a mapping and `msync`",
            Way::Direct => "`O_DIRECT` and `O_DSYNC`",
        }
    }

    fn open_flags(self) -> i32 {
        match self {
            Way::WriteThenSync | Way::Mapped => 0,
            Way::SyncedWrite => libc::O_DSYNC,
            Way::Direct => libc::O_DIRECT | libc::O_DSYNC,
        }
    }
}

/// Syncs a second into a file that was written ahead page by page.
pub fn measure(dir: &Path, way: Way, turn: Duration) -> Result<f64> {
    let path = dir.join("floor");
    let ahead = OpenOptions::new()
        .write(true)
        .create_new(true)
        .open(&path)?;
    for offset in (0..FILE_BYTES).step_by(PAGE_BYTES) {
        ahead.write_all_at(&[0; PAGE_BYTES], offset)?;
    }
    ahead.sync_all()?;

    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(way.open_flags())
        .open(&path)?;
    // SAFETY: the file is this function's own, and keeps its length.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }?;
    let page = Box::new(Page([1; PAGE_BYTES]));
    let record = &page.0[..RECORD_BYTES];
    let (started, mut syncs) = (Instant::now(), 0);
    while started.elapsed() < turn {
        let offset = syncs * RECORD_BYTES as u64 % (FILE_BYTES - PAGE_BYTES as u64);
        match way {
            Way::WriteThenSync => {
                file.write_all_at(record, offset)?;
                file.sync_data()?;
            }
            Way::SyncedWrite => file.write_all_at(record, offset)?,
            Way::Mapped => {
                mapping[offset as usize..][..RECORD_BYTES].copy_from_slice(record);
                mapping.flush_range(offset as usize, RECORD_BYTES)?;
            }
            Way::Direct => file.write_all_at(&page.0, offset - offset % PAGE_BYTES as u64)?,
        }
        syncs += 1;
    }
    Ok(syncs as f64 / started.elapsed().as_secs_f64())
}
