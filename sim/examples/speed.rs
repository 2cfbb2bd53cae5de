//! Times the simulator's own steps: `cargo run --release -p stormkeel-sim --example speed`.

use std::error::Error;
use std::io;
use std::time::Instant;

use stormkeel::env::{Env, OpenMode};
use stormkeel_sim::{Disk, Machine, Schedule, Settings};

fn main() -> Result<(), Box<dyn Error>> {
    time("yield, no switch", 10_000_000, |count| yields(1, count))?;
    time("yield, 4 tasks, uniform", 2_000_000, |count| {
        yields(4, count)
    })?;
    time("100-byte append and sync", 100_000, appends)?;
    time("process, 3 tasks, 10 syncs, power cut", 100_000, lives)
}

type Finished = Result<(), Box<dyn Error>>;

fn time(name: &str, count: u64, work: impl FnOnce(u64) -> Finished) -> Finished {
    let start = Instant::now();
    work(count)?;
    let each_ns = start.elapsed().as_nanos() as f64 / count as f64;
    println!("{name:<40}{each_ns:>10.1} ns");
    Ok(())
}

fn machine() -> Machine {
    let settings = Settings::new(1).schedule(Schedule::Uniform);
    Machine::new(&settings, Disk::default())
}

fn yields(tasks: u64, count: u64) -> Finished {
    let outcome = machine().run(move |machine| {
        let process = machine.process("yields");
        for _ in 0..tasks {
            let env = process.env().clone();
            process.spawn("task", move || {
                (0..count / tasks).for_each(|_| env.preempt("loop"));
            });
        }
    });
    Ok(outcome.into_result()?)
}

fn append(env: &Env, path: &str, count: u64) -> io::Result<()> {
    let file = env.fs().open(path.as_ref(), OpenMode::CreateNew)?;
    for index in 0..count {
        file.sync_data()?;
        file.write_all_at(&[7; 100], index * 100)?;
    }
    Ok(())
}

fn appends(count: u64) -> Finished {
    let outcome = machine().run(move |machine| append(machine.process("a").env(), "/log", count));
    Ok(outcome.into_result()??)
}

fn lives(count: u64) -> Finished {
    for seed in 0..count {
        let outcome = machine().run(move |machine| {
            let process = machine.process("writer");
            for _ in 0..3 {
                let env = process.env().clone();
                process.spawn("idle", move || env.preempt("idle"));
            }
            append(process.env(), "/log", 10)?;
            let disk = machine.disk();
            disk.restore_power(&disk.pending().draw(seed));
            io::Result::Ok(())
        });
        outcome.into_result()??;
    }
    Ok(())
}
