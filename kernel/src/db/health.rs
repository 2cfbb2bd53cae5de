//! Whether the database may still be read and written, and what its background work has met.
//!
//! Invariant: a halt and a close are final, and the first cause of a halt is the one that is kept.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::signal::Signal;
use crate::env::{Env, Mutex};
use crate::error::{Error, IoAction, Result};

pub(crate) struct Health {
    env: Env,
    halted: OnceLock<Arc<Error>>,
    closed: AtomicBool,
    /// Raised on a halt and on a close, after which what their tasks wait for may never come.
    signals: Mutex<Vec<Arc<Signal>>>,
}

impl Health {
    pub(crate) fn new(env: &Env) -> Health {
        Health {
            env: env.clone(),
            halted: OnceLock::new(),
            closed: AtomicBool::new(false),
            signals: Mutex::new(env, "health", Vec::new()),
        }
    }

    /// A new signal that a halt or a close raises too.
    pub(crate) fn signal(&self, name: &'static str) -> Arc<Signal> {
        let signal = Signal::new(&self.env, name);
        self.signals.lock().push(signal.clone());
        signal
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn check_not_halted(&self) -> Result<()> {
        match self.halted.get() {
            Some(cause) => Err(Error::Halted {
                cause: cause.clone(),
            }),
            None => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.check_not_halted()
    }

    /// Takes note of a failure on the way to the disk, and passes it on.
    ///
    /// After a failed write or sync nobody knows what the disk holds, and a second try could
    /// succeed without the first one's bytes. After damage, trying again cannot help. Both halt
    /// the database. Any other failure has changed nothing, and may be tried again.
    pub(crate) fn failed(&self, error: Error) -> Error {
        let halts = match &error {
            Error::Io { action, .. } => {
                matches!(action, IoAction::Write | IoAction::Sync | IoAction::Rename)
            }
            Error::Corruption { .. } | Error::NewerFormat { .. } => true,
            _ => false,
        };
        if halts {
            self.halt(error.clone());
        }
        error
    }

    /// Takes note that background work has failed, with no caller to tell.
    pub(crate) fn failed_in_background(&self, work: &'static str, error: &Error) {
        self.env.mark("upkeep.failed");
        tracing::warn!(%error, work, "upkeep failed");
    }

    /// Refuses all writes from now on. Reads go on.
    pub(crate) fn halt(&self, cause: Error) {
        let cause = Arc::new(cause);
        if self.halted.set(cause.clone()).is_ok() {
            // Before the observer and the subscriber hear of it, since they may panic.
            self.raise_signals();
            self.env.mark("db.halted");
            tracing::error!(%cause, "the database is read-only until it is reopened");
        }
    }

    /// Refuses all calls from now on.
    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.raise_signals();
    }

    fn raise_signals(&self) {
        self.signals.lock().iter().for_each(|signal| signal.raise());
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;
    use std::path::Path;

    use super::*;

    fn failure(action: IoAction) -> Error {
        Error::io(action, Path::new("file"), None, ErrorKind::Other.into())
    }

    #[test]
    fn only_a_failure_that_leaves_the_disk_unknown_halts() {
        use IoAction::{Create, Open, Read, Remove, Rename, Sync, Write};
        for action in [Open, Create, Read, Remove, Write, Sync, Rename] {
            let health = Health::new(&Env::memory());
            health.failed(failure(action));
            let halts = matches!(action, Write | Sync | Rename);
            assert_eq!(health.check_writable().is_err(), halts, "{action}");
            health.check_open().unwrap();
        }
    }

    #[test]
    fn a_halt_keeps_its_first_cause_and_wakes_waiters_as_a_close_does() {
        let health = Health::new(&Env::memory());
        let signal = health.signal("test");
        health.failed(failure(IoAction::Sync));
        health.failed(failure(IoAction::Write));
        let refusal = health.check_writable().unwrap_err();
        let cause = refusal.root_cause();
        assert!(matches!(
            cause,
            Error::Io {
                action: IoAction::Sync,
                ..
            }
        ));
        assert_eq!(signal.count(), 1);
        health.close();
        assert!(matches!(health.check_writable(), Err(Error::Closed)));
        assert_eq!(signal.count(), 2);
    }
}
