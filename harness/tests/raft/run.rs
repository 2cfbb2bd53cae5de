//! One seed: builds the hosts, lets the faults happen, and judges what the clients saw.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stormkeel_harness::Sabotage;
use stormkeel_sim::{Disk, Host, Random};
use turmoil::Sim;

use crate::client::{self, KEYS};
use crate::history::History;
use crate::node::{FOUNDERS, Software};
use crate::record::{Finding, Shared};
use crate::wire::host_name;
use crate::{faults, runtime};

/// The founders, and one that joins.
pub const NODES: u64 = 4;
pub const LATENCY: Duration = Duration::from_millis(4);
/// How long the cluster gets to settle after the last fault.
const SETTLE_MS: u64 = 10_000;

/// What is done wrong on purpose, on every node.
#[derive(Clone, Copy, Default)]
pub struct Mistakes {
    pub sabotage: Option<Sabotage>,
    pub repairs: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub findings: Vec<Finding>,
    pub counts: BTreeMap<&'static str, u64>,
    pub excuses: BTreeMap<String, u64>,
    /// Of every file call and written byte.
    pub disk_digests: Vec<u64>,
    history: History,
    elapsed: Duration,
}

pub struct Cluster {
    pub sim: Sim<'static>,
    pub shared: Shared,
    pub random: Random,
    pub disks: BTreeMap<u64, Disk>,
    /// Nodes that stay off. Any other that has stopped is soon started again.
    pub kept_off: BTreeSet<u64>,
    clients_are_done: bool,
}

impl Cluster {
    fn new(seed: u64, Mistakes { sabotage, repairs }: Mistakes) -> Cluster {
        runtime::set_seed(seed);
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .max_message_latency(LATENCY)
            .udp_capacity(1024)
            .simulation_duration(Duration::from_secs(3600))
            .build();
        let shared = Shared::default();
        shared.lock().voters = FOUNDERS.into();
        let mut disks = BTreeMap::new();
        for id in 1..=NODES {
            let host = Host::new(seed, &host_name(id));
            let (disk, shared) = (host.disk().clone(), shared.clone());
            disks.insert(id, disk.clone());
            let software = Software {
                id,
                disk,
                shared,
                repairs,
            };
            let boot = host.turmoil(move |env| {
                let env = sabotage.map_or(env.clone(), |sabotage| sabotage.apply(env));
                let running = software.clone().run(env);
                async {
                    running.await;
                    Ok(())
                }
            });
            sim.host(host_name(id), boot);
        }
        sim.crash(host_name(NODES));
        sim.client("clients", client::run(seed, shared.clone()));
        Cluster {
            sim,
            shared,
            random: Random::new(seed, "faults"),
            disks,
            kept_off: BTreeSet::from([NODES]),
            clients_are_done: false,
        }
    }

    /// Runs until `is_done`, for `limit_ms` at most. Returns whether it was.
    pub fn run_until(&mut self, limit_ms: u64, is_done: impl Fn(&Cluster) -> bool) -> bool {
        for _ in 0..limit_ms {
            if is_done(self) {
                return true;
            }
            for id in 1..=NODES {
                let may_start = self.random.chance(3) && !self.kept_off.contains(&id);
                if may_start && !self.sim.is_host_running(host_name(id)) {
                    self.sim.bounce(host_name(id));
                }
            }
            self.clients_are_done = self.sim.step().unwrap();
        }
        false
    }

    pub fn run_for(&mut self, ms: u64) {
        self.run_until(ms, |_| false);
    }
}

pub fn simulate(seed: u64, mistakes: Mistakes) -> Outcome {
    let mut cluster = Cluster::new(seed, mistakes);
    faults::inflict_all(&mut cluster);
    cluster.shared.lock().faults_are_over = true;
    let has_settled = cluster.run_until(SETTLE_MS, |cluster| cluster.clients_are_done);

    let mut record = std::mem::take(&mut *cluster.shared.lock());
    if !has_settled {
        record.find(Finding::NeverSettled);
    }
    for key in 0..KEYS {
        if !record.history.is_linearizable(key) {
            record.find(Finding::NotLinearizable { key });
        }
    }
    for (kind, count) in cluster.disks.values().flat_map(Disk::fault_counts) {
        *record.counts.entry(kind.name()).or_default() += count;
    }
    let outcome = Outcome {
        findings: record.findings,
        counts: record.counts,
        excuses: record.excuses,
        disk_digests: cluster.disks.values().map(Disk::digest).collect(),
        history: record.history,
        elapsed: cluster.sim.elapsed(),
    };
    (1..=NODES).for_each(|id| cluster.sim.crash(host_name(id)));
    outcome
}
