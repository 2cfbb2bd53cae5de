//! The sync floor: a bare loop of one small write and one sync, with no engine.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

const PAGE_BYTES: usize = 4096;
const FILE_BYTES: u64 = 4 << 20;
const RECORD_BYTES: usize = 150;

#[repr(align(4096))]
struct Page([u8; PAGE_BYTES]);

/// Syncs a second into a file that was written ahead page by page: through the page cache, or with
/// `O_DIRECT` and `O_DSYNC`.
pub fn measure(dir: &Path, direct: bool, turn: Duration) -> Result<f64> {
    let flags = if direct {
        libc::O_DIRECT | libc::O_DSYNC
    } else {
        0
    };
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
        .write(true)
        .custom_flags(flags)
        .open(&path)?;
    let page = Box::new(Page([1; PAGE_BYTES]));
    let (started, mut syncs) = (Instant::now(), 0);
    while started.elapsed() < turn {
        let offset = syncs * RECORD_BYTES as u64 % (FILE_BYTES - PAGE_BYTES as u64);
        if direct {
            file.write_all_at(&page.0, offset - offset % PAGE_BYTES as u64)?;
        } else {
            file.write_all_at(&page.0[..RECORD_BYTES], offset)?;
            file.sync_data()?;
        }
        syncs += 1;
    }
    Ok(syncs as f64 / started.elapsed().as_secs_f64())
}
