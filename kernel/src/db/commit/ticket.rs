//! The outcome of a commit that someone else is making.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::Receipt;
use crate::env::{Env, Mutex};
use crate::error::{Error, Result};

/// Where the leader leaves an outcome.
pub(super) struct Mailbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    outcome: Option<Result<Receipt>>,
    waker: Option<Waker>,
}

impl Mailbox {
    pub(super) fn new(env: &Env) -> Arc<Mailbox> {
        Arc::new(Mailbox(Mutex::new(env, "ticket", Contents::default())))
    }

    pub(super) fn deliver(&self, outcome: Result<Receipt>) {
        let mut contents = self.0.lock();
        contents.outcome = Some(outcome);
        let waker = contents.waker.take();
        drop(contents);
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// The outcome, if it is there. If not, `waker` is woken when it comes.
    pub(super) fn check(&self, waker: &Waker) -> Option<Result<Receipt>> {
        let mut contents = self.0.lock();
        if contents.outcome.is_none() {
            contents.waker = Some(waker.clone());
        }
        contents.outcome.clone()
    }
}

/// A commit under way, from [`Batch::submit`](crate::Batch::submit). Wait for it, or await it on
/// any runtime. The commit goes on if the ticket is dropped, but then nobody hears of a failure.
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
}

impl Ticket {
    pub(super) fn new(env: &Env, mailbox: Arc<Mailbox>) -> Ticket {
        let env = env.clone();
        Ticket { env, mailbox }
    }

    /// Of a commit that was refused before it could join the queue.
    pub(crate) fn refused(env: &Env, error: Error) -> Ticket {
        let mailbox = Mailbox::new(env);
        mailbox.deliver(Err(error));
        Ticket::new(env, mailbox)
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
        self.mailbox
            .check(context.waker())
            .map_or(Poll::Pending, Poll::Ready)
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}
