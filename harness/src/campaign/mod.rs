//! Runs many seeds of a workload on several threads, and saves those that fail as shrunk traces.

mod failures;
mod summary;
mod workers;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use failures::Failure;
pub(crate) use failures::{Groups, likeness};
pub(crate) use summary::write_counts;
pub use summary::{Digest, Summary};

use crate::error::{Error, Result};
use crate::fault::FaultSet;
use crate::invariant::Violation;
use crate::report::Scope;
use crate::sabotage::Sabotage;
use crate::trace::Trace;
use crate::workload::{Plan, Workload};

/// Which seeds to run, and how.
#[derive(Clone, Debug)]
pub struct Campaign {
    seeds: Range<u64>,
    shard: (u64, u64),
    time_limit: Option<Duration>,
    jobs: NonZeroUsize,
    faults: FaultSet,
    sabotage: Option<Sabotage>,
    out: PathBuf,
    patience: Duration,
    stop: Arc<AtomicBool>,
    fail_fast: bool,
}

/// How far a campaign has come.
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    /// Seeds are running, and these are the totals so far.
    Running(&'a Summary),
    /// The trace of this seed is being shrunk.
    Shrinking(u64),
}

impl Campaign {
    /// A campaign with every fault, on every core, that saves traces in `stormkeel-out`.
    pub fn new(seeds: Range<u64>) -> Campaign {
        Campaign {
            seeds,
            shard: (0, 1),
            time_limit: None,
            jobs: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            faults: FaultSet::all(),
            sabotage: None,
            out: PathBuf::from("stormkeel-out"),
            patience: crate::run::PATIENCE,
            stop: Arc::default(),
            fail_fast: false,
        }
    }

    /// Other seeds to run.
    #[must_use]
    pub fn seeds(mut self, seeds: Range<u64>) -> Campaign {
        self.seeds = seeds;
        self
    }

    /// Runs only the seeds that leave `index` when divided by `count`.
    ///
    /// # Panics
    ///
    /// Unless `index` is below `count`.
    #[must_use]
    pub fn shard(mut self, index: u64, count: u64) -> Campaign {
        assert!(index < count, "there is no shard {index} of {count}");
        self.shard = (index, count);
        self
    }

    /// Begins no seed after this long.
    #[must_use]
    pub fn time_limit(mut self, limit: Duration) -> Campaign {
        self.time_limit = Some(limit);
        self
    }

    /// Whether to begin no seed once one has failed.
    #[must_use]
    pub fn fail_fast(mut self, fail_fast: bool) -> Campaign {
        self.fail_fast = fail_fast;
        self
    }

    /// How many threads run seeds.
    #[must_use]
    pub fn jobs(mut self, jobs: NonZeroUsize) -> Campaign {
        self.jobs = jobs;
        self
    }

    /// The faults that seeds may draw from.
    #[must_use]
    pub fn faults(mut self, faults: FaultSet) -> Campaign {
        self.faults = faults;
        self
    }

    /// Makes a mistake on behalf of the code under test.
    #[must_use]
    pub fn sabotage(mut self, sabotage: Sabotage) -> Campaign {
        self.sabotage = Some(sabotage);
        self
    }

    /// Where traces are saved. The directory is made when a seed fails.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> Campaign {
        self.out = directory.into();
        self
    }

    /// The wall-clock time after which a seed is taken to spin: a minute by default. It fails
    /// `live` and ends the campaign; its thread cannot be stopped, and is left behind.
    #[cfg(test)]
    pub fn patience(mut self, patience: Duration) -> Campaign {
        self.patience = patience;
        self
    }

    /// Ends the campaign, with a summary of what has run, once `flag` is set.
    #[must_use]
    pub fn stop_on(mut self, flag: Arc<AtomicBool>) -> Campaign {
        self.stop = flag;
        self
    }

    /// How many seeds it runs if nothing stops it.
    pub fn seed_count(&self) -> u64 {
        let span = self.seeds.end.saturating_sub(self.first_seed());
        span.div_ceil(self.shard.1)
    }

    /// Runs the seeds. A broken invariant is no error: it is in the summary.
    pub fn run<W: Workload>(&self, workload: &W) -> Result<Summary> {
        self.run_with_progress(workload, |_| {})
    }

    /// Like [`run`](Campaign::run), and calls `report` several times a second.
    pub fn run_with_progress<W: Workload>(
        &self,
        workload: &W,
        mut report: impl FnMut(Progress<'_>),
    ) -> Result<Summary> {
        let findings = workers::run(self, workload, &mut report).map_err(Error::Spawn)?;
        let mut summary = findings.summary;
        summary.workload = workload.name().to_owned();
        summary.unreached = workload.marks();
        summary
            .unreached
            .retain(|mark| !summary.marks.contains_key(mark));

        summary.sabotage = self.sabotage;
        summary.scope = Scope {
            faults: self.faults.to_string(),
            range: (self.seeds.start, self.seeds.end),
            shard: self.shard,
            first_seed: self.first_seed(),
        };

        let locate = |seed, (), violation: &Violation| {
            let plan = self.plan(workload, seed);
            let trace = Trace::of_seed(workload, plan, seed, violation.clone());
            let path = self.out.join(format!("{}.json", trace.file_stem()));
            (trace, path)
        };
        let announce = |seed| report(Progress::Shrinking(seed));
        let groups = findings.failures;
        summary.failures = groups.settle(self.jobs, &self.stop, locate, announce)?;
        Ok(summary)
    }

    /// Where traces are saved.
    pub fn directory(&self) -> &Path {
        &self.out
    }

    /// What `seed` does in this campaign.
    pub fn plan<W: Workload>(&self, workload: &W, seed: u64) -> Plan<W> {
        let mut plan = workload.draw(seed, &self.faults);
        plan.sabotage = self.sabotage;
        plan
    }

    fn first_seed(&self) -> u64 {
        let (index, count) = self.shard;
        let start = self.seeds.start;
        let ahead = match index.checked_sub(start % count) {
            Some(ahead) => ahead,
            None => count - start % count + index,
        };
        start.saturating_add(ahead)
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}
