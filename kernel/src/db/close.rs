//! What the handles own together, and how it ends.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::RecoveryReport;
use super::core::Core;
use super::publish::Edit;
use super::upkeep::Chore;
use crate::env::{FileLock, Mutex, Task};
use crate::error::{Error, IoAction, Result};

/// Background tasks hold the core and never this, so the last handle's drop closes the database.
pub(super) struct Owner {
    pub core: Arc<Core>,
    pub report: RecoveryReport,
    /// The names that a [`Reservation`](super::Reservation) holds.
    pub reserved: Mutex<BTreeSet<String>>,
    /// Held for the length of a close, so that a second one returns no sooner than the first.
    running: Mutex<Option<Running>>,
}

/// What a writer has that a read-only handle has not.
struct Running {
    tasks: Vec<Task>,
    _locks: Vec<Box<dyn FileLock>>,
}

impl Owner {
    pub(super) fn read_only(core: Core, report: RecoveryReport) -> Owner {
        Owner {
            running: Mutex::new(&core.env, "close", None),
            reserved: Mutex::new(&core.env, "reserved", BTreeSet::new()),
            core: Arc::new(core),
            report,
        }
    }

    /// Starts the background tasks.
    pub(super) fn writable(
        core: Core,
        report: RecoveryReport,
        locks: Vec<Box<dyn FileLock>>,
    ) -> Result<Owner> {
        let mut owner = Owner::read_only(core, report);
        let running = Running {
            tasks: Vec::new(),
            _locks: locks,
        };
        let running = owner.running.get_mut().insert(running);
        type Body = fn(&Core);
        let bodies: [(&str, Body); 3] = [
            ("stormkeel-log", Core::run_log_task),
            ("stormkeel-flush", |core| core.run_chore(Chore::Flush)),
            ("stormkeel-compact", |core| core.run_chore(Chore::Compact)),
        ];
        for (name, body) in bodies {
            let core = owner.core.clone();
            let task = owner.core.env.spawn(name, move || body(&core));
            let dir = &owner.core.layout().dir;
            running
                .tasks
                .push(task.map_err(|error| Error::io(IoAction::Spawn, dir, None, error))?);
        }
        Ok(owner)
    }

    pub(super) fn close(&self) -> Result<()> {
        let core = &*self.core;
        let mut guard = self.running.lock();
        let Some(mut running) = guard.take() else {
            core.set_closed();
            return Ok(());
        };
        let _span = tracing::info_span!("close").entered();

        let synced = core.close_queue().and_then(|mut leader| {
            core.check_not_halted()?;
            leader.finish_log(core).map_err(|error| core.failed(error))
        });
        core.set_closed();
        core.end_turns();
        let panics: Vec<_> = running
            .tasks
            .drain(..)
            .filter_map(|task| task.join().err())
            .collect();
        let result = synced.and_then(|()| core.leave_tidy());
        drop(running);

        if let Some(panic) = panics.into_iter().next()
            && !std::thread::panicking()
        {
            std::panic::resume_unwind(panic);
        }
        result
    }
}

impl Core {
    /// Finishes a flush that was due, and puts the log's end into the checkpoint.
    fn leave_tidy(&self) -> Result<()> {
        self.check_not_halted()?;
        let state = self.state.lock();
        let (frozen, published) = (state.frozen.is_some(), state.published_offset);
        drop(state);
        if frozen {
            self.env.mark("close.flushed");
            self.flush_step()?;
        } else if published < self.durable() {
            self.publish(Edit::new(&self.env))?;
        }
        self.remove_unused_files().map(drop)
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::warn!(%error, "the database did not close cleanly");
        }
    }
}
