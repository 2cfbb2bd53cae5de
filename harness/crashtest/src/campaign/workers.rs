//! The threads of a campaign, and the watchdog over them.
//!
//! A seed that spins never gives its thread back, so the workers are not joined: each says when
//! it is done.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::{Campaign, Progress, Summary};
use crate::execute::execute;
use crate::lock;
use crate::run::Outcome;
use crate::triage::Groups;
use crate::workload::Workload;

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Findings {
    pub summary: Summary,
    pub failures: Groups<()>,
}

#[derive(Default)]
struct WorkQueue {
    findings: Findings,
    begun: u64,
    /// When each unfinished seed began.
    running: BTreeMap<u64, Instant>,
    closed: bool,
}

impl WorkQueue {
    fn take_seed(&mut self, campaign: &Campaign, start: Instant) -> Option<u64> {
        let late = campaign
            .time_limit
            .is_some_and(|limit| start.elapsed() >= limit);
        let has_answer = campaign.fail_fast && self.findings.summary.failed_seeds > 0;
        if late || has_answer || self.begun == campaign.seed_count() {
            return None;
        }
        if self.closed || campaign.is_stopped() {
            self.findings.summary.interrupted = true;
            return None;
        }
        let seed = campaign.first_seed() + self.begun * campaign.shard.1;
        self.begun += 1;
        self.running.insert(seed, Instant::now());
        Some(seed)
    }

    fn finish(&mut self, seed: u64, outcome: Outcome) {
        if self.running.remove(&seed).is_none() {
            return;
        }
        self.findings.summary.add(seed, &outcome);
        self.findings.failures.add(seed, (), &outcome);
    }

    fn give_up_on_spinning_seeds(&mut self, patience: Duration) {
        for (seed, began) in self.running.clone() {
            if began.elapsed() > patience {
                self.finish(seed, Outcome::spinning(patience));
                self.findings.summary.interrupted = true;
                self.closed = true;
            }
        }
    }
}

pub(super) fn run<W: Workload>(
    campaign: &Campaign,
    workload: &W,
    report: &mut impl FnMut(Progress<'_>),
) -> io::Result<Findings> {
    let start = Instant::now();
    let queue = Arc::new(Mutex::new(WorkQueue::default()));
    let (working, all_done) = mpsc::channel::<()>();
    for _ in 0..campaign.seed_count().min(campaign.jobs.get() as u64) {
        let (campaign, workload) = (campaign.clone(), workload.clone());
        let (shared, working) = (queue.clone(), working.clone());
        let worker = thread::Builder::new().spawn(move || {
            let _working = working;
            let take_seed = || lock(&shared).take_seed(&campaign, start);
            while let Some(seed) = take_seed() {
                let plan = campaign.plan(&workload, seed);
                let outcome = execute(&workload, plan);
                lock(&shared).finish(seed, outcome);
            }
        });
        worker.inspect_err(|_| lock(&queue).closed = true)?;
    }
    drop(working);

    loop {
        let done = all_done.recv_timeout(REPORT_INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout);
        let mut queue = lock(&queue);
        queue.give_up_on_spinning_seeds(campaign.patience);
        queue.findings.summary.seconds = start.elapsed().as_secs_f64();
        if done || (queue.closed && queue.running.is_empty()) {
            // A run catches its own panics, so only the drawing of a plan can end a worker.
            assert!(queue.running.is_empty(), "a workload could not draw a plan");
            return Ok(std::mem::take(&mut queue.findings));
        }
        let summary = queue.findings.summary.clone();
        drop(queue);
        report(Progress::Running(&summary));
    }
}
