//! For `stormkeel-harness` alone. **Nothing here is covered by the promise of compatibility.**
//!
//! The built-in workloads and the `stormkeel` command are made of these parts. Any release may
//! change or remove them, which is why `stormkeel-harness` asks for exactly its own version of this
//! crate. To test code of your own, use [`crash_test`](crate::crash_test).

pub use crate::campaign::{Campaign, Progress};
pub use crate::error::{Error, Result};
pub use crate::execute::execute;
pub use crate::failure::shell_word;
pub use crate::fault::{Action, Fault, FaultDraw, Loss, Target, When};
pub use crate::files::DEFAULT_OUT;
pub use crate::interpose::{Interposer, interpose};
pub use crate::machine::MachineSettings;
pub use crate::random::mix;
pub use crate::report::Report;
pub use crate::run::{ASIDE, Crash, Injury, Life, Outcome, Run, mend_copy};
pub use crate::sweep::Sweep;
pub use crate::testing::{DEFAULT_SEEDS, Replayed, judge, replay, replay_all};
pub use crate::trace::{Found, Trace, TraceFile, Verdict, find_traces};
pub use crate::workload::{Plan, Recordable, RenamedMark, Step, Workload};

use crate::fault::FaultSet;
use crate::invariant::Violation;
use crate::random::Random;
use crate::sweep::SweepSummary;

/// What the harness needs of a [`Violation`] beyond its public methods.
pub trait ViolationExt {
    /// Names the operation during which it was found, unless one is named already.
    #[must_use]
    fn at(self, operation: u32) -> Violation;
}

impl ViolationExt for Violation {
    fn at(self, operation: u32) -> Violation {
        Violation::at(self, operation)
    }
}

/// What the harness needs of a [`Random`] beyond its public methods.
pub trait RandomExt {
    /// Some of the weighted choices, for swarm testing: each seed leaves out other features.
    fn swarm<T: Clone>(&mut self, choices: &[(T, u64)]) -> Vec<(T, u64)>;
}

impl RandomExt for Random {
    fn swarm<T: Clone>(&mut self, choices: &[(T, u64)]) -> Vec<(T, u64)> {
        Random::swarm(self, choices)
    }
}

/// What the harness needs of a [`FaultSet`] beyond its public methods.
pub trait FaultSetExt {
    /// The name of each class, as a list of faults spells it.
    fn names() -> Vec<&'static str>;

    /// Those of the faults that one seed draws from.
    fn of_seed(&self, seed: u64) -> FaultSet;
}

impl FaultSetExt for FaultSet {
    fn names() -> Vec<&'static str> {
        FaultSet::names()
    }

    fn of_seed(&self, seed: u64) -> FaultSet {
        FaultSet::of_seed(self, seed)
    }
}

/// How many of its points a sweep has visited.
pub fn points_visited(summary: &SweepSummary) -> u64 {
    summary.points.len() as u64
}
