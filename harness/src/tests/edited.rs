//! Stands in for later versions of a workload's code, which make other file calls.

use std::io;
use std::path::Path;
use std::sync::Arc;

use stormkeel::env::{Env, Fs};
use stormkeel_crashtest::internal::{Interposer, Plan, RenamedMark, Run, Workload, interpose};
use stormkeel_crashtest::{FaultSet, Violation};
use stormkeel_sim::CallKind;

/// `inner`, with an edit between it and the machine.
#[derive(Clone, Debug)]
pub struct Edited<W> {
    pub inner: W,
    pub edit: fn(Env) -> Env,
    pub renamed: &'static [RenamedMark],
}

fn convert<A: Workload, B>(plan: Plan<A>) -> Plan<B>
where
    B: Workload<Settings = A::Settings, Operation = A::Operation>,
{
    let mut other = Plan::new(plan.machine, plan.settings);
    (other.operations, other.faults) = (plan.operations, plan.faults);
    (other.schedule, other.sabotage) = (plan.schedule, plan.sabotage);
    other.path_sabotage = plan.path_sabotage;
    other
}

impl<W: Workload> Workload for Edited<W> {
    type Settings = W::Settings;
    type Operation = W::Operation;

    fn name(&self) -> &str {
        self.inner.name()
    }

    fn marks(&self) -> Vec<&'static str> {
        self.inner.marks()
    }

    fn renamed_marks(&self) -> &[RenamedMark] {
        match self.renamed {
            [] => self.inner.renamed_marks(),
            own => own,
        }
    }

    fn draw(&self, seed: u64, faults: &FaultSet) -> Plan<Self> {
        convert(self.inner.draw(seed, faults))
    }

    fn execute(&self, plan: &Arc<Plan<Self>>, run: &Run) -> Result<(), Violation> {
        run.disguise(self.edit);
        let plan = Arc::new(convert(Plan::clone(plan)));
        self.inner.execute(&plan, run)
    }

    fn shortcuts(&self) -> Vec<Self::Operation> {
        self.inner.shortcuts()
    }

    fn is_start(&self, operation: &Self::Operation) -> bool {
        self.inner.is_start(operation)
    }
}

/// Looks before each open, rename and write, whatever comes of it, and syncs each directory twice.
pub fn more_calls(env: Env) -> Env {
    let fs = env.fs().clone();
    interpose(env, Arc::new(MoreCalls(fs)))
}

struct MoreCalls(Arc<dyn Fs>);

impl Interposer for MoreCalls {
    fn see(&self, call: CallKind, path: &Path) {
        use CallKind::*;
        if matches!(call, Open | Create | Rename | Write) {
            self.0.metadata(path).ok();
        }
    }

    fn sync(&self, call: CallKind, _: &Path, sync: &dyn Fn() -> io::Result<()>) -> io::Result<()> {
        if call == CallKind::SyncDir {
            sync()?;
        }
        sync()
    }
}
