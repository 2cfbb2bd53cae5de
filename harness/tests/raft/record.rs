//! What the hosts of one simulation tell its driver. None of it reaches another host's software.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use openraft::{BasicNode, RaftMetrics};
use stormkeel_stores::raft::kv::Command;
use tokio::sync::watch;

use crate::history::History;
use crate::life::Cause;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// No order of the operations on this key explains their answers.
    NotLinearizable { key: usize },
    /// Two different commands were applied at one index.
    Diverged { index: u64 },
    /// A node stopped with an error that no fault explains.
    Stopped { node: u64, error: String },
    /// A node failed a request with a storage error that no fault explains.
    FailedRequest { node: u64, error: String },
    /// After the last fault, the cluster did not serve every key from equal copies.
    NeverSettled,
}

/// What an error cost.
#[derive(Clone, Copy)]
pub enum Loss {
    Stop,
    Request,
}

#[derive(Default)]
pub struct Record {
    pub history: History,
    pub findings: Vec<Finding>,
    pub counts: BTreeMap<&'static str, u64>,
    /// How often each excuse was used.
    pub excuses: BTreeMap<String, u64>,
    pub applied: BTreeMap<u64, Command>,
    pub metrics: BTreeMap<u64, watch::Receiver<RaftMetrics<u64, BasicNode>>>,
    pub installs: BTreeMap<u64, u64>,
    /// The nodes that have begun to receive a snapshot, since the driver last cleared this.
    pub receiving: BTreeSet<u64>,
    pub voters: BTreeSet<u64>,
    /// What the operator is to change the voters to.
    pub wanted_voters: Option<BTreeSet<u64>>,
    pub faults_are_over: bool,
}

impl Record {
    pub fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    pub fn excuse(&mut self, name: impl Into<String>) {
        *self.excuses.entry(name.into()).or_default() += 1;
    }

    /// Counts an error that has a cause, and makes a finding of any other.
    pub fn judge(&mut self, node: u64, loss: Loss, error: &anyhow::Error, cause: Option<Cause>) {
        let error = error.to_string();
        match (loss, cause.map(Cause::name)) {
            (Loss::Stop, Some(cause)) => self.excuse(format!("node stopped by {cause}")),
            (Loss::Request, Some(cause)) => self.excuse(format!("request failed by {cause}")),
            (Loss::Stop, None) => self.find(Finding::Stopped { node, error }),
            (Loss::Request, None) => self.find(Finding::FailedRequest { node, error }),
        }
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
