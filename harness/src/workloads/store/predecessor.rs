//! Makes an open wait for the lock, which another holds for no longer than the open will wait.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stormkeel::env::{Env, FileLock};
use stormkeel::{Db, Result};
use stormkeel_crashtest::internal::{Interposer, interpose};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::CallKind;

use super::Store;
use super::lives::Process;
use crate::workloads::lock;

struct Predecessor {
    env: Env,
    until: Duration,
    held: Mutex<Option<Box<dyn FileLock>>>,
}

/// Only a try at the lock can tell whether it is still held, so that is when it is let go of.
impl Interposer for Predecessor {
    fn see(&self, call: CallKind, _: &Path) {
        if call == CallKind::Lock && self.env.now() >= self.until {
            let _released = lock(&self.held).take();
        }
    }
}

impl<S: Store> Process<S> {
    /// Nothing excuses `Error::Locked` here.
    pub fn open_after_predecessor(&self, id: u32) -> Result<Db> {
        let (machine, path) = (self.run.machine(), self.directory().join("LOCK"));
        let wait = self.tuning.lock_wait();
        let can_be_held = !wait.is_zero() && machine.disk().inode(&path).is_ok();
        let Some(Ok(held)) = can_be_held.then(|| machine.env().fs().lock(&path)) else {
            return self.writer(self.watched(&self.life, false)).open();
        };
        let env = self.life.env().clone();
        let predecessor = Arc::new(Predecessor {
            until: env.now() + wait / (1 + id % 2),
            env,
            held: Mutex::new(Some(held)),
        });
        let env = interpose(self.watched(&self.life, false), predecessor.clone());
        let opened = self.writer(env).open();
        let still_held = lock(&predecessor.held).take();
        if still_held.is_some() && opened.is_ok() {
            let (expected, found) = ("an open to wait for the lock", "it opened the database");
            self.fail(Violation::new(Invariant::OneOwner, expected, found), id);
        }
        opened
    }
}
