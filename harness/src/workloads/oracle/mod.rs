//! The oracle: what a database may answer, given what its clients were told.
//!
//! It shares no code with the kernel. Clients report each call as it begins and as it ends. Every
//! read must equal one state of the commit history that was current during the call, and every
//! recovery a state that holds all that was promised.
//!
//! The order of overlapping commits is known only once they have returned, so events are judged
//! whenever no call is in flight. A commit that failed or was cut off stays in flight until a
//! recovery or a resume settles it.

mod abandoned;
mod conflict;
mod diagnosis;
mod excuse;
mod feed;
mod history;
mod judge;
mod loss;
mod order;
mod terms;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use stormkeel_crashtest::Violation;

pub use excuse::Excuse;
pub use loss::{LogDamage, LogLoss};
pub use terms::{Bounds, Change, Claim, Delivery, FeedHorizon, Span, Write};

use history::{Commit, Fate, History};
use judge::{Event, Judge, NOWHERE, Trial};

/// A commit that has begun.
#[derive(Clone, Copy, Debug)]
pub struct CommitId(usize);

/// A call that has begun. It ends in a promise or a view, or is abandoned.
#[derive(Debug)]
pub struct Call(u64);

/// One state, fixed at some moment of a call, of which reads make claims.
#[derive(Clone, Copy, Debug)]
pub struct ViewId(u64);

/// What a finished call says of the commits that were visible when it began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// They survive a power cut.
    Durable,
    /// They survive a power cut, and damage to them is reported.
    Vouched,
    /// The writer has been idle, so damage to the durable ones is reported unless power is cut.
    Idle,
}

/// Why a commit is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// It has failed. A resume settles it.
    Failed,
    /// Nobody has heard how it ended. Only a recovery settles it.
    Unheard,
}

/// Who holds a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    /// A read or an iterator of the writer's handle.
    Live,
    /// A snapshot.
    Snapshot {
        /// The sequence number that it states.
        seq: u64,
    },
    /// A read-only handle. What it shows beyond the acknowledged commits may yet go.
    ReadOnly,
    /// A database that has just been opened for writing.
    Recovery,
}

/// The history of one database, across crashes.
#[derive(Default)]
pub struct Oracle {
    history: History,
    dropped: Vec<Commit>,
    judge: Judge,
    /// Commits whose order is not yet settled, as they began.
    unsettled: Vec<Commit>,
    /// What has happened since all was last settled, and in which operation.
    events: Vec<(Option<u32>, Event)>,
    in_flight: usize,
    calls: u64,
    /// How many writes to logs have begun, and the count at the last one that succeeded.
    log_writes_begun: usize,
    log_writes_ended: usize,
    /// For each resume after a discarded cache, the last call that had begun, and the first write
    /// that was discarded.
    discarded: Vec<(u64, usize)>,
}

impl Oracle {
    /// A commit begins. Those of one operation are made in the order in which they begin.
    pub fn begin_commit(&mut self, operation: u32, changes: Vec<Change>, sync: bool) -> CommitId {
        let index = self.unsettled.len();
        self.unsettled.push(Commit {
            operation,
            changes: changes.into(),
            requires: Vec::new(),
            unsynced_limit: if sync { 0 } else { usize::MAX },
            fate: Fate::InDoubt,
            is_logical: false,
            is_racing: false,
            seq: None,
            offset: None,
            number: 0,
            number_is_sure: false,
            vouches_for: 0,
            writes: self.log_writes_begun..usize::MAX,
            abandoned_at: None,
        });
        self.in_flight += 1;
        self.events
            .push((Some(operation), Event::CommitBegan(index)));
        CommitId(index)
    }

    /// A commit's changes are a store's terms, so it may take fewer sequence numbers than it has
    /// changes, though at least one.
    pub fn declare_logical(&mut self, commit: CommitId) {
        self.unsettled[commit.0].is_logical = true;
    }

    /// Once this commit shows, at most `commits` of those up to it are unsynced.
    pub fn limit_unsynced(&mut self, commit: CommitId, commits: usize) {
        let limit = &mut self.unsettled[commit.0].unsynced_limit;
        *limit = commits.min(*limit);
    }

    /// A commit may take effect only if `claims` are true of the state right before it.
    pub fn require(&mut self, commit: CommitId, claims: Vec<Claim>) {
        self.unsettled[commit.0].requires.extend(claims);
    }

    /// A commit is handed to another task, so later ones of its operation may come before it.
    pub fn let_race(&mut self, commit: CommitId) {
        self.unsettled[commit.0].is_racing = true;
    }

    /// A commit's receipt says where it ends in the log.
    pub fn locate(&mut self, commit: CommitId, offset: u64) {
        self.unsettled[commit.0].offset = Some(offset);
    }

    /// A commit is refused, with an answer that says that nothing was written.
    pub fn withdraw(&mut self, commit: CommitId) {
        self.unsettled[commit.0].fate = Fate::Withdrawn;
        self.in_flight -= 1;
    }

    /// A commit fails on its way to the disk, and the database is halted.
    pub fn fail(&mut self, commit: CommitId) {
        self.unsettled[commit.0].fate = Fate::Failed;
    }

    /// The database has lifted a halt. The commits that had failed are gone for good, and the
    /// visible ones are in a new log, whatever `loss` had taken from the old one.
    pub fn resumed(&mut self, loss: &LogLoss) {
        for commit in self.unsettled.iter_mut() {
            if commit.fate.is_in_doubt() {
                commit.abandoned_at = Some(self.calls);
            }
            if commit.fate == Fate::Failed {
                commit.fate = Fate::Withdrawn;
                self.in_flight -= 1;
            }
        }
        let discarded = loss.discarded_from.map(|first| (self.calls, first));
        self.discarded.extend(discarded);
        let call = self.begin();
        self.promise(call, Promise::Vouched);
    }

    /// How the commits of `operation` stand that have been neither acknowledged nor withdrawn.
    pub fn doubt(&self, operation: u32) -> Option<Doubt> {
        let own = self.unsettled.iter();
        let own = own.filter(|commit| commit.operation == operation);
        let doubts = own.filter_map(|commit| match commit.fate {
            Fate::Failed => Some(Doubt::Failed),
            Fate::InDoubt => Some(Doubt::Unheard),
            _ => None,
        });
        doubts.max()
    }

    /// A commit returns success, with its last sequence number if it tells one. Commits that
    /// overlap and write the same key must tell it.
    pub fn acknowledge(&mut self, commit: CommitId, seq: Option<u64>) {
        self.unsettled[commit.0].seq = seq;
        self.unsettled[commit.0].writes.end = self.log_writes_begun;
        self.unsettled[commit.0].fate = Fate::Acknowledged(self.unsettled.len());
        self.in_flight -= 1;
        self.events
            .push((None, Event::CommitAcknowledged(commit.0)));
    }

    /// Whether a commit of `operation` has been acknowledged since all was last judged.
    pub fn has_just_acknowledged(&self, operation: u32) -> bool {
        self.events.iter().any(|(_, event)| match event {
            Event::CommitAcknowledged(index) => self.unsettled[*index].operation == operation,
            _ => false,
        })
    }

    /// The writer is about to write to a log. Returns the number of that write.
    pub fn log_write_begins(&mut self) -> usize {
        self.log_writes_begun += 1;
        self.log_writes_begun - 1
    }

    /// The write with this number has succeeded.
    pub fn log_write_ended(&mut self, number: usize) {
        self.log_writes_ended = number + 1;
    }

    /// The writer's process is over, so no later write holds one of its commits.
    pub fn writer_ended(&mut self) {
        for commit in &mut self.unsettled {
            commit.writes.end = commit.writes.end.min(self.log_writes_begun);
        }
    }

    /// The excuses that it has used since this was last asked.
    pub fn take_excuses(&mut self) -> Vec<Excuse> {
        std::mem::take(&mut self.judge.excuses)
    }

    /// A call begins that will read, or make a promise.
    pub fn begin(&mut self) -> Call {
        self.calls += 1;
        self.in_flight += 1;
        self.events.push((None, Event::CallBegan(self.calls)));
        Call(self.calls)
    }

    /// A call fails, and so says nothing.
    pub fn abandon(&mut self, call: Call) {
        self.end(None, Event::Released(call.0));
    }

    /// A call returns with a promise.
    pub fn promise(&mut self, call: Call, promise: Promise) {
        self.end(
            None,
            Event::Promised(call.0, promise, self.log_writes_ended),
        );
    }

    /// A call returns, having fixed the state that it reads.
    pub fn view(&mut self, operation: u32, call: Call, reader: Reader) -> ViewId {
        self.view_of_files(operation, call, reader, LogLoss::default())
    }

    /// As [`view`](Oracle::view), for a reader of a log that may have suffered `loss`.
    pub fn view_of_files(
        &mut self,
        operation: u32,
        call: Call,
        reader: Reader,
        mut loss: LogLoss,
    ) -> ViewId {
        if reader == Reader::ReadOnly {
            self.add_earlier_loss(&call, &mut loss);
        }
        self.end(Some(operation), Event::ViewTaken(call.0, reader, loss));
        ViewId(call.0)
    }

    /// A read through a view returns.
    pub fn claim(&mut self, operation: u32, view: ViewId, claims: Vec<Claim>) {
        self.events
            .push((Some(operation), Event::Claimed(view.0, claims)));
    }

    /// A transaction that read `spans` through a view is refused for a conflict.
    pub fn conflict(&mut self, operation: u32, view: ViewId, spans: Vec<(&'static str, Span)>) {
        self.events
            .push((Some(operation), Event::Conflicted(view.0, spans)));
    }

    /// A call to a change feed returns. Where a commit has no receipt, the feed is judged on the
    /// ground that each change takes exactly one sequence number.
    pub fn fed(&mut self, operation: u32, call: Call, mut delivery: Delivery) {
        if delivery.reach == FeedHorizon::Vouched {
            self.add_earlier_loss(&call, &mut delivery.loss);
        }
        self.end(Some(operation), Event::Fed(call.0, delivery));
    }

    /// The value that the last recovery left a key with.
    pub fn recovered_value(&self, table: &str, key: &[u8]) -> Option<Arc<[u8]>> {
        let position = self.judge.recovered_position();
        self.history.value(table, key, position).cloned()
    }

    /// Nothing more is read through this view.
    pub fn release(&mut self, view: ViewId) {
        self.events.push((None, Event::Released(view.0)));
    }

    /// The power is cut. A kill needs no report, because it may take nothing away.
    pub fn power_cut(&mut self) {
        self.events.push((None, Event::PowerCut));
    }

    /// Judges all that has happened, unless a call in flight leaves the order open.
    pub fn check(&mut self) -> Result<(), Violation> {
        match self.in_flight {
            0 => self.settle(),
            _ => Ok(()),
        }
    }

    /// Judges all that has happened, ending in a recovery that found `state` and goes on from
    /// `last_seq`. The commits that it lacks are gone for good, and so is every view.
    pub fn recovered(
        &mut self,
        operation: u32,
        state: Vec<Claim>,
        last_seq: u64,
        loss: LogLoss,
    ) -> Result<(), Violation> {
        let call = self.begin();
        let view = self.view_of_files(operation, call, Reader::Recovery, loss);
        self.claim(operation, view, state);
        let view = view.0;
        self.events
            .push((Some(operation), Event::Recovered { view, last_seq }));
        let in_doubt = self.unsettled.iter().filter(|one| one.fate.is_in_doubt());
        let in_doubt = vec![Excuse::InDoubt; in_doubt.count()];
        self.settle()?;
        self.judge.excuses.extend(in_doubt);
        self.in_flight = 0;
        let lost = self.history.cut(self.judge.recovered_position());
        self.dropped.extend(lost);
        Ok(())
    }

    /// A reader that began before a resume may have read the log that was abandoned then.
    fn add_earlier_loss(&self, call: &Call, loss: &mut LogLoss) {
        let mut resumes = self.discarded.iter();
        if let Some(&(_, first)) = resumes.find(|(last_call, _)| call.0 <= *last_call) {
            loss.discarded_from = Some(first);
        }
    }

    fn end(&mut self, operation: Option<u32>, event: Event) {
        self.in_flight -= 1;
        self.events.push((operation, event));
    }

    /// Finds an order that explains every event, or reports on the one that explains the most.
    fn settle(&mut self) -> Result<(), Violation> {
        let orders = order::possible(&self.unsettled, self.judge.last_seq)?;
        self.find_sure_numbers(&orders);
        let settled = self.history.end();
        let mut furthest: Option<(usize, Violation)> = None;
        // A recovered state may fit several orders, of which only some explain its number too.
        let passes = if orders.len() > 1 {
            &[true, false][..]
        } else {
            &[false]
        };
        let tries = passes
            .iter()
            .flat_map(|&pass| orders.iter().map(move |order| (order, pass)));
        for (order, by_number_too) in tries {
            let before = (orders.len() > 1).then(|| self.judge.clone());
            let Err((heard, violation)) = self.try_order(order, by_number_too) else {
                let gone = self.unsettled.drain(..);
                let gone = gone.filter(|one| one.fate == Fate::Withdrawn);
                let gone = gone.filter(|one| one.abandoned_at.is_some());
                self.dropped.extend(gone.map(|commit| Commit {
                    number_is_sure: true,
                    ..commit
                }));
                self.events.clear();
                return Ok(());
            };
            if !by_number_too && furthest.as_ref().is_none_or(|(most, _)| heard > *most) {
                furthest = Some((heard, violation));
            }
            self.history.cut(settled);
            if let Some(before) = before {
                self.judge = before;
            }
        }
        Err(furthest.expect("there is always an order").1)
    }

    /// The number of each commit of `order`: as told, or else the least that its place allows.
    fn numbers(&self, order: &[usize]) -> impl Iterator<Item = (usize, u64)> {
        order.iter().scan(self.judge.last_seq, |last, &index| {
            let commit = &self.unsettled[index];
            *last = commit.seq.unwrap_or(*last + commit.least_numbers());
            Some((index, *last))
        })
    }

    /// Several orders may explain all that was seen, and only one is kept. So a number that no
    /// receipt gave is sure only if every order agrees on it.
    fn find_sure_numbers(&mut self, orders: &[Vec<usize>]) {
        let mut first = vec![None; self.unsettled.len()];
        let mut agreed = vec![true; self.unsettled.len()];
        for (index, number) in orders.iter().flat_map(|order| self.numbers(order)) {
            agreed[index] &= *first[index].get_or_insert(number) == number;
        }
        for (commit, agreed) in self.unsettled.iter_mut().zip(agreed) {
            commit.number_is_sure = agreed;
        }
    }

    /// On failure, also tells how many events the order explains.
    fn try_order(
        &mut self,
        order: &[usize],
        by_number_too: bool,
    ) -> Result<(), (usize, Violation)> {
        let mut positions = vec![NOWHERE; self.unsettled.len()];
        let settled = (self.history.end(), self.judge.last_seq);
        let mut sure = true;
        for (index, number) in Vec::from_iter(self.numbers(order)) {
            let mut commit = self.unsettled[index].clone();
            self.judge.last_seq = number;
            sure = commit.seq.is_some() || (sure && !commit.fate.is_in_doubt());
            commit.number = number;
            commit.number_is_sure &= sure;
            self.history.push(commit);
            positions[index] = self.history.end();
        }
        let mut trial = Trial {
            history: &mut self.history,
            dropped: &self.dropped,
            settled,
            unsettled: &self.unsettled,
            positions: &positions,
            begun: 0,
            by_number_too,
        };
        for (heard, (operation, event)) in self.events.iter().enumerate() {
            if let Err(mut violation) = self.judge.hear(event, &mut trial) {
                violation.operation = *operation;
                return Err((heard, violation));
            }
        }
        Ok(())
    }
}
