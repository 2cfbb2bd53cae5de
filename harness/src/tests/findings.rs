//! The harness against code that is wrong on purpose: it must find the fault, name it, shrink it
//! and replay it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stormkeel::env::{Condvar, Mutex};
use stormkeel::{Db, Durability};
use stormkeel_crashtest::internal::{
    Campaign, MachineSettings, Plan, Run, TraceFile, Verdict, Workload,
};
use stormkeel_crashtest::{Failure, FaultSet, Invariant, Random, Violation};

use crate::workloads::oracle::{Claim, Write};
use crate::workloads::store::{Checked, Client, OnKernel, Store};

/// A store that commits without a sync, and says that it has synced if `LIES`.
#[derive(Clone, Debug)]
struct Hasty<const LIES: bool>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename = "save")]
struct Save {
    key: u8,
}

impl<const LIES: bool> Store for Hasty<LIES> {
    const NAME: &'static str = "hasty";
    type Operation = Save;
    type Session = ();

    fn generator(_: &mut Random) -> impl FnMut(&mut Random) -> Save + use<LIES> {
        |random| Save {
            key: random.between(0..=20) as u8,
        }
    }

    fn simpler(_: &Save) -> Vec<Save> {
        Vec::new()
    }

    fn attach(_: &Db) -> stormkeel::Result<()> {
        Ok(())
    }

    fn apply(_: &(), client: &Client, save: &Save) -> Checked {
        let value = client.operation().to_string();
        let mut batch = client.db().batch();
        batch.put(&client.db().default_keyspace(), [save.key], &value);
        batch.set_durability(Durability::Buffered);
        let write = Write {
            table: "saved",
            key: vec![save.key],
            value: Some(value.as_bytes().into()),
        };
        let commit = client.begin_commit(vec![write], LIES);
        client.acknowledge(commit, Some(batch.commit()?.seq()));
        Ok(())
    }

    fn read_all(db: &Db) -> Checked<Vec<Claim>> {
        let entries = db.iter().map(|entry| {
            let (key, value) = entry?;
            Ok((key.to_vec(), value.to_vec()))
        });
        let entries = entries.collect::<stormkeel::Result<_>>()?;
        Ok(vec![Claim::whole("saved", entries)])
    }
}

fn only_failure<W: Workload>(workload: &W, campaign: Campaign) -> (Failure, tempfile::TempDir) {
    let out = tempfile::tempdir().unwrap();
    let mut summary = campaign.out(out.path()).run(workload).unwrap();
    assert_eq!(summary.failed_seeds, 1, "{summary}");
    (summary.failures.remove(0), out)
}

#[test]
fn a_missing_sync_is_found_shrunk_and_replayed() {
    let (liar, honest) = (OnKernel(Hasty::<true>), OnKernel(Hasty::<false>));
    let cuts: FaultSet = "power-cut".parse().unwrap();
    let (failure, _out) = only_failure(&liar, Campaign::new(1..2).faults(cuts));
    assert_eq!(failure.violation.invariant, Invariant::Durable);
    assert!(failure.operations <= 2, "{failure}");

    let file = TraceFile::read(&failure.trace).unwrap();
    let verdict = file.parse(&liar).unwrap().replay().0;
    assert_eq!(verdict, Verdict::Failed(failure.violation));
    assert_eq!(file.parse(&honest).unwrap().replay().0, Verdict::Passed);
}

#[test]
fn a_kill_alone_does_not_show_a_missing_sync() {
    let kills = Campaign::new(0..10).faults("kill".parse().unwrap());
    let summary = kills.run(&OnKernel(Hasty::<true>)).unwrap();
    assert_eq!(summary.failed_seeds, 0, "{summary}");
    assert_eq!(Vec::from_iter(summary.faults.into_keys()), ["kill"]);
}

/// A workload with no database, whose seventh operation goes wrong.
#[derive(Clone, Debug)]
enum Trouble {
    Panic,
    Deadlock,
    SpinInYields,
    SpinUntil(Arc<AtomicBool>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Count {
    number: u32,
}

impl Workload for Trouble {
    type Settings = ();
    type Operation = Count;

    fn name(&self) -> &str {
        "trouble"
    }

    fn marks(&self) -> Vec<&'static str> {
        Vec::new()
    }

    fn draw(&self, seed: u64, faults: &FaultSet) -> Plan<Self> {
        let mut plan = Plan::new(MachineSettings::draw(seed, faults), ());
        for number in 1..=20 {
            plan.push(Count { number });
        }
        plan
    }

    fn execute(&self, plan: &Arc<Plan<Self>>, run: &Run) -> Result<(), Violation> {
        let life = run.start("trouble");
        let env = run.machine().env();
        for step in &plan.operations {
            life.begin(step.id);
            match self {
                _ if step.operation.number != 7 => {}
                Trouble::Panic => panic!("seven"),
                Trouble::Deadlock => {
                    let lock = Mutex::new(env, "lock", ());
                    drop(Condvar::new(env, "a call that never comes").wait(lock.lock()));
                }
                Trouble::SpinInYields => loop {
                    env.preempt("a busy loop");
                },
                Trouble::SpinUntil(released) => {
                    while !released.load(Ordering::Relaxed) {
                        std::thread::sleep(Duration::from_millis(1));
                    }
                }
            }
        }
        Ok(())
    }
}

#[test]
fn panics_deadlocks_and_spins_are_failures() {
    for (trouble, invariant, place) in [
        (Trouble::Panic, Invariant::NoPanic, "seven"),
        (
            Trouble::Deadlock,
            Invariant::Live,
            "a call that never comes",
        ),
        (Trouble::SpinInYields, Invariant::Live, "a busy loop"),
    ] {
        let (failure, _out) = only_failure(&trouble, Campaign::new(0..1));
        assert_eq!(failure.violation.invariant, invariant);
        assert_eq!(failure.violation.operation, Some(7));
        assert!(failure.violation.found.contains(place), "{failure}");
        assert_eq!(failure.operations, 1);
    }
}

#[test]
fn the_watchdog_names_a_seed_that_never_yields() {
    let released = Arc::new(AtomicBool::new(false));
    let campaign = Campaign::new(5..6).patience(Duration::from_millis(50));
    let (failure, _out) = only_failure(&Trouble::SpinUntil(released.clone()), campaign);
    released.store(true, Ordering::Relaxed);
    assert_eq!(failure.seed, 5);
    assert_eq!(failure.violation.invariant, Invariant::Live);
    assert!(failure.trace.is_file());
}
