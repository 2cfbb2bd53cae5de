//! Makes a [`Workload`] of a user's two functions.

use std::fmt::{self, Debug};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stormkeel_sim::Device;

use super::excuses::{self, Judge};
use super::trial::{Stage, Trial, TrialResult};
use crate::fault::{Fault, FaultDraw, FaultSet, Target};
use crate::invariant::Violation;
use crate::machine::MachineSettings;
use crate::random::Random;
use crate::run::{Life, Run};
use crate::testing::TestError;
use crate::workload::{Plan, Step, Workload};

const MAX_STEPS: u32 = 100_000;
const MAX_STEPS_PER_PROCESS: u64 = 12;

type Function<T> = Arc<dyn Fn(&Trial<T>) -> TrialResult + Send + Sync>;

#[derive(Clone)]
pub(super) struct Script<T> {
    name: String,
    workload: Function<T>,
    check: Function<T>,
    pub steps: u32,
    pub device: Option<Device>,
    pub sector_bytes: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(super) enum Operation {
    /// A new process runs the check, and then the workload.
    Start,
    /// The workload takes a step.
    Step { seed: u32 },
    /// The steps end, and a crash that is due waits for the workload to return.
    Stop,
}

impl<T> Debug for Script<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Script").field(&self.name).finish()
    }
}

impl<T: Clone + Debug + Send + 'static> Script<T> {
    pub fn new(name: &str, workload: Function<T>, check: Function<T>) -> Script<T> {
        Script {
            name: name.to_owned(),
            workload,
            check,
            steps: 40,
            device: None,
            sector_bytes: None,
        }
    }

    pub fn validate_settings(&self) -> Result<(), TestError> {
        if self.name.is_empty() || self.name.contains(['/', '\\']) {
            let reason = format!("its name, {:?}, must be fit for a file", self.name);
            return Err(TestError::unusable(reason));
        }
        if !(1..=MAX_STEPS).contains(&self.steps) {
            let reason = format!("a seed must have 1 to {MAX_STEPS} steps");
            return Err(TestError::unusable(reason));
        }
        let machine = self.machine(0, &FaultSet::none());
        machine.validate().map_err(TestError::unusable)
    }

    fn machine(&self, seed: u64, faults: &FaultSet) -> MachineSettings {
        let mut machine = MachineSettings::draw(seed, faults);
        machine.sector_bytes = self.sector_bytes.unwrap_or(machine.sector_bytes);
        let device = self.device.unwrap_or(machine.device);
        machine.with_device(device)
    }

    /// One process. Returns whether it got through the check.
    fn live(&self, stage: &Stage<T>, life: &Life, steps: &[Step<Operation>]) -> bool {
        // Rot strikes as an operation begins, and the last process did not meet that.
        stage.witness.start();
        let mut work = steps;
        if let [first, rest @ ..] = steps
            && matches!(first.operation, Operation::Start)
        {
            life.begin(first.id);
            work = rest;
        }
        let judge = Judge::new(&stage.run, life, &stage.witness);
        let trial = Trial::new(stage, life, Vec::new());
        if !judge.call(&*self.check, "the check to pass", &trial) {
            return false;
        }
        if !work.is_empty() {
            let trial = Trial::new(stage, life, work.to_vec());
            if judge.call(&*self.workload, "the workload to succeed", &trial) {
                // Faults hang on steps, and must strike even a workload that takes none.
                trial.steps().for_each(drop);
            }
        }
        true
    }
}

impl<T: Clone + Debug + Send + 'static> Workload for Script<T> {
    type Settings = ();
    type Operation = Operation;

    fn name(&self) -> &str {
        &self.name
    }

    fn marks(&self) -> Vec<&'static str> {
        Vec::new()
    }

    fn excuses(&self) -> Vec<&'static str> {
        excuses::ALL.to_vec()
    }

    fn draw(&self, seed: u64, faults: &FaultSet) -> Plan<Self> {
        let faults = faults.of_seed(seed);
        let mut plan = Plan::new(self.machine(seed, &faults), ());
        let target = Target {
            stored: vec![""],
            ..Target::default()
        };
        let mut draw = FaultDraw::new(seed, faults, target);
        let mut random = Random::new(seed, "steps");
        let mut left = u64::from(self.steps);
        while left > 0 {
            let count = random.between(1..=left.min(MAX_STEPS_PER_PROCESS));
            left -= count;
            let start = plan.push(Operation::Start);
            let mut ids = vec![start];
            for _ in 0..count {
                let seed = random.number() as u32;
                ids.push(plan.push(Operation::Step { seed }));
            }
            if random.one_in(3) {
                ids.push(plan.push(Operation::Stop));
            }

            // Nothing is known of how many file calls a step makes.
            let calls = random.scaled(2..=127);
            if !random.one_in(8) {
                let owner = random.pick(&ids);
                let crash = draw.crash(calls).map(|crash| Fault::new(owner, crash));
                plan.faults.extend(crash);
            }
            while random.one_in(3) {
                let owner = random.pick(&ids);
                let trouble = draw.trouble(calls);
                let eviction = trouble.as_ref().and_then(|one| draw.eviction_after(one));
                let actions = trouble.into_iter().chain(eviction);
                (plan.faults).extend(actions.map(|action| Fault::new(owner, action)));
            }
            if random.one_in(8) {
                let rot = draw.rot().map(|rot| Fault::new(start, rot));
                plan.faults.extend(rot);
            }
        }
        plan
    }

    fn execute(&self, plan: &Arc<Plan<Self>>, run: &Run) -> Result<(), Violation> {
        let stage = Stage::new(run);
        let processes = plan
            .operations
            .chunk_by(|_, next| !self.is_start(&next.operation));
        let mut crashed = false;
        // The last process meets no fault, and only checks.
        for steps in processes.chain([&[][..]]) {
            let life = run.start(&self.name);
            let main = {
                let (script, stage, life) = (self.clone(), stage.clone(), life.clone());
                let steps = steps.to_vec();
                move || script.live(&stage, &life, &steps)
            };
            let checked = life.process().spawn("main", main).join();
            if checked.is_none() || run.has_failed() {
                life.process().kill();
                break;
            }
            if checked == Some(true) {
                run.state_checked(std::mem::take(&mut crashed));
            }
            crashed |= life.end().is_some();
        }
        Ok(())
    }

    fn is_start(&self, operation: &Operation) -> bool {
        matches!(operation, Operation::Start)
    }

    fn restart(&self) -> Option<[Operation; 2]> {
        Some([Operation::Stop, Operation::Start])
    }
}
