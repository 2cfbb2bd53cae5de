//! A host under `turmoil`.

use std::error::Error;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use stormkeel::env::Env;
use tokio::runtime::Handle;

use super::Host;

/// The finest step of tokio's timers.
const TICK: Duration = Duration::from_millis(1);

type Software = Pin<Box<dyn Future<Output = Result<(), Box<dyn Error>>>>>;

impl Host {
    /// Wraps `software` for `turmoil::Sim::host`. `Sim::crash` and `Sim::bounce` then cut the power.
    /// After a crash that was armed on the disk, `Sim::is_host_running` is false until a bounce.
    ///
    /// ```
    /// use stormkeel::Db;
    /// use stormkeel_sim::Host;
    ///
    /// let mut sim = turmoil::Builder::new().rng_seed(7).build();
    /// let host = Host::new(7, "server");
    /// sim.host("server", host.turmoil(|env| async move {
    ///     let db = Db::builder("/data").env(env).open()?;
    ///     db.put("key", "value")?;
    ///     std::future::pending().await
    /// }));
    /// sim.step()?;
    /// sim.crash("server");
    /// assert!(!host.disk().has_power());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn turmoil<F, Running>(&self, software: F) -> impl Fn() -> Software + use<F, Running>
    where
        F: Fn(Env) -> Running + 'static,
        Running: Future<Output = Result<(), Box<dyn Error>>> + 'static,
    {
        let (host, software) = (self.clone(), Rc::new(software));
        move || {
            let (host, software) = (host.clone(), software.clone());
            Box::pin(async move {
                // A crash drops spawned tasks before this one. By then the runtime cancels any
                // new task at once, and otherwise one cannot finish before its spawner yields.
                let runtime = Handle::current();
                let boot = host.boot(now(), move || runtime.spawn(async {}).is_finished());
                let outcome = boot.run(software(boot.env().clone()), tick).await;
                outcome.unwrap_or(Ok(()))
            })
        }
    }
}

fn now() -> Duration {
    turmoil::sim_elapsed().expect("the software runs on a turmoil host")
}

async fn tick() -> Duration {
    tokio::time::sleep(TICK).await;
    now()
}
