//! Tickets whose wakers panic, block or commit. Their commits are judged like any others, and a
//! waker that is never called leaves the run stuck.

use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Wake, Waker};

use stormkeel::env::Env;
use stormkeel::{Result, Ticket};

use super::commits::Prepared;
use super::operation::Wait;
use super::session::Work;

/// A value that one task leaves for another.
pub(super) struct Handover<T> {
    env: Env,
    value: OnceLock<T>,
    waiter: OnceLock<Waker>,
}

impl<T: Clone> Handover<T> {
    pub fn new(env: &Env) -> Arc<Handover<T>> {
        Arc::new(Handover {
            env: env.clone(),
            value: OnceLock::new(),
            waiter: OnceLock::new(),
        })
    }

    pub fn give(&self, value: T) {
        self.value.get_or_init(|| value);
        self.waiter.get().into_iter().for_each(Waker::wake_by_ref);
    }

    pub fn wait(&self, place: &'static str) -> T {
        self.waiter.get_or_init(|| self.env.tasks().unparker());
        loop {
            match self.value.get() {
                Some(value) => return value.clone(),
                None => self.env.tasks().park(place, None),
            }
        }
    }
}

struct Action(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Wake for Action {
    fn wake(self: Arc<Self>) {
        let action = self.0.lock().expect("it is never held in a panic").take();
        action.into_iter().for_each(|action| action());
    }
}

/// Has `action` run when `ticket` is done. If it is done already, the waker comes back unused.
fn on_wake(ticket: &mut Ticket, action: impl FnOnce() + Send + 'static) -> Result<(), Waker> {
    let waker = Waker::from(Arc::new(Action(Mutex::new(Some(Box::new(action))))));
    let poll = Pin::new(ticket).poll(&mut Context::from_waker(&waker));
    poll.is_pending().then_some(()).ok_or(waker)
}

impl Work<'_> {
    pub fn with_panicking_waker(&self, all: Vec<Prepared>) -> Result<()> {
        let mut tickets = Vec::from_iter(all.into_iter().map(|one| self.submit(one)));
        let called = Handover::new(self.client.db().env());
        let inside = called.clone();
        let panic = move || {
            inside.give(());
            std::panic::resume_unwind(Box::new("a hostile waker"));
        };
        if (tickets.first_mut()).is_some_and(|(_, first)| on_wake(first, panic).is_ok()) {
            called.wait("a waker that panics");
            self.client.mark("ticket.waker_panicked");
        }
        self.hear(tickets, Wait::Poll)
    }

    pub fn with_blocking_waker(&self, all: Vec<Prepared>) -> Result<()> {
        let mut submitted = all.into_iter().map(|one| self.submit(one));
        let mut tickets = Vec::from_iter(submitted.next());
        let [called, freed] = [(); 2].map(|()| Handover::new(self.client.db().env()));
        let inside = (called.clone(), freed.clone());
        let block = move || {
            inside.0.give(());
            inside.1.wait("the later tickets");
        };
        if (tickets.first_mut()).is_some_and(|(_, first)| on_wake(first, block).is_ok()) {
            called.wait("a waker that blocks");
            self.client.mark("ticket.waker_blocked");
        }
        tickets.extend(submitted);
        let ending = self.hear(tickets, Wait::Poll);
        freed.give(());
        ending
    }

    pub fn with_committing_waker(&self, mut all: Vec<Prepared>) -> Result<()> {
        let Some(last) = all.pop() else {
            return Ok(());
        };
        let mut tickets = Vec::from_iter(all.into_iter().map(|one| self.submit(one)));
        let Some((_, first)) = tickets.first_mut() else {
            return self.commit(last);
        };
        let (begun, batch) = self.begin_batch(last);
        let outcome = Handover::new(self.client.db().env());
        let inside = outcome.clone();
        match on_wake(first, move || inside.give(batch.commit())) {
            Ok(()) => self.client.mark("ticket.waker_committed"),
            Err(unused) => unused.wake(),
        }
        let outcome = outcome.wait("a waker that commits");
        let heard = self.hear(tickets, Wait::InOrder);
        heard.and(self.conclude(begun, outcome.map(Some)))
    }
}
