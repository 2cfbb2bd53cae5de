//! Crash-tests your own code from a `#[test]`.
//!
//! You give a workload and a check, both written against [`Env`](stormkeel::env::Env). Each seed
//! starts several processes in turn on one simulated disk. A process runs the check, which is also
//! where your code recovers, and then the workload, until it ends or crashes. A failure comes back
//! shrunk, explained, and saved as a trace.
//!
//! ```
//! use stormkeel::Db;
//! use stormkeel_crashtest::crash_test::{CrashTest, Trial, TrialResult};
//!
//! fn workload(trial: &Trial<String>) -> TrialResult {
//!     let db = Db::builder("/db").env(trial.env().clone()).open()?;
//!     for step in trial.steps() {
//!         let name = format!("name {}", step.id());
//!         trial.commit(name.clone(), || db.put("name", &name))?;
//!     }
//!     Ok(())
//! }
//!
//! fn check(trial: &Trial<String>) -> TrialResult {
//!     let db = Db::builder("/db").env(trial.env().clone()).open()?;
//!     let name = db.get("name")?;
//!     trial.expect_latest(name.map(|name| String::from_utf8_lossy(&name).into()))
//! }
//!
//! CrashTest::new("names", workload, check).seeds(0..10).run().unwrap();
//! ```

mod excuses;
mod panics;
mod script;
mod trial;
mod witness;

use std::fmt::Debug;
use std::num::{NonZeroU64, NonZeroUsize};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use stormkeel_sim::Device;
pub use trial::{Attempt, Step, Trial, TrialResult};

use crate::campaign::{Campaign, Summary};
use crate::failure::{Failure, unlisted};
use crate::fault::{FaultClass, FaultSet};
use crate::sabotage::{Mistake, PathSabotage, Sabotage};
use crate::sweep::{Sweep, SweepSummary};
use crate::testing::{self, TestError};
use crate::trace::TraceFile;
use script::Script;

const REPLAY_CALL: &str = ".replay";

/// A workload and a check, with the faults to put them through.
///
/// `T` is what the workload notes of each [commit](Trial::commit), for the check to read. Both
/// must take all time, randomness, tasks and locks from the trial, or a failure will not replay.
#[derive(Clone, Debug)]
pub struct CrashTest<T> {
    script: Script<T>,
    seeds: Range<u64>,
    faults: FaultSet,
    mistake: Option<Mistake>,
    images: NonZeroU64,
    recovery_cuts: u64,
    jobs: Option<NonZeroUsize>,
    out: Option<PathBuf>,
}

impl<T: Clone + Debug + Send + 'static> CrashTest<T> {
    /// A test of 200 seeds with kills and power cuts. Its traces are called after `name`.
    ///
    /// An error or a panic in `workload` or `check` fails the test, unless the process had crashed
    /// before it. An error that is no [`Violation`](crate::Violation) is also excused if an I/O error
    /// was injected during that function, or once the code has come upon a file that rotted.
    pub fn new(
        name: &str,
        workload: impl Fn(&Trial<T>) -> TrialResult + Send + Sync + 'static,
        check: impl Fn(&Trial<T>) -> TrialResult + Send + Sync + 'static,
    ) -> CrashTest<T> {
        let kills = FaultSet::none().with(FaultClass::Kill);
        CrashTest {
            script: Script::new(name, Arc::new(workload), Arc::new(check)),
            seeds: testing::DEFAULT_SEEDS,
            faults: kills.with(FaultClass::PowerCut),
            mistake: None,
            images: Sweep::IMAGES,
            recovery_cuts: Sweep::RECOVERY_CUTS,
            jobs: None,
            out: None,
        }
    }

    /// The seeds to run.
    #[must_use]
    pub fn seeds(mut self, seeds: Range<u64>) -> CrashTest<T> {
        self.seeds = seeds;
        self
    }

    /// How many [steps](Trial::steps) a seed has over all its processes: 40 by default.
    #[must_use]
    pub fn steps(mut self, steps: u32) -> CrashTest<T> {
        self.script.steps = steps;
        self
    }

    /// The faults that seeds draw from.
    #[must_use]
    pub fn faults(mut self, faults: FaultSet) -> CrashTest<T> {
        self.faults = faults;
        self
    }

    /// How the disk treats a sector that it is writing at a power cut. By default sectors are
    /// atomic, unless the faults include torn writes: then each seed draws a device.
    #[must_use]
    pub fn device(mut self, device: Device) -> CrashTest<T> {
        self.script.device = Some(device);
        self
    }

    /// The size of a sector: 512, 1024, 2048 or 4096. By default each seed draws one.
    #[must_use]
    pub fn sector_bytes(mut self, sector_bytes: u32) -> CrashTest<T> {
        self.script.sector_bytes = Some(sector_bytes);
        self
    }

    /// Makes a mistake on behalf of your code, to see that the test can fail.
    #[must_use]
    pub fn sabotage(mut self, sabotage: Sabotage) -> CrashTest<T> {
        self.mistake = Some(Mistake::Named(sabotage));
        self
    }

    /// Like [`sabotage`](CrashTest::sabotage), which it replaces, for the files that you pick.
    #[must_use]
    pub fn path_sabotage(mut self, sabotage: PathSabotage) -> CrashTest<T> {
        self.mistake = Some(Mistake::OnPaths(sabotage));
        self
    }

    /// A point of a [sweep](CrashTest::sweep) with up to this many crash images gets them all, and
    /// any other a sample this large: 16 by default.
    #[must_use]
    pub fn images(mut self, images: NonZeroU64) -> CrashTest<T> {
        self.images = images;
        self
    }

    /// How many second cuts each point of a [sweep](CrashTest::sweep) gets, drawn from the file
    /// calls of its recoveries: 4 by default.
    #[must_use]
    pub fn recovery_cuts(mut self, cuts: u64) -> CrashTest<T> {
        self.recovery_cuts = cuts;
        self
    }

    /// How many threads to use: one for each core by default.
    #[must_use]
    pub fn jobs(mut self, jobs: NonZeroUsize) -> CrashTest<T> {
        self.jobs = Some(jobs);
        self
    }

    /// Where the traces of failures are saved: `stormkeel-out` by default. A directory that is
    /// named here also gets the summary of a test that passes, for `stormkeel report`.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> CrashTest<T> {
        self.out = Some(directory.into());
        self
    }

    /// Runs every seed, with crashes at drawn moments.
    ///
    /// It is also an error if nothing was checked: the code never changed or never read the
    /// simulated disk, no fault was delivered, no recovery passed, or the sabotage never fired.
    pub fn run(&self) -> Result<Summary, TestError> {
        self.script.validate_settings()?;
        let mut campaign = Campaign::new(self.seeds.clone());
        if let Some(jobs) = self.jobs {
            campaign = campaign.jobs(jobs);
        }
        if let Some(out) = &self.out {
            campaign = campaign.out(out);
        }
        let campaign = campaign.faults(self.faults).mistake(self.mistake.clone());
        let summary = campaign.run(&self.script)?;
        campaign.leave(&summary, Some(REPLAY_CALL))?;
        testing::judge(summary, REPLAY_CALL)
    }

    /// Cuts the power at every file call of one seed's steps, and again during recoveries. The time
    /// grows with the square of [`steps`](CrashTest::steps).
    pub fn sweep(&self, seed: u64) -> Result<SweepSummary, TestError> {
        self.script.validate_settings()?;
        let mut sweep = Sweep::new(seed)
            .operations(usize::MAX)
            .images(self.images)
            .recovery_cuts(self.recovery_cuts)
            .faults(self.faults)
            .mistake(self.mistake.clone());
        if let Some(out) = &self.out {
            sweep = sweep.out(out);
        }
        if let Some(jobs) = self.jobs {
            sweep = sweep.jobs(jobs);
        }
        let summary = sweep.run(&self.script)?;
        sweep.leave(&summary, Some(REPLAY_CALL))?;
        if summary.failures.is_empty() {
            return Ok(summary);
        }
        let headline = match summary.failed_points {
            0 => "the test failed with no power cut at all".into(),
            failed => {
                let rest = unlisted(failed, &summary.failures);
                format!("{failed} of {} points failed{rest}", summary.calls)
            }
        };
        Err(TestError::failed(headline, summary.failures, REPLAY_CALL))
    }

    /// Runs a saved trace again, or each `*.json` in a folder and its subfolders.
    ///
    /// A trace holds its own faults, machine and sabotage. One that is for a test of another name
    /// is an error, and so is a folder with no trace.
    pub fn replay(&self, path: impl AsRef<Path>) -> Result<(), TestError> {
        testing::replay_all(path.as_ref(), REPLAY_CALL, |file| {
            testing::replay(&self.script, file)
        })
    }

    /// Runs a saved trace, and tells of every file call, fault and acknowledgement, a line each, as
    /// `stormkeel replay --events` does. The trace may pass or fail.
    pub fn events(&self, trace: impl AsRef<Path>) -> Result<Vec<String>, TestError> {
        let found = TraceFile::read(trace)?.parse(&self.script)?.find();
        if !found.outcome.has_ended() {
            return Err(TestError::unusable("the trace never ends"));
        }
        Ok(found.plan.events(&self.script))
    }

    /// Makes a failing trace as small as it can be, as `stormkeel shrink` does, and saves the result
    /// at `out`. It is an error if the trace passes.
    pub fn shrink(
        &self,
        trace: impl AsRef<Path>,
        out: impl AsRef<Path>,
    ) -> Result<Failure, TestError> {
        let (path, out) = (trace.as_ref(), out.as_ref());
        let trace = TraceFile::read(path)?.parse(&self.script)?;
        let shrunk = trace.shrink(&AtomicBool::new(false));
        let Some((shrunk, violation)) = shrunk.as_ref().and_then(|it| Some((it, it.failure()?)))
        else {
            return Err(TestError::unusable(format_args!(
                "{} breaks no invariant, so there is nothing to shrink it towards",
                path.display()
            )));
        };
        shrunk.save(out)?;
        let ends = shrunk.replay().1.has_ended();
        let mut failure = shrunk.to_failure(violation.clone(), out, ends);
        failure.replay_call = Some(REPLAY_CALL);
        Ok(failure)
    }

    /// Like [`replay`](CrashTest::replay), and rewrites the traces that pass. Call it once the code
    /// is mended.
    ///
    /// A trace then states the faults that it reaches. If a later change carries it past them, a
    /// replay searches for them, and calls it [stale](TestError::stale) only if they are gone.
    pub fn record(&self, path: impl AsRef<Path>) -> Result<(), TestError> {
        testing::replay_all(path.as_ref(), REPLAY_CALL, |file| {
            testing::record(&self.script, file)
        })
    }
}
