//! What a campaign needs of the code under test.
//!
//! A workload turns a seed into a [`Plan`] and carries a plan out on a simulated machine. All
//! else (campaigns, traces, replay, shrinking) is written once, against this trait.

use std::fmt::Debug;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stormkeel_sim::Schedule;

use crate::fault::{Action, Fault, FaultSet, Loss};
use crate::invariant::Violation;
use crate::machine::{MachineSettings, draw_schedule, plainest_schedule};
use crate::random::Random;
use crate::run::Run;
use crate::sabotage::{Mistake, PathSabotage, Sabotage};

/// Data that a trace can hold.
pub trait Recordable: Clone + Debug + Send + Sync + Serialize + DeserializeOwned + 'static {}

impl<T: Clone + Debug + Send + Sync + Serialize + DeserializeOwned + 'static> Recordable for T {}

/// A mark that the code once had, and those that have taken its place. With none it is retired.
pub type RenamedMark = (&'static str, &'static [&'static str]);

/// Code to crash, with the checks that it must pass.
pub trait Workload: Clone + Debug + Send + Sync + 'static {
    /// What holds for a whole run.
    type Settings: Recordable;

    /// One step. It must serialize as a map, with no field called `id`. The shrinker removes
    /// operations freely, so every sequence of them must be valid.
    type Operation: Recordable;

    /// The name that its traces carry.
    fn name(&self) -> &str;

    /// The rare paths that a campaign should reach. Those that it misses are reported.
    fn marks(&self) -> Vec<&'static str>;

    /// The marks that saved traces may state, and that the code no longer has.
    fn renamed_marks(&self) -> &[RenamedMark] {
        &[]
    }

    /// The names under which it [counts](Run::excuse) what it lets pass because of a fault.
    fn excuses(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// The plan of a seed, with faults from `faults` alone. It depends on nothing else.
    fn draw(&self, seed: u64, faults: &FaultSet) -> Plan<Self>;

    /// Carries out a plan, and checks all that comes of it. This runs as a task that no crash
    /// reaches: it [starts](Run::start) processes, and tells them when each operation
    /// [begins](crate::run::Life::begin).
    fn execute(&self, plan: &Arc<Plan<Self>>, run: &Run) -> Result<(), Violation>;

    /// Simpler settings for the shrinker to try, boldest first. No chain of them may be endless.
    fn simpler_settings(&self, _plan: &Plan<Self>) -> Vec<Self::Settings> {
        Vec::new()
    }

    /// Simpler forms of an operation, boldest first. No chain of them may be endless.
    fn simpler_operations(&self, _operation: &Self::Operation) -> Vec<Self::Operation> {
        Vec::new()
    }

    /// Operations that may do the work of many, as a checkpoint does that of a full memtable.
    fn shortcuts(&self) -> Vec<Self::Operation> {
        Vec::new()
    }

    /// Whether an operation begins a new process.
    fn is_start(&self, _operation: &Self::Operation) -> bool {
        false
    }

    /// An operation that ends a process in good order, with no crash before its last file call,
    /// and one that [starts](Workload::is_start) the next. A sweep needs them.
    fn restart(&self) -> Option<[Self::Operation; 2]> {
        None
    }

    /// Why a plan that was read from a file cannot be carried out, if it cannot.
    fn validate(&self, _plan: &Plan<Self>) -> Result<(), String> {
        Ok(())
    }
}

/// An operation, with the id by which faults and reports name it. Shrinking keeps the ids.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step<Operation> {
    /// Unique in its plan.
    pub id: u32,
    /// What to do.
    #[serde(flatten)]
    pub operation: Operation,
}

/// All that decides a run: two runs of one plan on the same code are alike in every event.
#[derive(Clone, Debug)]
pub struct Plan<W: Workload> {
    /// The simulated machine.
    pub machine: MachineSettings,
    /// The workload's settings.
    pub settings: W::Settings,
    /// What is done, in order.
    pub operations: Vec<Step<W::Operation>>,
    /// What goes wrong.
    pub faults: Vec<Fault>,
    /// How tasks take turns.
    pub schedule: Schedule,
    /// A mistake that is made on behalf of the code under test.
    pub sabotage: Option<Sabotage>,
    /// A mistake that is made on the paths that a user has picked.
    pub path_sabotage: Option<PathSabotage>,
}

impl<W: Workload> Plan<W> {
    /// A plan with no operations yet, and a schedule that is drawn from the machine's seed.
    pub fn new(machine: MachineSettings, settings: W::Settings) -> Plan<W> {
        Plan {
            schedule: draw_schedule(machine.seed.into()),
            machine,
            settings,
            operations: Vec::new(),
            faults: Vec::new(),
            sabotage: None,
            path_sabotage: None,
        }
    }

    /// Adds an operation, and returns its id.
    pub fn push(&mut self, operation: W::Operation) -> u32 {
        let id = self.operations.last().map_or(1, |last| last.id + 1);
        self.operations.push(Step { id, operation });
        id
    }

    /// Has `mistake` made on behalf of the code under test.
    pub(crate) fn make(&mut self, mistake: Option<&Mistake>) {
        match mistake {
            Some(Mistake::Named(sabotage)) => self.sabotage = Some(*sabotage),
            Some(Mistake::OnPaths(sabotage)) => self.path_sabotage = Some(sabotage.clone()),
            None => {}
        }
    }

    /// Its sabotages. Only an edited trace has one of each type.
    pub(crate) fn mistakes(&self) -> Vec<Mistake> {
        let named = self.sabotage.map(Mistake::Named);
        let on_paths = self.path_sabotage.clone().map(Mistake::OnPaths);
        named.into_iter().chain(on_paths).collect()
    }

    /// The same operations, with other luck.
    pub(crate) fn varied(&self, random: &mut Random) -> Plan<W> {
        let mut plan = self.clone();
        plan.machine.seed = random.number() as u32;
        let is_recorded = matches!(plan.schedule, Schedule::Replay(_));
        if plan.schedule != plainest_schedule() && (is_recorded || random.one_in(3)) {
            plan.schedule = draw_schedule(random.number());
        }
        for fault in &mut plan.faults {
            // An exact image names files and offsets, which other luck may move.
            if let Action::PowerCut { loses, .. } = &mut fault.action
                && matches!(loses, Loss::Exactly(_))
                && random.one_in(2)
            {
                *loses = Loss::Drawn(0);
            }
            fault.vary(random);
        }
        plan
    }
}
