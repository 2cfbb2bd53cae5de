//! Runs many seeds of a workload on several threads, and saves those that fail as shrunk traces.

mod summary;
mod workers;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use summary::Summary;

use crate::error::{Error, Result};
use crate::execute::PATIENCE;
use crate::fault::FaultSet;
use crate::files::DEFAULT_OUT;
use crate::invariant::Violation;
use crate::record::Scope;
use crate::run::Pass;
use crate::sabotage::{Mistake, Sabotage};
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
    mistake: Option<Mistake>,
    out: Option<PathBuf>,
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
            mistake: None,
            out: None,
            patience: PATIENCE,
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
    pub fn sabotage(self, sabotage: Sabotage) -> Campaign {
        self.mistake(Some(Mistake::Named(sabotage)))
    }

    /// Like [`sabotage`](Campaign::sabotage), for either type or none.
    #[must_use]
    pub(crate) fn mistake(mut self, mistake: Option<Mistake>) -> Campaign {
        self.mistake = mistake;
        self
    }

    /// Where traces are saved, and the summary even of a campaign that passes.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> Campaign {
        self.out = Some(directory.into());
        self
    }

    /// The wall-clock time after which a seed is taken to spin: a minute by default. It fails
    /// `live` and ends the campaign; its thread cannot be stopped, and is left behind.
    #[must_use]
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

    /// Runs the seeds. A broken invariant is no error: it is in the summary. A pass that checked
    /// nothing is one.
    pub fn run<W: Workload>(&self, workload: &W) -> Result<Summary> {
        self.run_with_progress(workload, |_| {})
    }

    /// Like [`run`](Campaign::run), and calls `report` several times a second.
    pub fn run_with_progress<W: Workload>(
        &self,
        workload: &W,
        mut report: impl FnMut(Progress<'_>),
    ) -> Result<Summary> {
        if self.seed_count() == 0 {
            let (seeds, (index, count)) = (&self.seeds, self.shard);
            return Err(Error::NothingChecked(match seeds.is_empty() {
                true => "the range of seeds is empty".into(),
                false => format!("shard {index}/{count} has none of the seeds {seeds:?}"),
            }));
        }
        let findings = workers::run(self, workload, &mut report).map_err(Error::Spawn)?;
        let mut summary = findings.summary;
        summary.workload = workload.name().to_owned();
        summary.unreached = workload.marks();
        summary
            .unreached
            .retain(|mark| !summary.marks.contains_key(mark));

        for excuse in workload.excuses() {
            summary.excuses.entry(excuse).or_default();
        }

        summary.sabotage = self.mistake.as_ref().and_then(Mistake::named);
        summary.mistake = self.mistake.clone();
        summary.scope = Scope {
            faults: self.faults.to_string(),
            range: (self.seeds.start, self.seeds.end),
            shard: self.shard,
            first_seed: self.first_seed(),
        };

        let locate = |seed, _: &(), violation: &Violation| {
            let plan = self.plan(workload, seed);
            let trace = Trace::of_seed(workload, plan, seed, violation.clone());
            let path = self.directory().join(format!("{}.json", trace.file_stem()));
            (trace, path)
        };
        let announce = |seed| report(Progress::Shrinking(seed));
        let groups = findings.failures;
        summary.failures = groups.settle(self.jobs, &self.stop, &locate, announce)?;
        if summary.failed_seeds == 0 {
            self.check_pass(&summary)?;
        }
        Ok(summary)
    }

    /// Leaves the summary of this campaign for a report. `replay_call` is what a test calls to run
    /// a trace again, if the command cannot.
    pub fn leave(&self, summary: &Summary, replay_call: Option<&str>) -> Result<()> {
        summary.to_record(replay_call).leave(self.out.as_deref())
    }

    /// Where traces are saved.
    pub fn directory(&self) -> &Path {
        self.out.as_deref().unwrap_or(Path::new(DEFAULT_OUT))
    }

    /// What `seed` does in this campaign.
    pub fn plan<W: Workload>(&self, workload: &W, seed: u64) -> Plan<W> {
        let mut plan = workload.draw(seed, &self.faults);
        plan.make(self.mistake.as_ref());
        plan
    }

    fn check_pass(&self, summary: &Summary) -> Result<()> {
        if summary.seeds == 0 {
            let reason = "the campaign was stopped before its first seed";
            return Err(Error::NothingChecked(reason.into()));
        }
        let pass = Pass {
            evidence: summary.evidence,
            mistake: self.mistake.as_ref(),
            wants_faults: self.faults != FaultSet::none(),
            faults: &summary.faults,
            recoveries: summary.recoveries,
        };
        pass.check()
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
