//! Carries out a plan on a new machine: plainly, under a watchdog, or with the event log on.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use stormkeel_sim::{Machine, Switch};

use crate::run::{Logged, Outcome, Run};
use crate::workload::{Plan, Workload};

/// The wall-clock time after which a run is taken to spin without ever yielding.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

fn execute_on<W: Workload>(machine: &Machine, workload: &W, plan: Plan<W>) -> Outcome {
    let run = Run::new(machine.clone(), plan.mistakes(), plan.faults.clone());
    let (workload, driver) = (workload.clone(), run.clone());
    let ending = machine.run(move |_| {
        if let Err(violation) = workload.execute(&Arc::new(plan), &driver) {
            driver.fail(violation);
        }
    });
    run.conclude(ending.into_result().err())
}

/// Runs a plan on the calling thread, which a task that never yields keeps for ever.
pub fn execute<W: Workload>(workload: &W, plan: Plan<W>) -> Outcome {
    execute_on(&plan.machine.build(&plan.schedule), workload, plan)
}

/// Runs a plan on a thread of its own, and gives up on it if it spins.
pub(crate) fn execute_watched<W: Workload>(workload: &W, plan: &Plan<W>) -> Outcome {
    let outcome = watched(workload, plan, execute);
    outcome.unwrap_or_else(|| Outcome::spinning(PATIENCE))
}

/// Like [`observe`], for a plan that may spin.
pub(crate) fn observe_watched<W: Workload>(workload: &W, plan: &Plan<W>) -> (Outcome, Vec<Logged>) {
    let observed = watched(workload, plan, |workload, plan| observe(workload, &plan));
    observed.unwrap_or_else(|| (Outcome::spinning(PATIENCE), Vec::new()))
}

fn watched<W: Workload, T: Send + 'static>(
    workload: &W,
    plan: &Plan<W>,
    run: fn(&W, Plan<W>) -> T,
) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    let (own_workload, own_plan) = (workload.clone(), plan.clone());
    let body = move || sender.send(run(&own_workload, own_plan)).ok();
    match thread::Builder::new().spawn(body) {
        Ok(_) => receiver.recv_timeout(PATIENCE).ok(),
        Err(_) => Some(run(workload, plan.clone())),
    }
}

/// The task switches that a plan makes. It must be known to end.
pub(crate) fn switches<W: Workload>(workload: &W, plan: &Plan<W>) -> Vec<Switch> {
    let machine = plan.machine.build(&plan.schedule);
    machine.record_switches();
    execute_on(&machine, workload, plan.clone());
    machine.switches()
}

/// Runs a plan with the event log on. It must be known to end.
pub(crate) fn observe<W: Workload>(workload: &W, plan: &Plan<W>) -> (Outcome, Vec<Logged>) {
    let machine = plan.machine.build(&plan.schedule);
    machine.disk().record_events();
    let mut outcome = execute_on(&machine, workload, plan.clone());
    let log = outcome.take_log(&machine);
    (outcome, log)
}

impl<W: Workload> Plan<W> {
    /// Runs the plan, and tells of every file call and fault, a line each. It must not spin.
    pub fn events(&self, workload: &W) -> Vec<String> {
        let (_, log) = observe(workload, self);
        Vec::from_iter(log.iter().map(|logged| logged.event.to_string()))
    }
}
