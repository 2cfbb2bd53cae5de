//! redb on the simulated disk. `scripts/redb-release.sh` runs this against older releases.

mod backend;
#[path = "../common/mod.rs"]
mod common;
mod engine;
mod release;

use common::{crash_test, fails, survives};
use engine::Redb;
use stormkeel_crashtest::crash_test::Device;

/// The worst device within the assumptions of redb's design document.
const DEVICE: Device = Device::Powersafe;

#[test]
fn survives_kills_and_power_cuts() {
    survives(&crash_test("redb", Redb::CreatedByRename, 200).device(DEVICE));
}

/// No commit is lost, but somebody has to remove the file.
#[test]
fn a_crash_during_creation_leaves_a_file_that_does_not_open() {
    let test = crash_test("redb-in-place", Redb::CreatedInPlace, 40);
    let error = fails(&test.steps(2).device(Device::AtomicSector));
    let found = &error.failures()[0].violation.found;
    assert!(found.contains("magic number mismatch"), "{error}");
}
