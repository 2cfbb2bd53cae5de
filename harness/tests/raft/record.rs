//! What the hosts of one simulation tell its driver. None of it reaches another host's software.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use openraft::{BasicNode, RaftMetrics};
use stormkeel_stores::raft::kv::Command;
use tokio::sync::watch;

use crate::history::History;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// No order of the operations on this key explains their answers.
    NotLinearizable { key: usize },
    /// Two different commands were applied at one index.
    Diverged { index: u64 },
    /// A node stopped though its disk had failed no call.
    Stopped { node: u64, error: String },
    /// After the last fault, the cluster did not serve every key from equal copies.
    NeverSettled,
}

#[derive(Default)]
pub struct Record {
    pub history: History,
    pub findings: Vec<Finding>,
    pub counts: BTreeMap<&'static str, u64>,
    pub applied: BTreeMap<u64, Command>,
    pub metrics: BTreeMap<u64, watch::Receiver<RaftMetrics<u64, BasicNode>>>,
    pub installs: BTreeMap<u64, u64>,
    /// The nodes that have begun to receive a snapshot, since the driver last cleared this.
    pub receiving: BTreeSet<u64>,
    /// When each node was last told of a higher vote than its own.
    pub outvoted_at: BTreeMap<u64, Duration>,
    pub voters: BTreeSet<u64>,
    /// What the operator is to change the voters to.
    pub wanted_voters: Option<BTreeSet<u64>>,
    pub faults_are_over: bool,
}

impl Record {
    pub fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    pub fn find(&mut self, finding: Finding) {
        if !self.findings.contains(&finding) {
            self.findings.push(finding);
        }
    }

    /// The node that has claimed to lead in the highest term.
    pub fn leader(&self) -> Option<u64> {
        let claims = self.metrics.iter().filter_map(|(id, metrics)| {
            let metrics = metrics.borrow();
            (metrics.state.is_leader()).then_some((metrics.current_term, *id))
        });
        claims.max().map(|(_, id)| id)
    }
}

#[derive(Clone, Default)]
pub struct Shared(Arc<Mutex<Record>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap()
    }
}
