//! Whether the database may still be read and written, and what its background work has met.
//!
//! Invariant: a close is final. A halt lasts until it is lifted, and keeps its first cause unless
//! that was lack of room, which alone is mended without being asked.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use super::callbacks::{Callback, Callbacks};
use super::signal::Signal;
use crate::env::{Env, Mutex};
use crate::error::{Error, IoAction, Result};

/// A listener that is this many changes behind misses the oldest of them.
const MOST_UNTOLD_CHANGES: usize = 256;

/// What can fail with no caller to tell. If several do, the first here is the one that is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    /// Finding room for commits.
    Room,
    Flush,
    Compaction,
    /// What the log has to do by the clock.
    Log,
    Removal,
    Reserve,
}

/// The user's function that hears of each change.
#[derive(Clone)]
pub(crate) struct Listener(pub Arc<dyn Fn(Result<()>) + Send + Sync>);

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Listener")
    }
}

/// How often things have gone wrong since this open.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct ErrorCounts {
    /// Failures that halted the database.
    pub halts: u64,
    /// Halts that were ended, by [`Db::resume`](crate::Db::resume) or because there was room again.
    pub resumes: u64,
    /// Tries of a flush, a compaction, a removal or other upkeep that failed.
    pub upkeep_failures: u64,
    /// Commits that were refused for lack of room.
    pub refused_commits: u64,
}

pub(crate) struct Health {
    env: Env,
    is_halted: AtomicBool,
    closed: AtomicBool,
    /// A bit for each kind of work that is failing, so that a success takes no lock.
    failing: AtomicU8,
    state: Mutex<State>,
    /// Raised on a halt, its end and a close, which change what their tasks can wait for.
    signals: Mutex<Vec<Arc<Signal>>>,
    audience: Option<Audience>,
}

#[derive(Default)]
struct State {
    halted: Option<Arc<Error>>,
    /// By kind of work, why its last try failed.
    failures: [Option<Error>; Work::Reserve as usize + 1],
    counts: ErrorCounts,
}

struct Audience {
    listener: Listener,
    callbacks: Arc<Callbacks>,
    untold: Arc<Mutex<VecDeque<Result<()>>>>,
}

impl State {
    fn check(&self) -> Result<()> {
        if let Some(cause) = self.halted.clone() {
            return Err(Error::Halted { cause });
        }
        let failure = self.failures.iter().flatten().next();
        failure.cloned().map_or(Ok(()), Err)
    }

    /// Which kind of failing work is reported. One that fails again is no change.
    fn reported_work(&self) -> Option<usize> {
        let first = self.failures.iter().position(Option::is_some);
        first.filter(|_| self.halted.is_none())
    }
}

impl Health {
    pub(crate) fn new(env: &Env, listener: Option<Listener>) -> Health {
        Health {
            env: env.clone(),
            is_halted: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            failing: AtomicU8::new(0),
            state: Mutex::new(env, "health", State::default()),
            signals: Mutex::new(env, "signals", Vec::new()),
            audience: listener.map(|listener| Audience {
                listener,
                callbacks: Callbacks::new(env, "stormkeel-health", 1),
                untold: Arc::new(Mutex::new(env, "untold changes", VecDeque::new())),
            }),
        }
    }

    /// A new signal that a halt, its end and a close raise too.
    pub(crate) fn signal(&self, name: &'static str) -> Arc<Signal> {
        let signal = Signal::new(&self.env, name);
        self.signals.lock().push(signal.clone());
        signal
    }

    /// Fails with the cause while the database is halted, or while any upkeep fails.
    pub(crate) fn check(&self) -> Result<()> {
        self.check_open()?;
        self.state.lock().check()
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
        if !self.is_halted.load(SeqCst) {
            return Ok(());
        }
        let cause = self.state.lock().halted.clone();
        cause.map_or(Ok(()), |cause| Err(Error::Halted { cause }))
    }

    /// Whether a commit is worth trying. A halt for lack of room may end on its way.
    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        match self.check_not_halted() {
            Err(halted) if halted.is_full() => Ok(()),
            other => other,
        }
    }

    pub(crate) fn is_failing(&self, work: Work) -> bool {
        self.failing.load(SeqCst) & (1 << work as u8) != 0
    }

    pub(crate) fn counts(&self) -> ErrorCounts {
        self.state.lock().counts.clone()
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

    /// Like [`failed`](Self::failed), for work that writes only to files which nothing names yet.
    /// If it found no room, it has removed them and can start over.
    pub(crate) fn job_failed(&self, error: Error) -> Error {
        match error.is_write_without_room() {
            true => error,
            false => self.failed(error),
        }
    }

    /// Takes note of how the latest try of some work went.
    pub(crate) fn note(&self, work: Work, failure: Option<&Error>) {
        // These say that the work was called off, and nothing of whether it can be done.
        let is_called_off = matches!(failure, Some(Error::Closed | Error::Halted { .. }));
        if is_called_off || (failure.is_none() && !self.is_failing(work)) {
            return;
        }
        let mut state = self.state.lock();
        let before = state.reported_work();
        state.failures[work as usize] = failure.cloned();
        match failure {
            Some(_) => self.failing.fetch_or(1 << work as u8, SeqCst),
            None => self.failing.fetch_and(!(1 << work as u8), SeqCst),
        };
        if state.reported_work() != before {
            self.tell(&state);
        }
        if let Some(error) = failure.filter(|_| work != Work::Room) {
            state.counts.upkeep_failures += 1;
            drop(state);
            self.env.mark("upkeep.failed");
            tracing::warn!(%error, ?work, "upkeep failed");
        }
    }

    pub(crate) fn count_refusal(&self) {
        self.state.lock().counts.refused_commits += 1;
    }

    /// Refuses all writes until the halt is lifted. Reads go on.
    pub(crate) fn halt(&self, cause: Error) {
        let mut state = self.state.lock();
        let is_graver = |first: &Arc<Error>| first.is_full() && !cause.is_full();
        if !state.halted.as_ref().is_none_or(is_graver) {
            return;
        }
        let cause = Arc::new(cause);
        state.counts.halts += u64::from(state.halted.replace(cause.clone()).is_none());
        self.is_halted.store(true, SeqCst);
        self.tell(&state);
        // Before the observer and the subscriber hear of it, since they may panic. And under the
        // lock, so that the observer hears of halts and resumes in their order.
        self.raise_signals();
        drop(state);
        self.env.mark("db.halted");
        tracing::error!(%cause, "the database takes no writes until it is resumed");
    }

    /// Ends the halt. The work that had failed is taken to be sound until it fails again.
    pub(crate) fn lift_halt(&self) {
        let mut state = self.state.lock();
        (state.halted, state.failures) = Default::default();
        state.counts.resumes += 1;
        self.failing.store(0, SeqCst);
        self.is_halted.store(false, SeqCst);
        self.tell(&state);
        self.raise_signals();
        drop(state);
        self.env.mark("db.resumed");
        tracing::info!("the database takes writes again");
    }

    /// Refuses all calls from now on.
    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.raise_signals();
        if let Some(audience) = &self.audience {
            audience.callbacks.close();
        }
    }

    /// Takes the state, so that changes are told in their order.
    fn tell(&self, state: &State) {
        let Some(audience) = &self.audience else {
            return;
        };
        let mut untold = audience.untold.lock();
        untold.push_back(state.check());
        if untold.len() > MOST_UNTOLD_CHANGES {
            untold.pop_front();
            return;
        }
        drop(untold);
        let (Listener(listener), untold) = (audience.listener.clone(), audience.untold.clone());
        let call: Callback = Box::new(move || {
            let change = untold.lock().pop_front();
            listener(change.expect("each call has its change"));
        });
        audience.callbacks.post([call]);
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
            let health = Health::new(&Env::memory(), None);
            health.failed(failure(action));
            let halts = matches!(action, Write | Sync | Rename);
            assert_eq!(health.check_writable().is_err(), halts, "{action}");
            health.check_open().unwrap();
        }
    }

    #[test]
    fn a_halt_keeps_its_first_cause_and_wakes_waiters_as_a_close_does() {
        let health = Health::new(&Env::memory(), None);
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

    #[test]
    fn a_listener_hears_each_change_in_order_and_no_repeat() {
        let env = Env::memory();
        let heard = Arc::new(Mutex::new(&env, "heard", Vec::new()));
        let told = Signal::new(&env, "told");
        let (words, raiser) = (heard.clone(), told.clone());
        let listener = move |health: Result<()>| {
            let word = match health {
                Ok(()) => "well".to_owned(),
                Err(Error::Halted { .. }) => "halted".to_owned(),
                Err(Error::Io { action, .. }) => action.to_string(),
                Err(other) => other.to_string(),
            };
            words.lock().push(word);
            raiser.raise();
        };
        let health = Health::new(&Env::memory(), Some(Listener(Arc::new(listener))));
        health.note(Work::Flush, None);
        health.note(Work::Removal, Some(&failure(IoAction::Remove)));
        health.note(Work::Removal, Some(&failure(IoAction::Remove)));
        health.note(Work::Flush, Some(&failure(IoAction::Create)));
        health.note(Work::Flush, None);
        health.failed(failure(IoAction::Sync));
        health.note(Work::Removal, None);
        health.lift_halt();
        let counts = health.counts();
        assert_eq!(
            (counts.upkeep_failures, counts.halts, counts.resumes),
            (3, 1, 1)
        );
        health.close();
        (0..5).for_each(|seen| told.wait(seen, None));
        assert_eq!(
            *heard.lock(),
            ["remove", "create", "remove", "halted", "well"]
        );
    }

    #[test]
    fn a_graver_cause_takes_the_place_of_a_full_disk() {
        let health = Health::new(&Env::memory(), None);
        let full = ErrorKind::StorageFull.into();
        let full = Error::io(IoAction::Write, Path::new("file"), None, full);
        health.job_failed(full.clone());
        health.check().unwrap();

        health.failed(full.clone());
        assert!(health.check().is_err() && health.check_writable().is_ok());
        health.failed(failure(IoAction::Sync));
        health.failed(full);
        assert!(!health.check_writable().unwrap_err().is_full());
    }
}
