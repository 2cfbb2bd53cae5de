//! One process of the code under test, from its start to its end or its crash.

use std::sync::{Arc, Mutex};

use stormkeel::env::{Env, Observer};
use stormkeel_sim::{Delivery, Effect, FaultKind, Process};

use super::rot::RotSite;
use super::{Note, Run};
use crate::fault::{Action, Loss, When};
use crate::lock;

/// A process, with the faults that its operations have set off. Clones share it.
#[derive(Clone, Debug)]
pub struct Life {
    env: Env,
    watch: Arc<Watch>,
}

/// How a life was cut short.
#[derive(Clone, Debug)]
pub struct Crash {
    /// Whether unsynced changes may be lost.
    pub power_cut: bool,
    /// The file call that it landed in, if any.
    pub inside: Option<Delivery>,
}

#[derive(Debug)]
struct Watch {
    run: Run,
    process: Process,
    due: Mutex<PendingFaults>,
}

#[derive(Debug, Default)]
struct PendingFaults {
    kill: bool,
    power_cut: Option<Loss>,
    after_marks: Vec<(String, stormkeel_sim::Fault)>,
    /// For how many more operations each limit holds.
    full_disk: Option<u32>,
    descriptor_limit: Option<u32>,
    /// The disk's own capacity, which it has again once it is no longer full.
    capacity_bytes: Option<u64>,
}

impl Observer for Watch {
    fn mark(&self, name: &'static str) {
        // A process that has crashed only runs on in the simulator.
        if self.process.has_crashed() {
            return;
        }
        self.run.mark(name);
        let process = self.process.id();
        self.run.note(|| Note::Marked {
            process,
            mark: name,
        });
        let mut due = lock(&self.due);
        for (_, fault) in due.after_marks.extract_if(.., |(mark, _)| mark == name) {
            self.process.arm(fault);
        }
    }
}

impl Life {
    pub(super) fn new(run: Run, process: Process) -> Life {
        let env = run.env_of(&process);
        let env = run.0.disguise.get().map_or(env.clone(), |wrap| wrap(env));
        let watch = Arc::new(Watch {
            run,
            process,
            due: Mutex::default(),
        });
        Life {
            env: env.with_observer(watch.clone()),
            watch,
        }
    }

    /// The machine, for the code under test.
    pub fn env(&self) -> &Env {
        &self.env
    }

    /// The simulated process, to spawn its tasks.
    pub fn process(&self) -> &Process {
        &self.watch.process
    }

    /// Whether it has crashed, so that its file calls fail.
    pub fn has_crashed(&self) -> bool {
        self.process().has_crashed()
    }

    /// Says that an operation begins, which sets off the faults that hang on it.
    pub fn begin(&self, operation: u32) {
        let run = &self.watch.run;
        {
            let mut outcome = lock(&run.0.outcome);
            outcome.operations += 1;
            outcome.last_operation = Some(operation);
        }
        let process = self.process().id();
        run.note(|| Note::Began { process, operation });
        self.age_limits(1);
        for fault in run.0.faults.iter().filter(|one| one.operation == operation) {
            self.set_off(&fault.action);
        }
    }

    /// Crashes now, if a crash is still waiting for its moment.
    pub fn crash_if_due(&self) {
        let due = lock(&self.watch.due);
        if due.power_cut.is_some() {
            self.watch.run.machine().disk().cut_power();
        } else if due.kill {
            self.process().kill();
        }
    }

    /// Waits for the process's tasks, delivers a crash that is still due, and restores the power.
    pub fn end(self) -> Option<Crash> {
        self.process().wait();
        self.crash_if_due();
        self.age_limits(u32::MAX);
        let disk = self.watch.run.machine().disk();
        let power_cut = lock(&self.watch.due).power_cut.take();
        if let Some(loss) = &power_cut {
            disk.restore_power(&self.watch.run.crash_image(loss));
        }
        let last = disk.deliveries(0).pop();
        self.has_crashed().then(|| Crash {
            power_cut: power_cut.is_some(),
            inside: last.filter(|delivery| {
                let crashes = matches!(
                    delivery.kind,
                    FaultKind::Kill | FaultKind::PowerCut | FaultKind::BusError
                );
                crashes && delivery.process == self.process().id()
            }),
        })
    }

    fn age_limits(&self, operations: u32) {
        let disk = self.watch.run.machine().disk();
        let mut due = lock(&self.watch.due);
        let runs_out = |left: &mut u32| {
            *left = left.saturating_sub(operations);
            *left == 0
        };
        if due.full_disk.take_if(runs_out).is_some() {
            disk.set_capacity_bytes(due.capacity_bytes);
        }
        if due.descriptor_limit.take_if(runs_out).is_some() {
            disk.set_descriptor_limit(None);
        }
    }

    fn set_off(&self, action: &Action) {
        let run = &self.watch.run;
        let disk = run.machine().disk();
        let mut due = lock(&self.watch.due);
        let (effect, at) = match action {
            Action::Kill { at } => {
                due.kill = true;
                (Effect::Kill, at)
            }
            Action::PowerCut { at, loses } => {
                due.power_cut.get_or_insert_with(|| loses.clone());
                (Effect::PowerCut, at)
            }
            &Action::FlippedBit {
                ref suffix,
                file,
                bit,
                from_start,
            } => {
                let spot = RotSite {
                    suffix,
                    file,
                    bit: bit.into(),
                    from_start,
                };
                return lock(&run.0.injuries).strike(disk, FaultKind::FlippedBit, spot);
            }
            &Action::Rot {
                how,
                ref suffix,
                file,
                byte,
                from_start,
            } => {
                let spot = RotSite {
                    suffix,
                    file,
                    bit: u64::from(byte) * 8,
                    from_start,
                };
                return lock(&run.0.injuries).strike(disk, how, spot);
            }
            // Only a crash action knows how to end a life.
            Action::Io {
                effect: Effect::Kill | Effect::PowerCut,
                ..
            } => return,
            Action::Io { effect, at } => (*effect, at),
            &Action::FullDisk { free_bytes, lasts } => {
                if due.full_disk.replace(lasts).is_none() {
                    due.capacity_bytes = disk.capacity_bytes();
                }
                let left = disk.used_bytes() + u64::from(free_bytes);
                let own = due.capacity_bytes.unwrap_or(u64::MAX);
                return disk.set_capacity_bytes(Some(left.min(own)));
            }
            &Action::DescriptorLimit { spare, lasts } => {
                due.descriptor_limit = Some(lasts);
                let open = self.process().mount().open_descriptors();
                return disk.set_descriptor_limit(Some(open + spare as usize));
            }
        };
        let fault = |call: &stormkeel_sim::Trigger| stormkeel_sim::Fault::new(effect, call.clone());
        match at {
            When::End => {}
            // The cache outlives the process, and so does what waits to evict from it.
            When::Call(call) if effect == Effect::Evict => disk.arm(fault(call)),
            When::Call(call) => self.process().arm(fault(call)),
            When::AfterMark { mark, call } => due.after_marks.push((mark.clone(), fault(call))),
        }
    }
}
