//! Calls a user's workload or check, and decides whether a fault explains its failure.

use std::panic::{self, AssertUnwindSafe};

use super::panics::{Panic, Watch};
use super::trial::{Trial, TrialResult};
use super::witness::Witness;
use crate::invariant::{Invariant, Violation};
use crate::run::{Life, Run};

/// Any failure of a process that had crashed. It only runs on in the simulator.
const AFTER_CRASH: &str = "crashed";
/// An error from the function during which a file call was made to fail, or to tell of a full disk.
const AFTER_INJECTED_ERROR: &str = "injected-error";
/// An error once the code has come upon a file that rotted.
const AFTER_ROT: &str = "rotted-file";

pub(super) const ALL: [&str; 3] = [AFTER_CRASH, AFTER_INJECTED_ERROR, AFTER_ROT];

/// Judges the functions that one process calls.
pub(super) struct Judge<'a> {
    run: &'a Run,
    life: &'a Life,
    witness: &'a Witness,
    watch: Watch,
}

impl<'a> Judge<'a> {
    pub fn new(run: &'a Run, life: &'a Life, witness: &'a Witness) -> Judge<'a> {
        Judge {
            run,
            life,
            witness,
            watch: Watch::start(life.process()),
        }
    }

    /// Whether `function` succeeded in a live process. A failure that no fault explains is a finding.
    pub fn call<T>(
        &self,
        function: &dyn Fn(&Trial<T>) -> TrialResult,
        hope: &str,
        trial: &Trial<T>,
    ) -> bool {
        let mount = self.life.process().mount();
        // An error that the check got over is spent, unless the check has left a file open: then it
        // may have handed the workload something that remembers the error.
        let errors = || mount.injected_errors() + self.witness.full_answers();
        let spent_errors = match mount.open_descriptors() {
            0 => errors(),
            _ => 0,
        };
        let ending = panic::catch_unwind(AssertUnwindSafe(|| function(trial)));
        let has_crashed = self.life.has_crashed();
        let verdict = match ending {
            Ok(Ok(())) => return !has_crashed,
            Ok(Err(error)) => match error.downcast::<Violation>() {
                Ok(found) if has_crashed && !trial.found_alive(&found) => Ok(AFTER_CRASH),
                Ok(found) => Err(*found),
                Err(_) if has_crashed => Ok(AFTER_CRASH),
                Err(_) if errors() > spent_errors => Ok(AFTER_INJECTED_ERROR),
                Err(_) if self.witness.has_met_rot() => Ok(AFTER_ROT),
                Err(error) => Err(Violation::new(Invariant::Check, hope, error.to_string())),
            },
            Err(payload) => match self.watch.identify(payload) {
                panic if has_crashed && !panic.was_alive => Ok(AFTER_CRASH),
                panic => Err(Violation::new(Invariant::Check, hope, describe(panic))),
            },
        };
        match verdict {
            Ok(excuse) => self.run.excuse(excuse),
            Err(violation) => self.run.fail(violation),
        }
        false
    }
}

fn describe(panic: Panic) -> String {
    match panic.location {
        Some(location) => format!("a panic at {location}: {}", panic.message),
        None => format!("a panic: {}", panic.message),
    }
}
