//! One run of one plan: the machine, the faults as their operations come up, and the tally.

mod evidence;
mod life;
mod log;
mod rot;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel_sim::{CrashImage, Delivery, Pending, Process};
use stormkeel_sim::{Machine, RunError, Stamp};

pub(crate) use evidence::{Evidence, Pass};
pub use life::{Crash, Life};
pub(crate) use log::{Logged, Note};
pub use rot::Injury;
pub use rot::{ASIDE, mend_copy};

use crate::digest::Digest;
use crate::fault::{Fault, Loss};
use crate::invariant::{Invariant, Violation};
use crate::lock;
use crate::random::mix;
use crate::sabotage::{Mistake, Victim};
use rot::Injuries;

/// What came of a run.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// The first broken invariant.
    pub violation: Option<Violation>,
    /// How many operations were begun.
    pub operations: u64,
    /// How many recoveries from a crash were checked.
    pub recoveries: u64,
    /// The faults that were really delivered, by kind.
    pub faults: BTreeMap<&'static str, u64>,
    /// How often each notable path was taken.
    pub marks: BTreeMap<&'static str, u64>,
    /// How often each excuse let something pass that would else be a finding.
    pub excuses: BTreeMap<&'static str, u64>,
    /// Of every event.
    pub digest: Digest,
    pub(crate) evidence: Evidence,
    pub(crate) last_operation: Option<u32>,
    pub(crate) failed_at_step: Option<u64>,
    /// The kinds of fault that came before a reported failure. A kill may follow it, to end the run.
    pub(crate) faults_before_failure: Option<Vec<&'static str>>,
    pub(crate) cuts: Vec<Cut>,
    /// The faults that reached a file call.
    pub(crate) deliveries: Vec<Delivery>,
    /// How many file calls had been made as each process started.
    pub(crate) calls_at_start: Vec<u64>,
    /// How many steps its tasks took.
    pub(crate) steps: u64,
    notes: Vec<(Stamp, Note)>,
    abandoned: bool,
}

/// A power cut that was delivered.
#[derive(Clone, Debug)]
pub(crate) struct Cut {
    pub loss: Loss,
    pub pending: Pending,
    /// How many processes had started.
    pub processes: usize,
}

impl Outcome {
    pub(crate) fn spinning(patience: Duration) -> Outcome {
        let found = format!("a task that was still spinning after {patience:?} of real time");
        Outcome {
            violation: Some(Violation::new(Invariant::Live, "the run to end", found)),
            abandoned: true,
            ..Outcome::default()
        }
    }

    /// The events of the `machine` that it ran on, each with its note.
    pub(crate) fn take_log(&mut self, machine: &Machine) -> Vec<Logged> {
        log::merge(machine.disk().events(), std::mem::take(&mut self.notes))
    }

    /// False if the watchdog gave up on the run.
    pub fn has_ended(&self) -> bool {
        !self.abandoned
    }
}

/// A run under way, as its [`Workload`](crate::workload::Workload) sees it. Clones share it.
#[derive(Clone, Debug)]
pub struct Run(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    machine: Machine,
    mistakes: Vec<Mistake>,
    faults: Vec<Fault>,
    outcome: Mutex<Outcome>,
    injuries: Mutex<Injuries>,
    notes: Mutex<Vec<(Stamp, Note)>>,
    disguise: OnceLock<fn(Env) -> Env>,
}

impl Run {
    pub(crate) fn new(machine: Machine, mistakes: Vec<Mistake>, faults: Vec<Fault>) -> Run {
        Run(Arc::new(Shared {
            machine,
            mistakes,
            faults,
            outcome: Mutex::default(),
            injuries: Mutex::default(),
            notes: Mutex::default(),
            disguise: OnceLock::new(),
        }))
    }

    /// The simulated machine.
    pub fn machine(&self) -> &Machine {
        &self.0.machine
    }

    /// Starts a process of the code under test.
    pub fn start(&self, name: &str) -> Life {
        let calls = self.machine().disk().call_count();
        lock(&self.0.outcome).calls_at_start.push(calls);
        Life::new(self.clone(), self.machine().process(name))
    }

    /// Counts a notable path. Code that has a life's `Env` calls `mark` on that.
    pub fn mark(&self, name: &'static str) {
        *lock(&self.0.outcome).marks.entry(name).or_default() += 1;
    }

    /// How often a path has been taken so far.
    pub fn times_marked(&self, name: &str) -> u64 {
        let outcome = lock(&self.0.outcome);
        outcome.marks.get(name).copied().unwrap_or(0)
    }

    /// Counts a use of one of the workload's [excuses](crate::workload::Workload::excuses).
    pub fn excuse(&self, name: &'static str) {
        *lock(&self.0.outcome).excuses.entry(name).or_default() += 1;
    }

    /// Says that a commit has been reported as done, for the story of a failure. `what` is called
    /// only if a story is being taken down.
    pub fn acknowledge(&self, what: impl FnOnce() -> String) {
        self.note(|| Note::Acknowledged(what()));
    }

    /// Adds a note to the event log, if that is on.
    pub(crate) fn note(&self, note: impl FnOnce() -> Note) {
        self.machine().note(|| {
            let note = note();
            let text = note.to_string();
            lock(&self.0.notes).push((self.machine().stamp(), note));
            text
        });
    }

    /// Says that the whole state has been checked after a start, which followed a crash or not.
    pub fn state_checked(&self, after_crash: bool) {
        lock(&self.0.outcome).recoveries += u64::from(after_crash);
        lock(&self.0.injuries).settle();
    }

    /// Reports a broken invariant from any task. The first report stands.
    pub fn fail(&self, violation: Violation) {
        let step = self.machine().stamp().step;
        let faults = self.machine().disk().fault_counts();
        let faults = Vec::from_iter(faults.into_keys().map(|kind| kind.name()));
        let mut outcome = lock(&self.0.outcome);
        outcome.violation.get_or_insert(violation);
        outcome.faults_before_failure.get_or_insert(faults);
        outcome.failed_at_step.get_or_insert(step);
    }

    /// Whether an invariant is broken, so that there is no use in going on.
    pub fn has_failed(&self) -> bool {
        lock(&self.0.outcome).violation.is_some()
    }

    /// All rot so far, though some may no longer be [present](Injury::is_present).
    pub fn injuries(&self) -> Vec<Injury> {
        lock(&self.0.injuries).all().to_vec()
    }

    /// Undoes rot, as if its file were restored from a backup. False if it is gone.
    pub fn mend(&self, injury: &Injury) -> bool {
        lock(&self.0.injuries).mend(self.machine().disk(), injury)
    }

    /// Adds to the evidence that this run has checked something.
    pub(crate) fn count(&self, count: impl FnOnce(&mut Evidence)) {
        count(&mut lock(&self.0.outcome).evidence);
    }

    /// Puts `disguise` between the code under test and the machine, as if the code were edited.
    pub fn disguise(&self, disguise: fn(Env) -> Env) {
        self.0.disguise.get_or_init(|| disguise);
    }

    fn env_of(&self, process: &Process) -> Env {
        let mistakes = self.0.mistakes.iter();
        mistakes.fold(process.env().clone(), |env, mistake| {
            let (run, process) = (self.clone(), process.clone());
            mistake.wrap(env, Some(Box::new(Sabotaged { run, process })))
        })
    }

    /// What a power cut leaves of all that is unsynced now.
    fn crash_image(&self, loss: &Loss) -> CrashImage {
        let pending = self.machine().disk().pending();
        let image = loss.image(&pending);
        let mut outcome = lock(&self.0.outcome);
        let processes = outcome.calls_at_start.len();
        outcome.cuts.push(Cut {
            loss: loss.clone(),
            pending,
            processes,
        });
        image
    }

    pub(crate) fn conclude(&self, trouble: Option<RunError>) -> Outcome {
        let mut outcome = std::mem::take(&mut *lock(&self.0.outcome));
        outcome.steps = self.machine().stamp().step;
        outcome.deliveries = self.machine().disk().deliveries(0);
        outcome.notes = std::mem::take(&mut lock(&self.0.notes));
        outcome.evidence.calls = self.machine().disk().call_count();
        let reported = outcome.violation.take();
        let during = |violation: Violation| match outcome.last_operation {
            Some(operation) => violation.at(operation),
            None => violation,
        };
        outcome.violation = match trouble {
            // Whatever else went wrong is likely to follow from a panic.
            Some(RunError::Panic(panic)) => {
                let violation = Violation::new(Invariant::NoPanic, "no panic", panic.to_string());
                Some(during(violation))
            }
            Some(stuck) if reported.is_none() => {
                let found = stuck.to_string().replace("; ", "\n");
                Some(during(Violation::new(
                    Invariant::Live,
                    "every call to end",
                    found,
                )))
            }
            _ => reported,
        };

        for (kind, count) in self.machine().disk().fault_counts() {
            outcome.faults.insert(kind.name(), count);
        }
        let counts = outcome.marks.values().chain([&outcome.operations]);
        let digest = counts.fold(self.machine().digest(), |digest, count| mix(digest ^ count));
        outcome.digest = Digest(digest);
        outcome
    }
}

/// A process whose run counts and notes each lie that a sabotage tells it.
struct Sabotaged {
    run: Run,
    process: Process,
}

impl Victim for Sabotaged {
    fn has_crashed(&self) -> bool {
        self.process.has_crashed()
    }

    fn sync_skipped(&self, path: &Path) {
        self.run.count(|evidence| evidence.lies += 1);
        self.run.note(|| Note::SkippedSync(path.to_owned()));
    }

    fn error_swallowed(&self) {
        self.run.count(|evidence| evidence.lies += 1);
        self.run.note(|| Note::SwallowedError);
    }
}
