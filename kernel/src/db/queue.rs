//! Group commit: who gets to lead, and how the others hear the outcome.
//!
//! There is one [`Leader`], and whoever takes it out of the queue commits all that is waiting.
//! Invariant: while the leader is in the queue and a commit waits, some task is awake to take it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use super::core::Core;
use super::leader::{Leader, Member};
use super::request::Request;
use super::ticket::Mailbox;
use super::{Durability, Receipt, Ticket};
use crate::env::{Condvar, Env, Mutex, MutexGuard};
use crate::error::{Error, Result};

pub(super) struct Queue {
    line: Mutex<Line>,
    /// A hint that the leader is out, to be read without the lock.
    is_led: AtomicBool,
    /// Notified when the leader is back and some task wants it for more than a commit.
    leader_is_back: Condvar,
    /// Wakes the log task.
    alarm: Condvar,
}

#[derive(Default)]
struct Line {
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
    closed: bool,
}

struct Waiter {
    mailbox: Arc<Mailbox>,
    /// Wakes a task that is blocked on this commit, and so can lead.
    task: Option<Waker>,
}

impl Queue {
    pub(super) fn new(env: &Env) -> Queue {
        Queue {
            line: Mutex::new(env, "commit queue", Line::default()),
            is_led: AtomicBool::new(false),
            leader_is_back: Condvar::new(env, "leader"),
            alarm: Condvar::new(env, "log alarm"),
        }
    }
}

impl Line {
    fn join(&mut self, member: Member, mailbox: &Arc<Mailbox>, task: Option<Waker>) {
        self.waiting_bytes += (size_of::<Member>() + member.request.writes.payload().len()) as u64;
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
struct Lead<'a> {
    core: &'a Core,
    leader: Option<Box<Leader>>,
    /// Still set on drop only after a panic.
    is_working: bool,
}

impl<'a> Lead<'a> {
    /// The leader must be in the line.
    fn take(core: &'a Core, line: &mut Line) -> Lead<'a> {
        core.queue.is_led.store(true, Relaxed);
        Lead {
            core,
            leader: line.leader.take(),
            is_working: false,
        }
    }

    #[inline]
    fn work<T>(&mut self, work: impl FnOnce(&mut Leader) -> T) -> T {
        self.is_working = true;
        let result = work(self.leader.as_mut().expect("the leader was in the line"));
        self.is_working = false;
        result
    }

    fn commit_waiting(&mut self, mut line: MutexGuard<'_, Line>) {
        let mut members = std::mem::take(&mut line.members);
        let waiters = std::mem::take(&mut line.waiters);
        line.waiting_bytes = 0;
        drop(line);
        let core = self.core;
        let mut unanswered = Unanswered(waiters.into_iter());
        if !members.is_empty() {
            self.work(|leader| leader.commit(core, &mut members));
        }
        for (member, waiter) in members.into_iter().zip(&mut unanswered.0) {
            waiter.mailbox.deliver(member.outcome);
        }
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        if self.is_working {
            self.core.halt(after_panic());
        }
        if let Some(leader) = self.leader.take() {
            self.core.return_leader(leader);
        }
    }
}

/// Waiters that must hear something even if their leader panics.
struct Unanswered(std::vec::IntoIter<Waiter>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        for waiter in &mut self.0 {
            waiter.mailbox.deliver(Err(after_panic()));
        }
    }
}

fn after_panic() -> Error {
    Error::invalid("a panic cut a write short; reopen the database to find out what was committed")
}

impl Core {
    /// Commits `request`, as the leader or by waiting for one.
    pub(super) fn commit(&self, request: Request) -> Result<Receipt> {
        self.check_writable()?;
        if request.durability == Durability::Buffered {
            // Another buffered commit is over sooner than this task could sleep and wake.
            self.env.spin_while(|| self.queue.is_led.load(Relaxed));
        }
        let mut member = Member::new(request);
        let mut line = self.queue.line.lock();
        if line.closed {
            return Err(Error::Closed);
        }
        if line.members.is_empty() && line.is_free_for_commits() {
            let mut lead = Lead::take(self, &mut line);
            drop(line);
            lead.work(|leader| leader.commit(self, std::slice::from_mut(&mut member)));
            return member.outcome;
        }

        let (mailbox, waker) = (Mailbox::new(&self.env), self.env.tasks().unparker());
        line.join(member, &mailbox, Some(waker.clone()));
        loop {
            drop(self.lead_if_free(line));
            if let Some(outcome) = mailbox.check(&waker) {
                return outcome;
            }
            self.env.tasks().park("commit", None);
            if let Some(outcome) = mailbox.check(&waker) {
                return outcome;
            }
            line = self.queue.line.lock();
        }
    }

    /// Leaves `request` for the next leader, which is the log task if no other comes.
    pub(super) fn submit(&self, request: Result<Request>) -> Ticket {
        let mailbox = Mailbox::new(&self.env);
        if let Err(error) = request.and_then(|request| self.enqueue(request, &mailbox)) {
            mailbox.deliver(Err(error));
        }
        Ticket {
            env: self.env.clone(),
            mailbox,
        }
    }

    fn enqueue(&self, request: Request, mailbox: &Arc<Mailbox>) -> Result<()> {
        self.check_writable()?;
        let mut line = self.queue.line.lock();
        while line.waiting_bytes > self.options.memtable_bytes / 2 {
            drop(line);
            self.env.mark("commit.line_was_full");
            self.with_leader(|_| Ok(()))?;
            line = self.queue.line.lock();
        }
        if line.closed {
            return Err(Error::Closed);
        }
        line.join(Member::new(request), mailbox, None);
        if line.leader.is_some() && line.members.len() == 1 {
            self.queue.alarm.notify_all();
        }
        Ok(())
    }

    /// Commits what is waiting. If it cannot, or nothing waits, it gives the lock back.
    fn lead_if_free<'a>(&self, mut line: MutexGuard<'a, Line>) -> Option<MutexGuard<'a, Line>> {
        if line.members.is_empty() || !line.is_free_for_commits() {
            return Some(line);
        }
        Lead::take(self, &mut line).commit_waiting(line);
        None
    }

    /// Runs `work` with the leader, after every commit that is waiting now.
    pub(super) fn with_leader<T>(&self, work: impl FnOnce(&mut Leader) -> Result<T>) -> Result<T> {
        let mut line = self.wait_for_leader()?;
        let mut lead = Lead::take(self, &mut line);
        lead.commit_waiting(line);
        lead.work(work)
    }

    /// Refuses all further commits, finishes those that wait, and gives up the leader for good.
    pub(super) fn close_queue(&self) -> Result<Box<Leader>> {
        let mut line = self.wait_for_leader()?;
        line.closed = true;
        self.queue.alarm.notify_all();
        self.queue.leader_is_back.notify_all();
        let mut lead = Lead::take(self, &mut line);
        lead.commit_waiting(line);
        lead.leader.take().ok_or(Error::Closed)
    }

    /// The body of the log task, which commits tickets and does what is due by the clock.
    pub(super) fn run_log_task(&self) {
        let mut line = self.queue.line.lock();
        while !line.closed {
            if line.due.is_some_and(|due| due <= self.env.now()) {
                drop(line);
                // What fails here has halted the database, or is due again later.
                let _ = self.with_leader(|leader| leader.tick(self));
                line = self.queue.line.lock();
            } else if let Some(mut unchanged) = self.lead_if_free(line) {
                let due = unchanged.due;
                unchanged.alarm_at = due;
                line = self.queue.alarm.wait_until(unchanged, due);
            } else {
                line = self.queue.line.lock();
            }
        }
    }

    fn wait_for_leader(&self) -> Result<MutexGuard<'_, Line>> {
        let mut line = self.queue.line.lock();
        while line.leader.is_none() && !line.closed {
            line.wanted += 1;
            line = self.queue.leader_is_back.wait(line);
            line.wanted -= 1;
        }
        if line.closed {
            Err(Error::Closed)
        } else {
            Ok(line)
        }
    }

    pub(super) fn return_leader(&self, leader: Box<Leader>) {
        let due = leader.next_due(self);
        let mut line = self.queue.line.lock();
        line.leader = Some(leader);
        self.queue.is_led.store(false, Relaxed);
        line.due = due;
        if due.is_some_and(|due| line.alarm_at.is_none_or(|alarm_at| due < alarm_at)) {
            line.alarm_at = due;
            self.queue.alarm.notify_all();
        }
        if line.wanted > 0 {
            self.queue.leader_is_back.notify_all();
        } else if let Some(next) = line.waiters.iter().find_map(|waiter| waiter.task.clone()) {
            drop(line);
            next.wake();
        } else if !line.waiters.is_empty() {
            self.queue.alarm.notify_all();
        }
    }
}
