//! Gets and scans over one version. They change nothing, and take no lock of the database.
//!
//! Invariant: a read as of a sequence number sees, for each key, the newest entry up to that
//! number, unless a range delete up to that number covers it.

mod lookup;
mod scan;
pub(crate) mod system;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use lookup::{cursor, find_in_range_deletes, get, newest};
pub(crate) use scan::{Pair, Scan};

use super::context::Context;
use super::keys::{self, Prefix};
use super::metrics::Timed;
use super::version::{Version, VersionSet};
use crate::bytes::Bytes;
use crate::checkpoint::Checkpoint;
use crate::error::{Error, Result};
use crate::ids::Seq;

/// Reads on behalf of a handle, which may be closed or read-only.
#[derive(Clone)]
pub(crate) struct Reader {
    context: Arc<Context>,
    versions: Arc<VersionSet>,
}

impl Reader {
    pub(crate) fn new(context: &Arc<Context>, versions: &Arc<VersionSet>) -> Reader {
        Reader {
            context: context.clone(),
            versions: versions.clone(),
        }
    }

    /// The value that a user's key has now.
    #[inline]
    pub(crate) fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Bytes>> {
        self.get_in(&self.versions.current(), None, prefix, key)
    }

    /// The value that it has in `version`, as of `at` or as of now.
    #[inline]
    pub(crate) fn get_in(
        &self,
        version: &Version,
        at: Option<Seq>,
        prefix: Prefix,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        keys::check_key(key)?;
        self.context.health.check_open()?;
        self.context.env.preempt("get");
        let at = at.unwrap_or_else(|| version.visible());
        let metrics = &self.context.metrics;
        let started = (prefix != Prefix::SYSTEM).then(|| metrics.get_ns.start(metrics));
        let value = prefix.with_key(key, |key| get(version, key, at));
        metrics.get_ns.finish(metrics, started.flatten());
        value.map_err(|error| self.explain(error))
    }

    /// Runs `read` on the current version.
    pub(crate) fn with_current<T>(
        &self,
        read: impl FnOnce(Arc<Version>) -> Result<T>,
    ) -> Result<T> {
        self.context.health.check_open()?;
        read(self.versions.current()).map_err(|error| self.explain(error))
    }

    /// What to tell the caller of `error`. A missing file is no damage once the handle is closed,
    /// or if it is read-only and the writer has moved on.
    #[cold]
    pub(crate) fn explain(&self, error: Error) -> Error {
        let (context, layout) = (&self.context, self.context.layout());
        if let Err(closed) = context.health.check_open() {
            return closed;
        }
        match &error {
            Error::Corruption { path, .. } if context.options.read_only => {
                match Checkpoint::read(&context.env, &layout.dir) {
                    Ok(now) if now.files(layout).contains(path) => error,
                    Ok(_) => {
                        context.env.mark("follower.stale");
                        Error::Stale { path: path.clone() }
                    }
                    Err(other) => other,
                }
            }
            _ => error,
        }
    }
}
