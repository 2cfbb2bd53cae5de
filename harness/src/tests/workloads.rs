//! Short campaigns of the built-in workloads: they pass, reach their rare paths, and can fail.

use stormkeel_crashtest::internal::{Campaign, Trace, TraceFile, Workload, execute};
use stormkeel_crashtest::{FaultSet, Invariant, Sabotage, Summary};

use crate::workloads::events::Events;
use crate::workloads::kv::Kv;
use crate::workloads::ledger::LedgerStore;
use crate::workloads::memory::Memory;
use crate::workloads::store::{OnKernel, Store};

/// Runs seeds that must pass, and take each rare path of the store itself.
#[track_caller]
fn passes<S: Store>(store: S, seeds: u64) -> Summary {
    let summary = Campaign::new(0..seeds).run(&OnKernel(store)).unwrap();
    assert_eq!(summary.failed_seeds, 0, "{summary}");
    let is_reached = |mark| !summary.unreached.contains(mark);
    assert!(S::MARKS.iter().all(is_reached), "{summary}");
    summary
}

/// Most seeds break `opens` first, as the log's header is not synced either.
fn loses_a_write_without_syncs(store: impl Store) -> bool {
    let workload = OnKernel(store);
    (0..300).any(|seed| {
        let mut plan = workload.draw(seed, &FaultSet::all());
        plan.sabotage = Some(Sabotage::SkipWalSync);
        let violation = execute(&workload, plan).violation;
        violation.is_some_and(|violation| violation.invariant == Invariant::Durable)
    })
}

#[test]
fn the_kernel_passes_and_its_campaign_reaches_deep() {
    let summary = passes(Kv, 400);
    let crashes = summary.faults["kill"] + summary.faults["power-cut"];
    assert!(summary.operations >= 200 * summary.seeds, "{summary}");
    assert!(summary.operations >= 10 * crashes, "{summary}");
    assert!(summary.recoveries >= 5 * summary.seeds, "{summary}");
    assert_eq!(summary.unreached, [""; 0]);
    for fault in [
        "lost-sector",
        "torn-sector",
        "garbled-sector",
        "flipped-bit",
    ] {
        assert!(summary.faults.contains_key(fault), "{summary}");
    }
}

#[test]
fn the_ledger_passes_and_can_fail() {
    passes(LedgerStore, 40);
    assert!(loses_a_write_without_syncs(LedgerStore));
}

#[test]
fn the_event_store_passes_and_can_fail() {
    passes(Events, 60);
    assert!(loses_a_write_without_syncs(Events));
}

#[test]
fn the_memory_store_passes_and_can_fail() {
    let summary = passes(Memory, 40);
    assert!(summary.recoveries >= 5 * summary.seeds, "{summary}");
    assert!(loses_a_write_without_syncs(Memory));
}

#[test]
fn a_saved_plan_runs_exactly_as_its_seed_does() {
    fn check(store: impl Store, seeds: u64) {
        let directory = tempfile::tempdir().unwrap();
        let (workload, path) = (OnKernel(store), directory.path().join("trace.json"));
        for seed in 0..seeds {
            let trace = Trace::new(&workload, workload.draw(seed, &FaultSet::all()));
            trace.save(&path).unwrap();
            let read = TraceFile::read(&path).unwrap().parse(&workload).unwrap();
            assert_eq!(read.replay().1.digest, trace.replay().1.digest);
        }
    }
    check(Kv, 20);
    check(LedgerStore, 4);
    check(Events, 4);
    check(Memory, 4);
}
