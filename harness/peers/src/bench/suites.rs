//! The order of turns, and the rows that they fill.

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use tempfile::TempDir;

use crate::data::{Data, Shape};
use crate::engines::{Name, Setup};
use crate::table::Target::{AtLeast, AtMost};
use crate::table::{Row, Table, Target};
use crate::worker::{Job, Worker};
use crate::workloads::Workload;
use crate::{Arguments, floor};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Suite {
    /// Synced commits from 1 and 16 threads, and the sync floor
    Durable,
    /// Single buffered puts
    Put,
    /// A load, and reads of what it left
    Load,
    /// The same, and then a mix of reads and updates, a kill and a compaction
    Aftermath,
    /// A load and gets of 4 KiB values
    Large,
    /// Inserts at one end and deletes at the other
    Queue,
}

const fn among_all(title: &'static str, target: Target) -> Row {
    Row {
        title,
        target,
        among_its_kind: false,
    }
}

const fn among_its_kind(title: &'static str, target: Target) -> Row {
    Row {
        title,
        target,
        among_its_kind: true,
    }
}

pub const DURABLE_ONE: Row = among_all("durable commit, 1 thread", AtLeast(1.1));
const DURABLE_MANY: Row = among_all("durable commit, 16 threads", AtLeast(2.0));
const PUT: Row = among_all("single buffered put", AtLeast(1.5));
const LOAD: Row = among_all("load in batches of 1,000", AtLeast(2.5));
const READS: [(Row, Workload); 4] = [
    (among_all("get, key present", AtLeast(1.0)), Workload::Get),
    (
        among_all("get, key absent", AtLeast(2.0)),
        Workload::GetAbsent,
    ),
    (
        among_all("full scan, entries", AtLeast(1.0)),
        Workload::Scan,
    ),
    (
        among_all("seek and read 10", AtLeast(0.6)),
        Workload::SeekAndReadTen,
    ),
];
const DISK: Row = among_all("MiB on disk after the load", AtMost(1.75));
const DISK_COMPACTED: Row = among_all("MiB on disk after `compact`", AtMost(1.25));
const WRITTEN: Row = among_its_kind("bytes written for each byte loaded", AtMost(1.0));
const HEAP: Row = among_its_kind("peak heap in the load and reads, MiB", AtMost(1.0));
const MIXED: Row = among_its_kind("50/50 mix, skewed, 4 threads", AtLeast(1.0));
const MIXED_TAIL: Row = among_its_kind("its 99.9th percentile, µs", AtMost(1.0));
const REOPEN: Row = among_its_kind("reopen after a kill, ms", AtMost(1.0));
const LARGE_LOAD: Row = among_its_kind("4 KiB values: load", AtLeast(1.0));
const LARGE_GET: Row = among_its_kind("4 KiB values: get", AtLeast(1.0));
const QUEUE: Row = among_its_kind("queue: push, find the first, delete", AtLeast(1.0));

const MIB: f64 = (1 << 20) as f64;

struct Runner<'a> {
    arguments: &'a Arguments,
    /// stormkeel comes last, so that no peer has less time to settle before the reads.
    names: Vec<Name>,
    data: Data,
    turn: Duration,
    table: Table,
}

/// The process goes before its directory.
struct Instance {
    name: Name,
    worker: Worker,
    dir: TempDir,
}

pub fn run(arguments: &Arguments) -> Result<Table> {
    let mut names = all_if_none(&arguments.engines);
    names.sort_by(|a, b| b.cmp(a));
    let mut runner = Runner {
        arguments,
        names,
        data: Data {
            shape: arguments.shape,
            value_bytes: 100,
        },
        turn: Duration::from_millis(arguments.turn_ms),
        table: Table::default(),
    };
    let suites = all_if_none(&arguments.suites);
    if suites.contains(&Suite::Durable) {
        runner.durable()?;
    }
    runner.names.retain(|name| !name.is_for_durable_rows());
    for suite in &suites {
        match suite {
            Suite::Durable => {}
            // Long enough to take flushes in.
            Suite::Put => runner.fresh_turns(PUT, Workload::Put { threads: 1 }, runner.data, 3)?,
            Suite::Load if suites.contains(&Suite::Aftermath) => {}
            Suite::Load => drop(runner.load()?),
            Suite::Aftermath => runner.aftermath()?,
            Suite::Large => runner.large()?,
            Suite::Queue => runner.fresh_turns(
                QUEUE,
                Workload::Queue,
                Data {
                    shape: Shape::Sequential,
                    ..runner.data
                },
                1,
            )?,
        }
    }
    Ok(runner.table)
}

fn all_if_none<T: ValueEnum>(chosen: &[T]) -> Vec<T> {
    if chosen.is_empty() {
        T::value_variants()
    } else {
        chosen
    }
    .to_vec()
}

/// Lets the disk finish what the last turn left, so that the next does not pay for it.
fn quiet_the_disk() {
    // SAFETY: the call takes no arguments and cannot fail.
    unsafe { libc::sync() };
}

impl Runner<'_> {
    fn start(&self, name: Name, data: Data, keys: u64, durable: bool) -> Result<Instance> {
        let dir = TempDir::with_prefix_in("bench-", &self.arguments.dir)?;
        let setup = Setup {
            tunings: self.arguments.tunings.clone(),
            name,
            dir: dir.path().to_owned(),
            cache_bytes: self.arguments.cache_mib << 20,
            durable,
        };
        let worker = Worker::start(Job {
            setup,
            data,
            keys,
            reopens: false,
        })?;
        quiet_the_disk();
        Ok(Instance { name, worker, dir })
    }

    /// Each engine, once for each round.
    fn turns(&self) -> Vec<Name> {
        self.names.repeat(self.arguments.rounds as usize)
    }

    fn fresh_turns(&mut self, row: Row, workload: Workload, data: Data, length: u32) -> Result<()> {
        for name in self.turns() {
            let measured = self
                .start(name, data, 0, false)?
                .worker
                .run(workload, self.turn * length)?;
            self.table.add(row, name, measured.per_second);
        }
        Ok(())
    }

    /// A disk's syncs vary the most, so these get three times the rounds, each half as long.
    fn durable(&mut self) -> Result<()> {
        let turn = self.turn / 2;
        for (row, threads) in [(DURABLE_ONE, 1), (DURABLE_MANY, 16)] {
            for _ in 0..3 * self.arguments.rounds {
                for name in self.names.clone() {
                    let measured = self
                        .start(name, self.data, 0, true)?
                        .worker
                        .run(Workload::Put { threads }, turn)?;
                    self.table.add(row, name, measured.per_second);
                }
                for way in floor::Way::ALL.into_iter().filter(|_| threads == 1) {
                    let dir = TempDir::with_prefix_in("bench-", &self.arguments.dir)?;
                    quiet_the_disk();
                    let per_second = floor::measure(dir.path(), way, turn)?;
                    self.table.floors.entry(way).or_default().push(per_second);
                }
            }
        }
        Ok(())
    }

    /// Loads each engine, and returns the last of its databases, settled. The B-trees take several
    /// times as long as the rest and load only once.
    fn load_all(&mut self, row: Row, data: Data, keys: u64, batch: u64) -> Result<Vec<Instance>> {
        let mut loaded = Vec::new();
        for rounds_left in (0..self.arguments.rounds).rev() {
            for name in self
                .names
                .clone()
                .into_iter()
                .filter(|name| rounds_left == 0 || name.is_log_structured())
            {
                let mut instance = self.start(name, data, keys, false)?;
                let measured = instance
                    .worker
                    .run(Workload::Load { keys, batch }, self.turn)?;
                self.table.add(row, name, measured.per_second);
                if rounds_left == 0 {
                    let settle_seconds = if name.is_log_structured() {
                        self.arguments.settle_seconds
                    } else {
                        0
                    };
                    std::thread::sleep(Duration::from_secs(settle_seconds));
                    loaded.push(instance);
                }
            }
        }
        Ok(loaded)
    }

    fn read(&mut self, loaded: &mut [Instance], reads: &[(Row, Workload)]) -> Result<()> {
        for instance in loaded.iter_mut() {
            instance.worker.run(Workload::Scan, self.turn)?;
            instance.worker.run(Workload::Get, self.turn)?;
        }
        quiet_the_disk();
        for _ in 0..self.arguments.rounds {
            for &(row, workload) in reads {
                for instance in loaded.iter_mut() {
                    self.table.add(
                        row,
                        instance.name,
                        instance.worker.run(workload, self.turn)?.per_second,
                    );
                }
            }
        }
        Ok(())
    }

    fn load(&mut self) -> Result<Vec<Instance>> {
        let keys = self.arguments.keys;
        let mut loaded = self.load_all(LOAD, self.data, keys, 1000)?;
        self.read(&mut loaded, &READS)?;
        let mut key = Vec::new();
        self.data.key(0, &mut key);
        let stored_bytes = keys as f64 * (key.len() + self.data.value_bytes) as f64;
        for instance in &mut loaded {
            let usage = instance.worker.usage()?;
            self.table
                .add(DISK, instance.name, usage.disk_bytes as f64 / MIB);
            self.table.add(
                WRITTEN,
                instance.name,
                usage.written_bytes as f64 / stored_bytes,
            );
            self.table
                .add(HEAP, instance.name, usage.peak_heap_bytes as f64 / MIB);
        }

        Ok(loaded)
    }

    fn aftermath(&mut self) -> Result<()> {
        let mut loaded = self.load()?;
        loaded.retain(|instance| instance.name.is_log_structured());
        for _ in 0..self.arguments.rounds {
            loaded = loaded
                .into_iter()
                .map(|instance| self.mix_and_kill(instance))
                .collect::<Result<_>>()?;
        }
        for instance in &mut loaded {
            instance.worker.run(Workload::Scan, self.turn)?;
            if instance.worker.compact()? {
                std::thread::sleep(self.turn);
                self.table.add(
                    DISK_COMPACTED,
                    instance.name,
                    instance.worker.usage()?.disk_bytes as f64 / MIB,
                );
            }
        }
        Ok(())
    }

    fn mix_and_kill(
        &mut self,
        Instance {
            name,
            mut worker,
            dir,
        }: Instance,
    ) -> Result<Instance> {
        quiet_the_disk();
        let measured = worker.run(Workload::Mixed, self.turn * 3)?;
        self.table.add(MIXED, name, measured.per_second);
        self.table.add(MIXED_TAIL, name, measured.tail_us);
        let mut worker = worker.kill_and_reopen()?;
        self.table
            .add(REOPEN, name, worker.open_time.as_secs_f64() * 1000.0);
        // Warms the new process, and gives its upkeep time to finish before the next engine's turn.
        worker.run(Workload::Get, self.turn * 2)?;
        Ok(Instance { name, worker, dir })
    }

    fn large(&mut self) -> Result<()> {
        let data = Data {
            value_bytes: 4096,
            ..self.data
        };
        let mut loaded = self.load_all(LARGE_LOAD, data, self.arguments.keys / 40, 100)?;
        self.read(&mut loaded, &[(LARGE_GET, Workload::Get)])
    }
}
