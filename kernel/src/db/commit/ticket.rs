//! The outcome of a commit that someone else is making.
//!
//! Invariant: a user's waker is never cloned, woken or dropped under a lock or by the leader.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::Receipt;
use crate::db::callbacks::{Callback, Callbacks};
use crate::env::{Env, Mutex};
use crate::error::Result;

/// Where the leader leaves an outcome.
pub(super) struct Mailbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    outcome: Option<Result<Receipt>>,
    listener: Option<Listener>,
}

enum Listener {
    /// The `Env`'s own waker of a task that is parked.
    Task(Waker),
    /// A user's waker, which can do anything.
    Future(Waker),
}

impl Mailbox {
    pub(super) fn new(env: &Env) -> Arc<Mailbox> {
        Arc::new(Mailbox(Mutex::new(env, "ticket", Contents::default())))
    }

    /// Wakes a task that waits. The waking of a future is returned, for the caller to post.
    #[must_use]
    pub(super) fn deliver(&self, outcome: Result<Receipt>) -> Option<Callback> {
        let mut contents = self.0.lock();
        contents.outcome = Some(outcome);
        let listener = contents.listener.take();
        drop(contents);
        match listener? {
            Listener::Task(unparker) => {
                unparker.wake();
                None
            }
            Listener::Future(waker) => Some(Box::new(move || waker.wake_by_ref())),
        }
    }

    /// The outcome, if it is there. If not, the task of `unparker` is woken when it comes.
    pub(super) fn check(&self, unparker: &Waker) -> Option<Result<Receipt>> {
        self.listen(Listener::Task(unparker.clone()))
    }

    fn listen(&self, listener: Listener) -> Option<Result<Receipt>> {
        let mut unused = Some(listener);
        let mut contents = self.0.lock();
        if contents.outcome.is_none() {
            std::mem::swap(&mut contents.listener, &mut unused);
        }
        let outcome = contents.outcome.clone();
        drop(contents);
        match unused {
            Some(Listener::Future(waker)) if outcome.is_none() => {
                // Its drop may park, and so use up the wake that announces the outcome.
                drop(waker);
                self.outcome()
            }
            _ => outcome,
        }
    }

    fn outcome(&self) -> Option<Result<Receipt>> {
        self.0.lock().outcome.clone()
    }
}

/// A commit under way, from [`Batch::submit`](crate::Batch::submit). Wait for it, or await it on
/// any runtime. The commit goes on if the ticket is dropped, but then nobody hears of a failure.
///
/// Wakers are called on tasks that do nothing else, and that [`Db::close`](crate::Db::close) does
/// not wait for. So a waker may panic, block, commit or drop the last handle, and harms no commit.
///
/// ```
/// # let db = stormkeel::Db::in_memory()?;
/// let events = db.keyspace("events")?;
/// let submit = |key: &str| {
///     let mut batch = db.batch();
///     batch.put(&events, key, "happened");
///     batch.submit()
/// };
/// let (first, second) = (submit("e:1"), submit("e:2")); // these can share a sync
/// assert!(first.wait()?.seq() < second.wait()?.seq());
/// # Ok::<(), stormkeel::Error>(())
/// ```
#[must_use = "only the ticket tells whether the commit succeeded"]
pub struct Ticket {
    env: Env,
    mailbox: Arc<Mailbox>,
    /// None if the outcome was there from the start.
    wakers: Option<Arc<Callbacks>>,
}

impl Ticket {
    pub(super) fn new(env: &Env, mailbox: Arc<Mailbox>, wakers: &Arc<Callbacks>) -> Ticket {
        Ticket {
            env: env.clone(),
            mailbox,
            wakers: Some(wakers.clone()),
        }
    }

    /// Of a commit that has its outcome without joining the queue.
    pub(crate) fn done(env: &Env, outcome: Result<Receipt>) -> Ticket {
        let mut mailbox = Mailbox(Mutex::new(env, "ticket", Contents::default()));
        mailbox.0.get_mut().outcome = Some(outcome);
        Ticket {
            env: env.clone(),
            mailbox: Arc::new(mailbox),
            wakers: None,
        }
    }

    /// Blocks until the commit is done, and returns what [`Batch::commit`](crate::Batch::commit)
    /// would have.
    pub fn wait(self) -> Result<Receipt> {
        let waker = self.env.tasks().unparker();
        loop {
            if let Some(outcome) = self.mailbox.check(&waker) {
                return outcome;
            }
            self.env.tasks().park("ticket", None);
        }
    }

    /// Whether [`wait`](Ticket::wait) would return at once.
    pub fn is_done(&self) -> bool {
        self.mailbox.0.lock().outcome.is_some()
    }
}

impl Future for Ticket {
    type Output = Result<Receipt>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(outcome) = self.mailbox.outcome() {
            return Poll::Ready(outcome);
        }
        if let Some(Err(_)) = self.wakers.as_ref().map(Callbacks::start) {
            // With no task to call the waker later, the runtime has to keep asking.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let listener = Listener::Future(context.waker().clone());
        (self.mailbox.listen(listener)).map_or(Poll::Pending, Poll::Ready)
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}
