//! A second opinion: the kernel crashes on turmoil's filesystem, which was written elsewhere.
//!
//! The commits are those of the real power cuts, and the oracle is the same. Of our simulator only
//! the scheduler and the clock take part. `SEEDS` asks for another number of seeds.

mod adapter;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use stormkeel::{Db, Error};
use stormkeel_crashtest::{Invariant, Random, Sabotage, Violation};
use stormkeel_sim::{Disk, Machine, Process, Schedule, Settings};

use crate::real::load::{self, Commit, THREADS};
use crate::workloads::oracle::Oracle;
use adapter::{TurmoilFs, Vacated};

const CRASHES: u32 = 8;

#[derive(Debug, Default, PartialEq)]
struct Tally {
    power_cuts: u64,
    kills: u64,
    crashes_in_open: u64,
    commits: u64,
    torn_tails: u64,
    compactions: u64,
    /// The last sequence number of each recovery.
    recoveries: Vec<u64>,
}

#[derive(Default)]
struct Witness {
    oracle: Oracle,
    operations: u32,
    tally: Tally,
}

impl Witness {
    fn next_operation(&mut self) -> u32 {
        self.operations += 1;
        self.operations
    }
}

/// One process.
#[derive(Clone)]
struct Life {
    seed: u64,
    fs: TurmoilFs,
    process: Process,
    witness: Rc<RefCell<Witness>>,
}

impl Life {
    /// An error is excused only by the crash.
    fn judge(&self, invariant: Invariant, error: Error) -> Result<(), Violation> {
        match self.fs.is_dead() && !matches!(error, Error::Corruption { .. }) {
            true => Ok(()),
            false => Err(Violation::new(invariant, "success", error.to_string())),
        }
    }

    /// Opens the database and has the oracle judge it, unless the crash comes first.
    fn recover(&self, sabotage: Option<Sabotage>) -> Result<Option<Db>, Violation> {
        let mut env = self.process.env().clone();
        env = env.with_fs(Arc::new(self.fs.clone()));
        if let Some(sabotage) = sabotage {
            env = sabotage.apply(env);
        }
        let builder = load::builder("/db".as_ref(), self.seed).env(env);
        let opened = builder.write_ahead_bytes(self.seed % 2 * 8192).open();
        let (state, db) = match opened.and_then(|db| Ok((load::read_state(&db)?, db))) {
            Ok(found) => found,
            Err(error) => return self.judge(Invariant::Opens, error).map(|()| None),
        };
        let (report, claims) = (db.recovery_report(), load::claims(state));
        let mut witness = self.witness.borrow_mut();
        let (operation, last_seq) = (witness.next_operation(), report.last_seq.get());
        witness.tally.recoveries.push(last_seq);
        witness.tally.torn_tails += u64::from(report.torn_tail.is_some());
        let verdict = witness
            .oracle
            .recovered(operation, claims, last_seq, Default::default());
        verdict.map(|()| Some(db))
    }

    fn commit_until_dead(&self, db: &Db) -> Result<(), Violation> {
        while !self.fs.is_dead() {
            let operation = self.witness.borrow_mut().next_operation();
            let commit = Commit::draw(self.seed, operation);
            let changes = commit.changes.clone();
            let mut witness = self.witness.borrow_mut();
            let id = (witness.oracle).begin_commit(operation, changes, commit.is_synced);
            drop(witness);
            let seq = match commit.apply(db) {
                Ok(seq) => seq,
                Err(error) => return self.judge(Invariant::Live, error),
            };
            let mut witness = self.witness.borrow_mut();
            witness.oracle.acknowledge(id, Some(seq));
            witness.tally.commits += 1;
        }
        Ok(())
    }

    fn work(&self, db: &Db) -> Result<(), Violation> {
        let writers = Vec::from_iter((0..THREADS).map(|_| {
            let (life, db) = (self.clone(), db.clone());
            let body = move || life.commit_until_dead(&db);
            self.process.spawn("writer", body)
        }));
        let verdicts = Vec::from_iter(writers.into_iter().filter_map(|writer| writer.join()));
        verdicts.into_iter().collect()
    }
}

fn crash_often(
    machine: &Machine,
    seed: u64,
    sabotage: Option<Sabotage>,
) -> Result<Tally, Violation> {
    let mut random = Random::new(seed, "turmoil");
    let mut config = turmoil_fs::FsConfig::default();
    config.block_size(512);
    config.sync_probability(random.pick(&[0.0, 0.0, 0.1]));
    config.short_read_probability(random.pick(&[0.0, 0.1]));
    let disk = turmoil_fs::Fs::builder().config(config).seed(seed).build();
    let _entered = disk.enter();

    let (witness, vacated) = (Rc::<RefCell<Witness>>::default(), Vacated::default());
    let start = |seed, calls| Life {
        seed,
        fs: TurmoilFs::new(machine.env(), calls, &vacated),
        process: machine.process("database"),
        witness: witness.clone(),
    };
    for _ in 0..CRASHES {
        let life = start(random.number(), random.scaled(16..=1023));
        match life.recover(sabotage)? {
            Some(db) => life.work(&db)?,
            None => witness.borrow_mut().tally.crashes_in_open += 1,
        }
        let mut witness = witness.borrow_mut();
        if random.one_in(4) {
            witness.tally.kills += 1;
        } else {
            disk.crash();
            vacated.lock().unwrap().clear();
            witness.oracle.power_cut();
            witness.tally.power_cuts += 1;
        }
    }

    let db = start(seed, u64::MAX).recover(sabotage)?.expect("no crash");
    let failed = |found: String| Violation::new(Invariant::Opens, "sound files", found);
    let checks = db.verify().and_then(|report| Ok((report, db.stats()?)));
    let (report, stats) = checks.map_err(|error| failed(error.to_string()))?;
    if !report.damage.is_empty() {
        return Err(failed(format!("{:?}", report.damage)));
    }
    witness.borrow_mut().tally.compactions = stats.totals.compactions;
    Ok(witness.take().tally)
}

fn run(seed: u64, sabotage: Option<Sabotage>) -> Result<Tally, Violation> {
    let schedule = Schedule::draw(&mut stormkeel_sim::Random::new(seed, "schedule"));
    let machine = Machine::new(&Settings::new(seed).schedule(schedule), Disk::default());
    let outcome = machine.run(move |machine| crash_often(machine, seed, sabotage));
    let verdict = outcome.into_result();
    verdict.unwrap_or_else(|why| panic!("seed {seed}: {why}"))
}

#[test]
fn the_kernel_survives_crashes_on_turmoil_fs() {
    let seeds = std::env::var("SEEDS").map_or(30, |count| count.parse().unwrap());
    let passed = |seed| run(seed, None).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
    let tallies = Vec::from_iter((0..seeds).map(passed));
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    let sums = [
        ("power cuts", sum(|tally| tally.power_cuts)),
        ("kills", sum(|tally| tally.kills)),
        ("crashes in open", sum(|tally| tally.crashes_in_open)),
        ("recoveries", sum(|tally| tally.recoveries.len() as u64)),
        ("torn tails", sum(|tally| tally.torn_tails)),
        ("commits", sum(|tally| tally.commits)),
        ("compactions", sum(|tally| tally.compactions)),
    ];
    println!("{seeds} seeds: {sums:?}");
    assert!(sums.iter().all(|(_, sum)| *sum > 0), "{sums:?}");
}

#[test]
fn turmoil_fs_catches_each_dropped_sync() {
    use Sabotage::{SkipCheckpointSync, SkipDirSync, SkipSegmentSync, SkipWalSync};
    for sabotage in [
        SkipWalSync,
        SkipSegmentSync,
        SkipCheckpointSync,
        SkipDirSync,
    ] {
        let caught = (0..10).find_map(|seed| Some((seed, run(seed, Some(sabotage)).err()?)));
        let (seed, violation) = caught.unwrap_or_else(|| panic!("{sabotage} goes unseen"));
        println!("{sabotage}: seed {seed} breaks `{}`", violation.invariant);
    }
}

#[test]
fn two_runs_of_a_seed_agree_on_turmoil_fs() {
    for seed in 0..3 {
        assert_eq!(run(seed, None).unwrap(), run(seed, None).unwrap());
    }
}
