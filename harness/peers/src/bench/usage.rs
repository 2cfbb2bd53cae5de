//! What this process uses, as Linux counts it. That covers the peers' C and C++ code too.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

static PEAK_HEAP_KIB: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// The most anonymous memory that was resident, in samples 20 ms apart.
    pub peak_heap_bytes: u64,
    pub written_bytes: u64,
    pub disk_bytes: u64,
}

pub fn start_sampling() {
    std::thread::spawn(|| {
        while let Ok(kib) = field("/proc/self/status", "RssAnon:") {
            PEAK_HEAP_KIB.fetch_max(kib, Relaxed);
            std::thread::sleep(Duration::from_millis(20));
        }
    });
}

pub fn usage(dir: &Path) -> Result<Usage> {
    Ok(Usage {
        peak_heap_bytes: PEAK_HEAP_KIB.load(Relaxed) << 10,
        written_bytes: field("/proc/self/io", "write_bytes:")?,
        disk_bytes: disk_bytes(dir)?,
    })
}

fn field(path: &str, name: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let number = line.and_then(|line| line.split_whitespace().next());
    Ok(number
        .with_context(|| format!("{path} has no {name}"))?
        .parse()?)
}

/// Counts allocated blocks. A file that goes meanwhile counts for nothing.
fn disk_bytes(dir: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        bytes += match entry.metadata() {
            Ok(found) if found.is_dir() => disk_bytes(&entry.path())?,
            Ok(found) => found.blocks() * 512,
            Err(_) => 0,
        };
    }
    Ok(bytes)
}
