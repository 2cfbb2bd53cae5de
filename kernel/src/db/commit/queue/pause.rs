//! Holds the queue still, so that a transaction which keeps losing can read and then commit first.
//!
//! A pause is no lock. The log task ends it at its deadline whatever its holder does, and the
//! holder's own calls never wait for it. Invariant: all that waits during one pause is committed
//! before the next begins.

use std::sync::Arc;
use std::time::Duration;

use super::{CommitQueue, State, Waiter};
use crate::db::commit::leader::Member;
use crate::db::commit::ticket::Mailbox;
use crate::db::commit::{Request, Ticket};
use crate::env::{MutexGuard, TaskIdentity};

/// The pause that is in force.
pub(super) struct Paused {
    number: u64,
    holder: TaskIdentity,
    pub until: Duration,
}

/// Keeps other tasks' commits waiting until it is used or dropped, or its time is up.
pub(crate) struct Pause {
    queue: Arc<CommitQueue>,
    number: u64,
}

impl CommitQueue {
    /// Waits for those who asked earlier, and starts a pause of at most `longest`. Every commit
    /// that has begun is visible by then. None if the caller holds one already, or after a close.
    pub(crate) fn pause(self: &Arc<Self>, longest: Duration) -> Option<Pause> {
        if self.is_paused_by_caller(&self.state.lock()) {
            return None;
        }
        let env = &self.context.env;
        let _turn = self.turns.wait();
        let number = self.with_leader(|_| {
            let mut state = self.state.lock();
            state.pauses += 1;
            state.paused = Some(Paused {
                number: state.pauses,
                holder: TaskIdentity::current(&**env.tasks()),
                until: env.now() + longest,
            });
            Ok(state.pauses)
        });
        let (queue, number) = (self.clone(), number.ok()?);
        Some(Pause { queue, number })
    }

    #[inline]
    pub(super) fn is_paused_by_caller(&self, state: &State) -> bool {
        let tasks = &**self.context.env.tasks();
        (state.paused.as_ref()).is_some_and(|paused| paused.holder.is_current(tasks))
    }

    pub(super) fn end_pause(&self, mut state: MutexGuard<'_, State>) {
        state.paused = None;
        if state.leader.is_some() {
            self.offer_leader(state);
        }
    }
}

impl Pause {
    /// Submits `request` ahead of all that the pause has kept waiting, if it is still in force.
    pub(crate) fn submit(self, request: Request) -> Ticket {
        let queue = &*self.queue;
        let Some(mut state) = self.in_force() else {
            return queue.submit(request);
        };
        if !state.members.is_empty() {
            queue.context.env.mark("transaction.went_first");
        }
        let mailbox = Mailbox::new(&queue.context.env);
        state.join(
            Member::new(request),
            Waiter::of_ticket(&queue.context, &mailbox),
        );
        state.members.rotate_right(1);
        state.waiters.rotate_right(1);
        queue.end_pause(state);
        Ticket::new(&queue.context.env, mailbox, &queue.wakers)
    }

    fn in_force(&self) -> Option<MutexGuard<'_, State>> {
        let state = self.queue.state.lock();
        (state.paused.as_ref()?.number == self.number).then_some(state)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        if let Some(state) = self.in_force() {
            self.queue.end_pause(state);
        }
    }
}
