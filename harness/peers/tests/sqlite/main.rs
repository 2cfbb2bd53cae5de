//! SQLite on the simulated disk.

#[path = "../common/mod.rs"]
mod common;
mod engine;
mod file;
mod vfs;

use std::num::NonZeroUsize;

use common::{State, crash_test, fails, survives};
use engine::Sqlite;
use file::Geometry;
use stormkeel_crashtest::crash_test::{CrashTest, Device};

/// A test in which SQLite is told the truth about the device.
fn sqlite(
    journal_mode: &'static str,
    synchronous: &'static str,
    device: Device,
    seeds: u64,
) -> CrashTest<State> {
    // A garbled sector does most harm where it holds several pages.
    let is_powersafe = device != Device::Hostile;
    let sector_bytes = if is_powersafe { 512 } else { 4096 };
    let engine = Sqlite {
        journal_mode,
        synchronous,
        geometry: Geometry {
            sector_bytes,
            is_powersafe,
        },
    };
    let name = format!("sqlite-{journal_mode}-{synchronous}-{device:?}").to_lowercase();
    crash_test(&name, engine, seeds)
        .device(device)
        .sector_bytes(sector_bytes)
        // Connections take turns, so more threads would only wait.
        .jobs(NonZeroUsize::MIN)
}

#[test]
fn a_journal_survives_torn_sectors() {
    survives(&sqlite("persist", "extra", Device::Powersafe, 1000));
}

#[test]
fn a_journal_survives_garbled_sectors() {
    survives(&sqlite("persist", "extra", Device::Hostile, 1000));
}

#[test]
fn a_log_survives_torn_sectors() {
    survives(&sqlite("wal", "extra", Device::Powersafe, 1000));
}

#[test]
fn a_log_survives_garbled_sectors() {
    survives(&sqlite("wal", "extra", Device::Hostile, 1000));
}

/// A new journal whose length survives and whose first sector does not may start with the header
/// of one that was deleted. SQLite then rolls back to a size that the database has outgrown.
#[test]
fn a_deleted_journal_can_come_back() {
    let error = fails(&sqlite("delete", "extra", Device::Powersafe, 1000));
    let cause = "the sector at 0 of /data.sqlite-journal holds bytes of another file";
    for failure in error.failures() {
        assert!(failure.story.to_string().contains(cause), "{error}");
    }
}

#[test]
fn synchronous_off_is_caught() {
    fails(&sqlite("delete", "off", Device::AtomicSector, 10).steps(10));
}
