//! A host under `madsim`.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use madsim::runtime::Handle;
use madsim::task::NodeId;
use madsim::time::TimeHandle;
use stormkeel::env::Env;

use super::Host;

/// madsim's shortest sleep.
const TICK: Duration = Duration::from_millis(1);

type Software = Pin<Box<dyn Future<Output = ()>>>;

impl Host {
    /// Wraps `software` for `madsim::runtime::NodeBuilder::init`. `Handle::kill` and
    /// `Handle::restart` then cut the power. After a crash that was armed on the disk,
    /// `Handle::is_exit` is true until a restart.
    ///
    /// The `Env`, and what is opened on it, must stay on its node: use from another counts as a kill.
    pub fn madsim<F, Running>(
        &self,
        software: F,
    ) -> impl Fn() -> Software + Send + Sync + use<F, Running>
    where
        F: Fn(Env) -> Running + Send + Sync + 'static,
        Running: Future<Output = ()> + 'static,
    {
        let (host, software) = (self.clone(), Arc::new(software));
        move || {
            // A restart comes here at once, and drops the old tasks later.
            host.cut_power();
            let (host, software) = (host.clone(), software.clone());
            Box::pin(async move {
                let node = madsim::plugin::node();
                let boot = host.boot(now(), move || is_killed(node));
                boot.run(software(boot.env().clone()), tick).await;
            })
        }
    }
}

fn is_killed(node: NodeId) -> bool {
    // The tasks of a paused node are dropped by its killer, who holds the lock that `is_exit` takes.
    Handle::try_current().map_or(true, |handle| {
        madsim::plugin::node() != node || handle.is_exit(node)
    })
}

fn now() -> Duration {
    TimeHandle::current().elapsed()
}

async fn tick() -> Duration {
    madsim::time::sleep(TICK).await;
    now()
}
