//! What every part of one open database works with. None of it says what the database holds.

use std::sync::Arc;

use super::health::Health;
use super::metrics::Metrics;
use super::options::Options;
use crate::env::Env;
use crate::file_factory::FileFactory;
use crate::layout::Layout;

pub(crate) struct Context {
    /// The database's own files are made and removed through the factory's, which counts them.
    pub env: Env,
    pub options: Options,
    pub factory: FileFactory,
    pub metrics: Metrics,
    pub health: Health,
}

impl Context {
    /// `totals` are the counters that the checkpoint has saved.
    pub(crate) fn new(options: Options, factory: FileFactory, totals: &[u64]) -> Arc<Context> {
        let quota = factory.quota.as_ref();
        let env = quota
            .map_or(&factory.env, |quota| quota.unlimited_env())
            .clone();
        Arc::new(Context {
            metrics: Metrics::new(&env, options.timing, totals),
            health: Health::new(&env, options.on_health.clone()),
            env,
            options,
            factory,
        })
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.factory.layout
    }
}
