//! The kernel and the harness's own API on the simulated machine.

mod backup;
mod callers;
mod forged;
mod history;
mod incremental;
mod operating;
mod panics;
mod repair;
mod replays;
mod scenarios;
mod stories;
mod versions;

use stormkeel::env::Env;
use stormkeel::{Builder, Db, ReadMode};
use stormkeel_sim::{Disk, Effect, Fault, Machine, Settings, Trigger};

/// Sizes at which a few hundred commits fill several levels.
fn builder(env: &Env, path: &str) -> Builder {
    Db::builder(path)
        .env(env.clone())
        .memtable_bytes(16 << 10)
        .segment_bytes(4 << 10)
        .block_bytes(256)
        .write_ahead_bytes(0)
        .read_mode(ReadMode::Positional)
}

fn drive<T: 'static>(disk: &Disk, seed: u64, driver: impl FnOnce(&Machine) -> T + 'static) -> T {
    let machine = Machine::new(&Settings::new(seed), disk.clone());
    machine.run(driver).into_result().unwrap()
}

/// Runs `work` in a process of its own.
fn run<T: 'static>(disk: &Disk, seed: u64, work: impl FnOnce(&Env) -> T + 'static) -> T {
    drive(disk, seed, |machine| {
        let process = machine.process("work");
        let env = process.env().clone();
        process.spawn("work", move || work(&env)).join().unwrap()
    })
}

/// Has `effect` strike each file call of `work` in turn, and shows `check` the disk that each
/// leaves and what `work` returned. Returns how many calls there were.
fn at_each_call<T: 'static>(
    disk: &Disk,
    effect: Effect,
    work: impl Fn(&Env) -> T + Copy + 'static,
    mut check: impl FnMut(&Disk, T),
) -> u64 {
    for call in 0.. {
        let disk = disk.fork();
        disk.arm(Fault::new(effect, Trigger::nth(call)));
        let outcome = run(&disk, call, work);
        if !disk.disarm().is_empty() {
            return call;
        }
        if !disk.has_power() {
            disk.restore_power(&disk.pending().draw(call));
        }
        println!("{effect:?} at call {call}");
        check(&disk, outcome);
    }
    unreachable!()
}
