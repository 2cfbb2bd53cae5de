//! The simulator, through its public API.

mod cache;
mod conformance;
mod crashes;
mod errors;
mod hosts;
#[cfg(target_os = "linux")]
mod linux;
mod mappings;
mod replay;
mod rot;
mod std_fs;
mod tasks;

use std::collections::BTreeSet;

use stormkeel::env::{File, Fs, OpenMode};
use stormkeel_sim::{Disk, FaultKind, Machine, Settings};

/// Makes a file in the root, with its name and bytes synced.
fn durable(fs: &dyn Fs, path: &str, bytes: &[u8]) -> Box<dyn File> {
    let file = fs.open(path.as_ref(), OpenMode::CreateNew).unwrap();
    file.write_all_at(bytes, 0).unwrap();
    file.sync_data().unwrap();
    fs.sync_dir("/".as_ref()).unwrap();
    file
}

/// What `look` sees in each state that a power cut can leave.
fn after_any_cut<T: Ord>(disk: &Disk, look: impl Fn(&Disk) -> T) -> BTreeSet<T> {
    let pending = disk.pending();
    let states = pending.images().map(|image| {
        let fork = disk.fork();
        fork.restore_power(&image);
        look(&fork)
    });
    states.collect()
}

fn count(disk: &Disk, kind: FaultKind) -> u64 {
    disk.fault_counts().get(&kind).copied().unwrap_or(0)
}

fn run<T: 'static>(settings: &Settings, driver: impl FnOnce(&Machine) -> T + 'static) -> T {
    let machine = Machine::new(settings, Disk::default());
    machine.run(driver).into_result().unwrap()
}
