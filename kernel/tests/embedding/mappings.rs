//! Segments past the bound on mappings, or past the system's, are read by position.
#![cfg(target_os = "linux")]

use std::path::Path;

use stormkeel::{Builder, Db};

use crate::support::{Outcome, count, fill, in_own_process, small};

const KEYS: u32 = 600;

fn with_many_segments(dir: &Path) -> Result<Builder, Box<dyn std::error::Error>> {
    let builder = small(dir).segment_bytes(4 << 10).max_open_files(16);
    let db = builder.clone().open()?;
    fill(&db.default_keyspace(), 0..KEYS, 200)?;
    db.compact()?;
    db.close()?;
    Ok(builder)
}

fn mappings_in(dir: &Path) -> usize {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    maps.matches(dir.to_str().unwrap()).count()
}

#[test]
fn mappings_stay_within_their_setting() -> Outcome {
    let dir = tempfile::tempdir()?;
    let builder = with_many_segments(dir.path())?;
    for (limit, read_only) in [(0, false), (5, false), (5, true)] {
        let db = builder
            .clone()
            .max_mappings(limit)
            .read_only(read_only)
            .open()?;
        assert_eq!(count(&db), KEYS as usize);
        assert_eq!(mappings_in(dir.path()), limit as usize);
        assert_eq!(db.stats()?.cache.mappings, u64::from(limit));
    }
    let db = builder.open()?;
    count(&db);
    assert!(mappings_in(dir.path()) > 20);
    db.default_keyspace().clear()?;
    db.compact()?;
    crate::support::eventually("mappings are given back", || {
        db.stats().unwrap().cache.mappings == 0
    });
    Ok(())
}

#[test]
fn a_scan_goes_on_when_the_system_has_no_mapping_left() -> Outcome {
    in_own_process(|| {
        let dir = tempfile::tempdir()?;
        let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count")?;
        let mut taken = Vec::with_capacity(limit.trim().parse::<usize>()?.min(1 << 20) + 1);
        let _ = with_many_segments(dir.path())?;
        let db = Db::open(&dir)?;
        // Shared mappings are never merged.
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        let is_used_up = loop {
            // SAFETY: the system chooses the place, so nothing is replaced.
            let page =
                unsafe { libc::mmap(std::ptr::null_mut(), 1, libc::PROT_NONE, flags, -1, 0) };
            if page == libc::MAP_FAILED || taken.len() == taken.capacity() {
                break page == libc::MAP_FAILED;
            }
            taken.push(page);
        };
        let found = db.iter().take_while(Result::is_ok).count();
        for page in taken {
            // SAFETY: the page was mapped above, and nothing points into it.
            unsafe { libc::munmap(page, 1) };
        }
        assert_eq!(found, KEYS as usize);
        assert!(!is_used_up || db.stats()?.cache.open_files > 0);
        Ok(())
    })
}
