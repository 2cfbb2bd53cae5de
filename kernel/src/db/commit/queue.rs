//! Group commit: who gets to lead, and how the others hear the outcome.
//!
//! There is one [`Leader`], and whoever takes it out of the queue commits all that is waiting.
//! Invariant: while the leader is in the queue and a commit waits, some task is awake to take it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use super::leader::{Leader, Member};
use super::ticket::Mailbox;
use super::{Durability, Receipt, Request, Ticket};
use crate::db::callbacks::Callbacks;
use crate::db::context::Context;
use crate::db::panics::{self, Caught};
use crate::env::{Condvar, Mutex, MutexGuard};
use crate::error::{Error, Result};
use crate::ids::Seq;

/// How many wakers may be blocked at once before the others have to wait for one of them.
const MOST_WAKER_TASKS: usize = 64;

pub(crate) struct CommitQueue {
    context: Arc<Context>,
    state: Mutex<State>,
    /// A hint that the leader is out, to be read without the lock.
    is_led: AtomicBool,
    /// Notified when the leader is back and some task wants it for more than a commit.
    leader_is_back: Condvar,
    /// Wakes the log task.
    alarm: Condvar,
    /// Wakes the tickets that are awaited as futures.
    wakers: Arc<Callbacks>,
}

#[derive(Default)]
struct State {
    leader: Option<Box<Leader>>,
    /// The waiting commits, and at the same index, who waits for each.
    members: Vec<Member>,
    waiters: Vec<Waiter>,
    waiting_bytes: u64,
    /// The tasks in `wait_for_leader`. They go before new commits, and take the waiting ones along.
    wanted: usize,
    /// When the leader next has something to do by the clock.
    due: Option<Duration>,
    /// When the log task will wake up by itself.
    alarm_at: Option<Duration>,
    /// Whether it has been asked to let the leader look around, though nothing is due.
    is_woken: bool,
    closed: bool,
}

struct Waiter {
    mailbox: Arc<Mailbox>,
    /// Wakes a task that is blocked on this commit, and so can lead.
    task: Option<Waker>,
}

impl State {
    fn join(&mut self, member: Member, mailbox: &Arc<Mailbox>, task: Option<Waker>) {
        self.waiting_bytes += (size_of::<Member>() + member.request.size_bytes()) as u64;
        self.members.push(member);
        self.waiters.push(Waiter {
            mailbox: mailbox.clone(),
            task,
        });
    }

    fn is_free_for_commits(&self) -> bool {
        self.leader.is_some() && self.wanted == 0
    }
}

/// One task's hold on the leader, which goes back into the queue on drop.
struct LeaderGuard<'a> {
    queue: &'a CommitQueue,
    leader: Option<Box<Leader>>,
}

impl<'a> LeaderGuard<'a> {
    /// The leader must be in the queue.
    fn take(queue: &'a CommitQueue, state: &mut State) -> LeaderGuard<'a> {
        queue.is_led.store(true, Relaxed);
        LeaderGuard {
            queue,
            leader: state.leader.take(),
        }
    }

    /// A panic in `work` halts the database, and then goes on.
    #[inline]
    fn work<T>(&mut self, work: impl FnOnce(&mut Leader) -> T) -> T {
        self.try_work(work).unwrap_or_else(|caught| caught.resume())
    }

    #[inline]
    fn try_work<T>(&mut self, work: impl FnOnce(&mut Leader) -> T) -> Result<T, Caught> {
        let leader = self.leader.as_mut().expect("the leader was in the queue");
        panics::catch(&self.queue.context, "commit", || work(leader))
    }

    /// Every waiter hears an outcome, also after a panic.
    fn commit_waiting(&mut self, mut state: MutexGuard<'_, State>) {
        let mut members = std::mem::take(&mut state.members);
        let waiters = std::mem::take(&mut state.waiters);
        state.waiting_bytes = 0;
        drop(state);
        if members.is_empty() {
            return;
        }
        let caught = self.try_work(|leader| leader.commit(&mut members)).err();
        let mut wakers = Vec::new();
        for (member, waiter) in members.into_iter().zip(waiters) {
            let outcome = match &caught {
                Some(caught) => Err(caught.error.clone()),
                None => member.outcome,
            };
            wakers.extend(waiter.mailbox.deliver(outcome));
        }
        if !wakers.is_empty() {
            self.queue.wakers.post(wakers);
        }
        if let Some(caught) = caught {
            caught.resume();
        }
    }
}

impl Drop for LeaderGuard<'_> {
    fn drop(&mut self) {
        if let Some(leader) = self.leader.take() {
            self.queue.return_leader(leader);
        }
    }
}

impl CommitQueue {
    pub(crate) fn new(context: &Arc<Context>, leader: Leader) -> Arc<CommitQueue> {
        let env = &context.env;
        let queue = Arc::new(CommitQueue {
            context: context.clone(),
            state: Mutex::new(env, "commit queue", State::default()),
            is_led: AtomicBool::new(false),
            leader_is_back: Condvar::new(env, "leader"),
            alarm: Condvar::new(env, "log alarm"),
            wakers: Callbacks::new(env, "stormkeel-wake", MOST_WAKER_TASKS),
        });
        queue.return_leader(Box::new(leader));
        queue
    }

    /// Commits `request`, as the leader or by waiting for one.
    pub(crate) fn commit(&self, request: Request) -> Result<Receipt> {
        self.context.health.check_writable()?;
        if request.durability() == Durability::Buffered {
            // Another buffered commit is over sooner than this task could sleep and wake.
            self.context.env.spin_while(|| self.is_led.load(Relaxed));
        }
        let mut member = Member::new(request);
        let mut state = self.state.lock();
        if state.closed {
            return Err(Error::Closed);
        }
        if state.members.is_empty() && state.is_free_for_commits() {
            let mut guard = LeaderGuard::take(self, &mut state);
            drop(state);
            guard.work(|leader| leader.commit(std::slice::from_mut(&mut member)));
            return member.outcome;
        }

        let (mailbox, waker) = (
            Mailbox::new(&self.context.env),
            self.context.env.tasks().unparker(),
        );
        state.join(member, &mailbox, Some(waker.clone()));
        loop {
            drop(self.lead_if_free(state));
            if let Some(outcome) = mailbox.check(&waker) {
                return outcome;
            }
            self.context.env.tasks().park("commit", None);
            if let Some(outcome) = mailbox.check(&waker) {
                return outcome;
            }
            state = self.state.lock();
        }
    }

    /// Leaves `request` for the next leader, which is the log task if no other comes.
    pub(crate) fn submit(&self, request: Request) -> Ticket {
        let mailbox = Mailbox::new(&self.context.env);
        match self.enqueue(request, &mailbox) {
            Ok(()) => Ticket::new(&self.context.env, mailbox, &self.wakers),
            Err(error) => Ticket::done(&self.context.env, Err(error)),
        }
    }

    /// Freezes the memtable after every commit that is waiting now, and returns the last of them.
    pub(crate) fn freeze(&self) -> Result<Seq> {
        self.context.health.check_writable()?;
        self.with_leader(Leader::freeze)
    }

    /// Ends a halt, if there is one.
    pub(crate) fn resume(&self) -> Result<()> {
        self.context.health.check_open()?;
        self.with_leader(Leader::resume)
    }

    /// Has the log task look at a full disk soon. It does not wait for that.
    pub(crate) fn wake_log_task(&self) {
        self.state.lock().is_woken = true;
        self.alarm.notify_all();
    }

    /// Waits for the commits under way, and fails if one of them has halted the database.
    pub(crate) fn drain(&self) -> Result<()> {
        self.with_leader(|_| self.context.health.check_not_halted())
    }

    fn enqueue(&self, request: Request, mailbox: &Arc<Mailbox>) -> Result<()> {
        self.context.health.check_writable()?;
        let mut state = self.state.lock();
        while state.waiting_bytes > self.context.options.memtable_bytes / 2 {
            drop(state);
            self.context.env.mark("commit.line_was_full");
            self.with_leader(|_| Ok(()))?;
            state = self.state.lock();
        }
        if state.closed {
            return Err(Error::Closed);
        }
        state.join(Member::new(request), mailbox, None);
        if state.leader.is_some() && state.members.len() == 1 {
            self.alarm.notify_all();
        }
        Ok(())
    }

    /// Commits what is waiting. If it cannot, or nothing waits, it gives the lock back.
    fn lead_if_free<'a>(&self, mut state: MutexGuard<'a, State>) -> Option<MutexGuard<'a, State>> {
        if state.members.is_empty() || !state.is_free_for_commits() {
            return Some(state);
        }
        LeaderGuard::take(self, &mut state).commit_waiting(state);
        None
    }

    /// Runs `work` with the leader, after every commit that is waiting now.
    fn with_leader<T>(&self, work: impl FnOnce(&mut Leader) -> Result<T>) -> Result<T> {
        let mut state = self.wait_for_leader()?;
        let mut guard = LeaderGuard::take(self, &mut state);
        guard.commit_waiting(state);
        guard.work(work)
    }

    /// Refuses all further commits, finishes those that wait, and syncs the log.
    pub(crate) fn close(&self) -> Result<()> {
        let mut state = self.wait_for_leader()?;
        state.closed = true;
        self.alarm.notify_all();
        self.leader_is_back.notify_all();
        let mut guard = LeaderGuard::take(self, &mut state);
        guard.commit_waiting(state);
        let mut leader = guard.leader.take().ok_or(Error::Closed)?;
        leader.close()
    }

    /// Lets the tasks that call wakers end. Call it after [`close`](Self::close).
    pub(crate) fn release_wakers(&self) {
        self.wakers.close();
    }

    /// The body of the log task, which commits tickets and does what is due by the clock.
    pub(crate) fn run_log_task(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            let is_due = state.due.is_some_and(|due| due <= self.context.env.now());
            if std::mem::take(&mut state.is_woken) || is_due {
                drop(state);
                // What fails here has halted the database, or is due again later.
                let _ = self.with_leader(Leader::tick);
                state = self.state.lock();
            } else if let Some(mut unchanged) = self.lead_if_free(state) {
                let due = unchanged.due;
                unchanged.alarm_at = due;
                state = self.alarm.wait_until(unchanged, due);
            } else {
                state = self.state.lock();
            }
        }
    }

    fn wait_for_leader(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        while state.leader.is_none() && !state.closed {
            state.wanted += 1;
            state = self.leader_is_back.wait(state);
            state.wanted -= 1;
        }
        if state.closed {
            Err(Error::Closed)
        } else {
            Ok(state)
        }
    }

    fn return_leader(&self, leader: Box<Leader>) {
        let due = leader.next_due();
        let mut state = self.state.lock();
        state.leader = Some(leader);
        self.is_led.store(false, Relaxed);
        state.due = due;
        if due.is_some_and(|due| state.alarm_at.is_none_or(|alarm_at| due < alarm_at)) {
            state.alarm_at = due;
            self.alarm.notify_all();
        }
        if state.wanted > 0 {
            self.leader_is_back.notify_all();
        } else if let Some(next) = state.waiters.iter().find_map(|waiter| waiter.task.clone()) {
            drop(state);
            next.wake();
        } else if !state.waiters.is_empty() {
            self.alarm.notify_all();
        }
    }
}
