//! The campaigns and replays of the `stormkeel` command, for a `#[test]`.
//!
//! They crash the kernel and its stores. For code of your own, see
//! [`crash_test`](crate::crash_test).
//!
//! ```
//! use stormkeel_harness::built_in::{self, Campaign};
//!
//! let campaign = Campaign::kv().seeds(0..5);
//! let summary = campaign.run()?;
//! assert_eq!(summary.seeds, 5);
//!
//! # let folder = tempfile::tempdir()?;
//! # let corpus = folder.path();
//! campaign.save_trace(3, corpus.join("three.json"))?;
//! built_in::replay(corpus)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};

use stormkeel_crashtest::internal::{self, TraceFile};
use stormkeel_crashtest::{FaultSet, Sabotage, Summary, TestError};

use crate::workloads::{WorkloadName, with_workload};

const REPLAY_CALL: &str = "built_in::replay";

/// Many seeds of one built-in workload, as `stormkeel run` runs them.
///
/// ```
/// use stormkeel_harness::built_in::Campaign;
/// use stormkeel_harness::{FaultClass, FaultSet};
///
/// let kills = FaultSet::none().with(FaultClass::Kill);
/// let summary = Campaign::memory().seeds(0..3).faults(kills).run()?;
/// assert!(summary.faults["kill"] > 0);
/// # Ok::<(), stormkeel_harness::TestError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Campaign {
    workload: WorkloadName,
    campaign: internal::Campaign,
}

impl Campaign {
    /// The kernel itself: writes, reads, snapshots, transactions and the change feed.
    pub fn kv() -> Campaign {
        Campaign::of(WorkloadName::Kv)
    }

    /// The memory store: entries, edges, time ranges and searches.
    pub fn memory() -> Campaign {
        Campaign::of(WorkloadName::Memory)
    }

    /// The event store: appends, loads, sealing, queries and remembered queries.
    pub fn events() -> Campaign {
        Campaign::of(WorkloadName::Events)
    }

    /// The ledger store: assertions, votes, settings, and its indexer.
    pub fn ledger() -> Campaign {
        Campaign::of(WorkloadName::Ledger)
    }

    fn of(workload: WorkloadName) -> Campaign {
        let campaign = internal::Campaign::new(internal::DEFAULT_SEEDS);
        Campaign { workload, campaign }
    }

    /// The seeds to run: `0..200` by default.
    #[must_use]
    pub fn seeds(mut self, seeds: Range<u64>) -> Campaign {
        self.campaign = self.campaign.seeds(seeds);
        self
    }

    /// The faults that seeds draw from: all by default.
    #[must_use]
    pub fn faults(mut self, faults: FaultSet) -> Campaign {
        self.campaign = self.campaign.faults(faults);
        self
    }

    /// Makes a mistake on behalf of the kernel, to see what a failure looks like.
    #[must_use]
    pub fn sabotage(mut self, sabotage: Sabotage) -> Campaign {
        self.campaign = self.campaign.sabotage(sabotage);
        self
    }

    /// How many threads to use: one for each core by default.
    #[must_use]
    pub fn jobs(mut self, jobs: NonZeroUsize) -> Campaign {
        self.campaign = self.campaign.jobs(jobs);
        self
    }

    /// Where the traces of failures are saved: `stormkeel-out` by default. A directory that is
    /// named here also gets the summary of a campaign that passes, for `stormkeel report`.
    #[must_use]
    pub fn out(mut self, directory: impl Into<PathBuf>) -> Campaign {
        self.campaign = self.campaign.out(directory);
        self
    }

    /// Runs every seed. Those that fail come back shrunk and saved. It is also an error if nothing
    /// was checked: there is no seed, no fault was delivered, or the sabotage never fired.
    pub fn run(&self) -> Result<Summary, TestError> {
        let summary = with_workload!(self.workload, |workload| self.campaign.run(workload))?;
        self.campaign.leave(&summary, None)?;
        internal::judge(summary, REPLAY_CALL)
    }

    /// Saves what `seed` does in this release as a trace, without running it. The trace states
    /// nothing that it must reach, so it never goes stale.
    pub fn save_trace(&self, seed: u64, path: impl AsRef<Path>) -> Result<(), TestError> {
        with_workload!(self.workload, |workload| {
            internal::Trace::new(workload, self.campaign.plan(workload, seed)).save(path)?;
        });
        Ok(())
    }
}

/// Runs a saved trace again, or each `*.json` in a folder and its subfolders, as `stormkeel replay`
/// does.
///
/// It is an error if a trace [fails](TestError::failures), is [stale](TestError::stale) or cannot
/// be read, and if a folder holds none.
pub fn replay(path: impl AsRef<Path>) -> Result<(), TestError> {
    internal::replay_all(path.as_ref(), REPLAY_CALL, |file| {
        with_workload!(WorkloadName::of(file)?, |workload| {
            internal::replay(workload, file)
        })
    })
}

/// A trace of a built-in workload that has been read and checked, but not run.
///
/// ```
/// use stormkeel_harness::built_in::{Campaign, Trace};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("trace.json");
/// Campaign::ledger().save_trace(7, &path)?;
/// assert_eq!(Trace::read(&path)?.workload(), "ledger");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Trace {
    workload: WorkloadName,
    file: TraceFile,
}

impl Trace {
    /// Reads the file at `path`, of at most 16 MiB, and checks that this release can run it.
    pub fn read(path: impl AsRef<Path>) -> Result<Trace, TestError> {
        let file = TraceFile::read(path)?;
        let workload = WorkloadName::of(&file)?;
        with_workload!(workload, |workload| file.parse(workload).map(drop))?;
        Ok(Trace { workload, file })
    }

    /// The name of its workload, as `--workload` takes it.
    pub fn workload(&self) -> &str {
        self.file.workload()
    }

    /// Writes it to `path` as this release lays traces out. A file that is there is replaced whole
    /// or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), TestError> {
        with_workload!(self.workload, |workload| {
            self.file.parse(workload)?.save(path)?;
        });
        Ok(())
    }
}
