//! The raft store on simulated disks: alone, and in a cluster on turmoil's network.
//!
//! `RAFT_SEEDS=0..1000` runs other seeds of the cluster, and `--nocapture` shows what they reached
//! and how often each excuse was used.

mod alone;
mod client;
mod excuses;
mod faults;
mod history;
mod life;
mod node;
mod record;
mod run;
mod runtime;
mod watched;
mod wire;

use std::collections::BTreeMap;
use std::ops::Range;

use stormkeel_harness::Sabotage;

use record::Finding;
use run::{Mistakes, simulate};

/// What the seeds must have met between them, as the disks, the store and the nodes counted it.
const MUST_REACH: &[&str] = &[
    "leader replaced in a partition",
    "late message",
    "power cut on one node",
    "power cut on all nodes",
    "torn-sector",
    "lost-sector",
    "node stopped by a failed sync",
    "node stopped by a full disk",
    "lagging node installed a snapshot",
    "members changed",
    "raft.truncated",
    "raft.purged",
    "raft.purge_put_off",
    "raft.stray_generation",
    "wal.rotated",
];
const DEFAULT_SEEDS: Range<u64> = 0..30;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RAFT_SEEDS") else {
        return DEFAULT_SEEDS;
    };
    let parse = |(start, end): (&str, &str)| Some(start.parse().ok()?..end.parse().ok()?);
    let seeds = text.split_once("..").and_then(parse);
    let seeds = seeds.filter(|seeds| !seeds.is_empty());
    seeds.unwrap_or_else(|| panic!("RAFT_SEEDS is {text:?}, and must be a range such as 0..1000"))
}

#[test]
fn raft_cluster_stays_linearizable_under_every_fault() {
    let (mut reached, mut failed) = (BTreeMap::<_, u64>::new(), Vec::new());
    let mut excuses = BTreeMap::<_, u64>::new();
    for seed in seeds() {
        let outcome = simulate(seed, Mistakes::default());
        if !outcome.findings.is_empty() {
            println!("seed {seed}: {:#?}", outcome.findings);
            failed.push(seed);
        }
        for (name, count) in outcome.counts {
            *reached.entry(name).or_default() += count;
        }
        for (name, count) in outcome.excuses {
            *excuses.entry(name).or_default() += count;
        }
    }
    println!("seeds {:?} reached {reached:#?}", seeds());
    println!("and used the excuses {excuses:#?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if seeds().count() >= DEFAULT_SEEDS.count() {
        let is_missed =
            |name: &&&str| !reached.contains_key(*name) && !excuses.contains_key(**name);
        let missed = Vec::from_iter(MUST_REACH.iter().filter(is_missed));
        assert!(missed.is_empty(), "never reached: {missed:?}");
    }
}

#[test]
fn raft_cluster_repeats_a_seed_exactly() {
    let mut last_digests = Vec::new();
    for seed in seeds().take(10) {
        let first = simulate(seed, Mistakes::default());
        let second = std::thread::spawn(move || simulate(seed, Mistakes::default()));
        assert!(first == second.join().unwrap(), "seed {seed}");
        assert_ne!(first.disk_digests, last_digests);
        last_digests = first.disk_digests;
    }
}

fn without_log_sync(seed: u64, repairs: bool) -> Vec<Finding> {
    let sabotage = Some(Sabotage::SkipWalSync);
    simulate(seed, Mistakes { sabotage, repairs }).findings
}

#[test]
fn raft_cluster_fails_when_the_logs_sync_is_skipped() {
    for seed in 0..3 {
        let findings = without_log_sync(seed, false);
        let is_damage = |finding: &Finding| matches!(finding, Finding::Stopped { error, .. } if error.contains("is damaged"));
        assert!(findings.iter().any(is_damage), "{findings:?}");
    }
}

/// The kernel refuses such a log before a client can see the loss, unless the nodes press on.
#[test]
fn raft_checker_finds_lost_writes_when_unsynced_logs_are_repaired() {
    let mut findings = (0..30).flat_map(|seed| without_log_sync(seed, true));
    assert!(findings.any(|finding| matches!(finding, Finding::NotLinearizable { .. })));
}
