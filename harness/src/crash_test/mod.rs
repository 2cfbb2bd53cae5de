//! Crash-tests your own code from a `#[test]`.
//!
//! You give a workload and a check, both written against [`Env`](stormkeel::env::Env). Each seed
//! starts several processes in turn on one simulated disk. A process runs the check, which is also
//! where your code recovers, and then the workload, until it ends or crashes. A failure comes back
//! shrunk, explained, and saved as a trace.
//!
//! ```
//! use stormkeel::Db;
//! use stormkeel_harness::crash_test::{CrashTest, Trial, TrialResult};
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

mod script;
mod trial;

use std::fmt::Debug;
use std::num::{NonZeroU64, NonZeroUsize};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use stormkeel_sim::Device;
pub use trial::{Attempt, Step, Trial, TrialResult};

use crate::campaign::{Campaign, Summary};
use crate::fault::{FaultClass, FaultSet};
use crate::sabotage::Sabotage;
use crate::sweep::{Sweep, SweepSummary};
use crate::testing::{self, TestError};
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
    sabotage: Option<Sabotage>,
    images: NonZeroU64,
    recovery_cuts: u64,
    jobs: Option<NonZeroUsize>,
    out: PathBuf,
}

impl<T: Clone + Debug + Send + 'static> CrashTest<T> {
    /// A test of 200 seeds with kills and power cuts. Its traces are called after `name`.
    ///
    /// An error or a panic in `workload` or `check` fails the test, unless the process has crashed.
    /// An error is also excused after an injected I/O error or rot, unless it is a
    /// [`Violation`](crate::Violation).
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
            sabotage: None,
            images: Sweep::IMAGES,
            recovery_cuts: Sweep::RECOVERY_CUTS,
            jobs: None,
            out: PathBuf::from("stormkeel-out"),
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
        self.sabotage = Some(sabotage);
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

    /// Where the traces of failures are saved: `stormkeel-out` by default.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> CrashTest<T> {
        self.out = directory.into();
        self
    }

    /// Runs every seed, with crashes at drawn moments.
    pub fn run(&self) -> Result<Summary, TestError> {
        self.script.validate_settings()?;
        let mut campaign = Campaign::new(self.seeds.clone());
        if let Some(jobs) = self.jobs {
            campaign = campaign.jobs(jobs);
        }
        if let Some(sabotage) = self.sabotage {
            campaign = campaign.sabotage(sabotage);
        }
        let campaign = campaign.faults(self.faults).out(&self.out);
        testing::run(&campaign, &self.script, REPLAY_CALL)
    }

    /// Cuts the power at every file call of one seed's steps, and again during recoveries. The time
    /// grows with the square of [`steps`](CrashTest::steps).
    pub fn sweep(&self, seed: u64) -> Result<SweepSummary, TestError> {
        self.script.validate_settings()?;
        let mut sweep = Sweep::new(seed)
            .operations(usize::MAX)
            .images(self.images)
            .recovery_cuts(self.recovery_cuts);
        if let Some(sabotage) = self.sabotage {
            sweep = sweep.sabotage(sabotage);
        }
        if let Some(jobs) = self.jobs {
            sweep = sweep.jobs(jobs);
        }
        let summary = sweep.faults(self.faults).out(&self.out).run(&self.script)?;
        if summary.failures.is_empty() {
            return Ok(summary);
        }
        let headline = match summary.failed_points {
            0 => "the test failed with no power cut at all".into(),
            failed => format!("{failed} of {} points failed", summary.calls),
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

    /// Like [`replay`](CrashTest::replay), and rewrites the traces that pass. Call it once the code
    /// is mended.
    ///
    /// A trace then states the faults that it reaches. If a later change carries it past them, it
    /// is [stale](TestError::stale), and recording it again looks for a schedule that reaches them.
    pub fn record(&self, path: impl AsRef<Path>) -> Result<(), TestError> {
        testing::replay_all(path.as_ref(), REPLAY_CALL, |file| {
            testing::record(&self.script, file)
        })
    }
}
