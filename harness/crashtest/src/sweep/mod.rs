//! Cuts the power at every file call of one seed's operations.
//!
//! Each cut is a run of its own, from the start, of an ordinary plan. So whatever fails is an
//! ordinary trace, and the workload's own checks judge it.

mod point;
mod summary;

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

pub use summary::SweepSummary;

use crate::error::{Error, Result};
use crate::execute::execute_watched;
use crate::fault::FaultSet;
use crate::files::DEFAULT_OUT;
use crate::invariant::Violation;
use crate::run::Pass;
use crate::sabotage::{Mistake, Sabotage};
use crate::trace::Trace;
use crate::triage::Groups;
use crate::workload::{Plan, Workload};
use point::{Baseline, Visit};

/// Which seed to sweep, and how deeply.
#[derive(Clone, Debug)]
pub struct Sweep {
    seed: u64,
    operations: usize,
    images: NonZeroU64,
    recovery_cuts: u64,
    faults: FaultSet,
    mistake: Option<Mistake>,
    jobs: NonZeroUsize,
    out: Option<PathBuf>,
    stop: Arc<AtomicBool>,
}

impl Sweep {
    /// The default of [`operations`](Sweep::operations).
    pub const OPERATIONS: usize = 60;
    /// The default of [`images`](Sweep::images).
    pub const IMAGES: NonZeroU64 = NonZeroU64::new(16).unwrap();
    /// The default of [`recovery_cuts`](Sweep::recovery_cuts).
    pub const RECOVERY_CUTS: u64 = 4;

    /// A sweep on every core that saves traces in `stormkeel-out`.
    pub fn new(seed: u64) -> Sweep {
        Sweep {
            seed,
            operations: Sweep::OPERATIONS,
            images: Sweep::IMAGES,
            recovery_cuts: Sweep::RECOVERY_CUTS,
            faults: FaultSet::all(),
            mistake: None,
            jobs: thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            out: None,
            stop: Arc::default(),
        }
    }

    /// How many of the seed's operations to take. The time grows with the square of this.
    #[must_use]
    pub fn operations(mut self, operations: usize) -> Sweep {
        self.operations = operations;
        self
    }

    /// A point with up to this many crash images gets them all, and any other a sample this large.
    #[must_use]
    pub fn images(mut self, images: NonZeroU64) -> Sweep {
        self.images = images;
        self
    }

    /// How many second cuts each point gets, drawn from the file calls of its recoveries.
    #[must_use]
    pub fn recovery_cuts(mut self, cuts: u64) -> Sweep {
        self.recovery_cuts = cuts;
        self
    }

    /// The faults that the seed is drawn with. They decide its device, and are then left out.
    #[must_use]
    pub fn faults(mut self, faults: FaultSet) -> Sweep {
        self.faults = faults;
        self
    }

    /// Makes a mistake on behalf of the code under test.
    #[must_use]
    pub fn sabotage(self, sabotage: Sabotage) -> Sweep {
        self.mistake(Some(Mistake::Named(sabotage)))
    }

    /// Like [`sabotage`](Sweep::sabotage), for either type or none.
    #[must_use]
    pub(crate) fn mistake(mut self, mistake: Option<Mistake>) -> Sweep {
        self.mistake = mistake;
        self
    }

    /// How many threads to use.
    #[must_use]
    pub fn jobs(mut self, jobs: NonZeroUsize) -> Sweep {
        self.jobs = jobs;
        self
    }

    /// Where traces are saved, and the summary even of a sweep that passes.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> Sweep {
        self.out = Some(directory.into());
        self
    }

    /// Ends the sweep, with a summary of what has run, once `flag` is set.
    #[must_use]
    pub fn stop_on(mut self, flag: Arc<AtomicBool>) -> Sweep {
        self.stop = flag;
        self
    }

    /// Visits every point. A broken invariant is no error: it is in the summary. A pass that
    /// checked nothing is one.
    pub fn run<W: Workload>(&self, workload: &W) -> Result<SweepSummary> {
        self.run_with_progress(workload, |_| {})
    }

    /// Like [`run`](Sweep::run), and calls `report` with the totals after each point.
    pub fn run_with_progress<W: Workload>(
        &self,
        workload: &W,
        mut report: impl FnMut(&SweepSummary),
    ) -> Result<SweepSummary> {
        let start = Instant::now();
        let plan = self.plan(workload)?;
        let mut summary = SweepSummary::new(self, workload.name(), plan.operations.len());
        summary
            .excuses
            .extend(workload.excuses().into_iter().map(|name| (name, 0)));
        let mut groups = Groups::default();

        let uncut = execute_watched(workload, &plan);
        summary.evidence = uncut.evidence;
        if uncut.violation.is_some() {
            groups.add(0, plan, &uncut);
        } else {
            let baseline = Baseline::survey(self, workload, plan);
            summary.calls = baseline.len() as u64;
            self.visit_all(&baseline, |visit| {
                summary.add(&visit);
                if let Some((plan, outcome)) = visit.failure {
                    groups.add(visit.point.number, plan, &outcome);
                }
                report(&summary);
            })?;
        }
        summary.points.sort_by_key(|point| point.number);
        summary.interrupted = (summary.points.len() as u64) < summary.calls;
        summary.seconds = start.elapsed().as_secs_f64();

        let out = self.out.as_deref().unwrap_or(Path::new(DEFAULT_OUT));
        let locate = |number, plan: &Plan<W>, violation: &Violation| {
            let trace = Trace::of_seed(workload, plan.clone(), self.seed, violation.clone());
            let name = format!("{}-call-{number}.json", trace.file_stem());
            (trace, out.join(name))
        };
        summary.failures = groups.settle(self.jobs, &self.stop, &locate, |_| {})?;
        if summary.failures.is_empty() {
            self.check_pass(&summary)?;
        }
        Ok(summary)
    }

    /// Leaves the summary of this sweep for a report. `replay_call` is what a test calls to run a
    /// trace again, if the command cannot.
    pub fn leave(&self, summary: &SweepSummary, replay_call: Option<&str>) -> Result<()> {
        summary.to_record(replay_call).leave(self.out.as_deref())
    }

    fn check_pass(&self, summary: &SweepSummary) -> Result<()> {
        if summary.interrupted && summary.points.is_empty() {
            let reason = "the sweep was stopped before its first point";
            return Err(Error::NothingChecked(reason.into()));
        }
        let pass = Pass {
            evidence: summary.evidence,
            mistake: self.mistake.as_ref(),
            wants_faults: true,
            faults: &summary.faults,
            recoveries: summary.recoveries,
        };
        pass.check()
    }

    /// The seed's operations with no fault, where each process ends in good order. One more
    /// process at the end gives a point after the last call of the others.
    fn plan<W: Workload>(&self, workload: &W) -> Result<Plan<W>> {
        let [stop, start] = workload.restart().ok_or(Error::NoSweep)?;
        let mut plan = workload.draw(self.seed, &self.faults);
        plan.faults.clear();
        plan.make(self.mistake.as_ref());
        let steps = std::mem::take(&mut plan.operations).into_iter();
        let operations = steps.take(self.operations).map(|step| step.operation);
        for operation in operations.chain([start.clone()]) {
            match (workload.is_start(&operation), plan.operations.is_empty()) {
                (true, false) => drop(plan.push(stop.clone())),
                (false, true) => drop(plan.push(start.clone())),
                _ => {}
            }
            plan.push(operation);
        }
        plan.push(stop);
        Ok(plan)
    }

    fn visit_all<W: Workload>(
        &self,
        baseline: &Baseline<'_, W>,
        mut take: impl FnMut(Visit<W>),
    ) -> Result<()> {
        let next = AtomicUsize::new(0);
        let (sender, visits) = mpsc::channel();
        let work = |sender: mpsc::Sender<Visit<W>>| loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            if index >= baseline.len() || self.stop.load(Ordering::Relaxed) {
                return;
            }
            let visit = baseline.visit(index);
            // A run that spins keeps its thread, so there must not be many.
            let spins = (visit.failure.iter()).any(|(_, outcome)| !outcome.has_ended());
            if sender.send(visit).is_err() || spins {
                next.store(baseline.len(), Ordering::Relaxed);
            }
        };
        thread::scope(|scope| {
            for _ in 0..self.jobs.get() {
                let sender = sender.clone();
                let worker = thread::Builder::new().spawn_scoped(scope, move || work(sender));
                worker.map_err(Error::Spawn)?;
            }
            drop(sender);
            visits.into_iter().for_each(&mut take);
            Ok(())
        })
    }
}
