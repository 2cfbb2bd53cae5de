//! Group commit: who gets to lead, and how the others hear the outcome.
//!
//! There is one [`Leader`], and whoever takes it out of the queue commits all that is waiting.
//! Invariant: while the leader is in the queue and a commit waits, some task is awake to take it,
//! or else there is a [`Pause`], and the log task will wake to end it.

mod pause;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

pub(crate) use pause::Pause;

use super::leader::{Leader, Member};
use super::ticket::Mailbox;
use super::turns::Turns;
use super::{Durability, Receipt, Request, Ticket};
use crate::db::callbacks::Callbacks;
use crate::db::context::Context;
use crate::db::latency::Started;
use crate::db::metrics::Timed;
use crate::db::panics::{self, Caught};
use crate::env::{Condvar, Mutex, MutexGuard};
use crate::error::{Error, Result};
use crate::ids::Seq;
use pause::Paused;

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
    /// Of the tasks that want a pause.
    turns: Turns,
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
    paused: Option<Paused>,
    /// How many pauses have begun.
    pauses: u64,
    closed: bool,
}

struct Waiter {
    mailbox: Arc<Mailbox>,
    /// Wakes a task that is blocked on this commit, and so can lead.
    task: Option<Waker>,
    /// When a ticket was submitted, if it is being timed.
    started: Option<Started>,
}

impl Waiter {
    fn of_ticket(context: &Context, mailbox: &Arc<Mailbox>) -> Waiter {
        Waiter {
            mailbox: mailbox.clone(),
            task: None,
            started: context.metrics.commit_ns.start(&context.metrics),
        }
    }
}

impl State {
    fn join(&mut self, member: Member, waiter: Waiter) {
        self.waiting_bytes += (size_of::<Member>() + member.request.size_bytes()) as u64;
        self.members.push(member);
        self.waiters.push(waiter);
    }

    fn is_free_for_commits(&self) -> bool {
        self.leader.is_some() && self.wanted == 0 && self.paused.is_none()
    }

    fn pause_ends_at(&self) -> Option<Duration> {
        self.paused.as_ref().map(|paused| paused.until)
    }

    /// When the log task next has something to do by the clock.
    fn next_alarm(&self) -> Option<Duration> {
        self.due.into_iter().chain(self.pause_ends_at()).min()
    }
}

/// What a task that wants the leader does about another's pause.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnPause {
    Wait,
    GoOn,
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

    #[inline]
    fn commit(&mut self, group: &mut [Member]) -> Result<(), Caught> {
        self.try_work(|leader| leader.commit(group))?;
        for member in group {
            if let Err(Error::Conflict) = member.outcome {
                self.queue.context.metrics.conflicts.add(1);
            }
        }
        Ok(())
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
        let caught = self.commit(&mut members).err();
        let metrics = &self.queue.context.metrics;
        let mut wakers = Vec::new();
        for (member, waiter) in members.into_iter().zip(waiters) {
            // A transaction's snapshot is released by the time that its outcome is heard.
            drop(member.request);
            let outcome = match &caught {
                Some(caught) => Err(caught.error.clone()),
                None => member.outcome,
            };
            metrics.commit_ns.finish(metrics, waiter.started);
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
            turns: Turns::new(env),
        });
        queue.return_leader(Box::new(leader));
        queue
    }

    /// Commits `request`, as the leader or by waiting for one.
    pub(crate) fn commit(&self, request: Request) -> Result<Receipt> {
        self.context.health.check_writable()?;
        let metrics = &self.context.metrics;
        metrics.time(&metrics.commit_ns, || self.lead_or_wait(request))
    }

    #[inline]
    fn lead_or_wait(&self, request: Request) -> Result<Receipt> {
        if request.durability() == Durability::Buffered {
            // Another buffered commit is over sooner than this task could sleep and wake.
            self.context.env.spin_while(|| self.is_led.load(Relaxed));
        }
        let mut member = Member::new(request);
        let mut state = self.state.lock();
        let mut goes_alone = state.members.is_empty() && state.is_free_for_commits();
        if self.is_paused_by_caller(&state) {
            // It may pass commits whose calls have not returned, but tickets keep their place.
            goes_alone = state.waiters.iter().all(|waiter| waiter.task.is_some());
            if goes_alone {
                state = self.wait_for_leader(state, OnPause::GoOn)?;
            } else {
                self.end_pause(state);
                state = self.state.lock();
            }
        }
        if state.closed {
            return Err(Error::Closed);
        }
        if goes_alone {
            let mut guard = LeaderGuard::take(self, &mut state);
            drop(state);
            if let Err(caught) = guard.commit(std::slice::from_mut(&mut member)) {
                caught.resume();
            }
            return member.outcome;
        }

        let mailbox = Mailbox::new(&self.context.env);
        let waker = self.context.env.tasks().unparker();
        let waiter = Waiter {
            task: Some(waker.clone()),
            mailbox: mailbox.clone(),
            started: None,
        };
        state.join(member, waiter);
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
        let waiter = Waiter::of_ticket(&self.context, mailbox);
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
        state.join(Member::new(request), waiter);
        if self.is_paused_by_caller(&state) {
            // The caller may go on to wait for this ticket.
            self.end_pause(state);
        } else if state.leader.is_some() && state.members.len() == 1 {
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
        let mut state = self.wait_for_leader(self.state.lock(), OnPause::Wait)?;
        let mut guard = LeaderGuard::take(self, &mut state);
        guard.commit_waiting(state);
        guard.work(work)
    }

    /// Refuses all further commits, finishes those that wait, and syncs the log.
    pub(crate) fn close(&self) -> Result<()> {
        let mut state = self.wait_for_leader(self.state.lock(), OnPause::GoOn)?;
        state.paused = None;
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
            let env = &self.context.env;
            let has_come = |due: Option<Duration>| due.is_some_and(|due| due <= env.now());
            if has_come(state.pause_ends_at()) {
                self.end_pause(state);
                env.mark("transaction.pause_lapsed");
                state = self.state.lock();
            } else if std::mem::take(&mut state.is_woken) || has_come(state.due) {
                drop(state);
                // What fails here has halted the database, or is due again later.
                let _ = self.tick();
                state = self.state.lock();
            } else if let Some(mut unchanged) = self.lead_if_free(state) {
                let due = unchanged.next_alarm();
                unchanged.alarm_at = due;
                state = self.alarm.wait_until(unchanged, due);
            } else {
                state = self.state.lock();
            }
        }
    }

    /// A pause holds up no timed sync.
    fn tick(&self) -> Result<()> {
        let mut state = self.wait_for_leader(self.state.lock(), OnPause::GoOn)?;
        let mut guard = LeaderGuard::take(self, &mut state);
        match state.paused {
            None => guard.commit_waiting(state),
            Some(_) => drop(state),
        }
        guard.work(Leader::tick)
    }

    fn wait_for_leader<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
        on_pause: OnPause,
    ) -> Result<MutexGuard<'a, State>> {
        let is_held_up = |state: &State| {
            on_pause == OnPause::Wait && state.paused.is_some() && !self.is_paused_by_caller(state)
        };
        while (state.leader.is_none() || is_held_up(&state)) && !state.closed {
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
        let due = state.next_alarm();
        if due.is_some_and(|due| state.alarm_at.is_none_or(|alarm_at| due < alarm_at)) {
            state.alarm_at = due;
            self.alarm.notify_all();
        }
        self.offer_leader(state);
    }

    /// Wakes whoever is to take the leader, which must be in the queue.
    fn offer_leader(&self, state: MutexGuard<'_, State>) {
        if state.wanted > 0 {
            self.leader_is_back.notify_all();
        } else if state.paused.is_some() {
            // The end of the pause offers it again.
        } else if let Some(next) = state.waiters.iter().find_map(|waiter| waiter.task.clone()) {
            drop(state);
            next.wake();
        } else if !state.waiters.is_empty() {
            self.alarm.notify_all();
        }
    }
}
