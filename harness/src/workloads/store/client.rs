//! What a store's operation works with: the database, and the oracle that must hear of each call.

use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use stormkeel::{Builder, Db, Error, Receipt, Result, Seq};
use stormkeel_crashtest::Violation;
use stormkeel_crashtest::internal::ViolationExt;
use stormkeel_sim::ProcessId;

use super::checks::{Checked, Stop};
use super::excuses::{During, leaves_doubt};
use super::host::Host;
use super::readers::Checkpoints;
use crate::workloads::lock;
use crate::workloads::oracle::{
    Call, Change, Claim, CommitId, Delivery, LogLoss, Oracle, Promise, Reader, Span, ViewId, Write,
};

/// One client, during one operation.
pub struct Client<'a> {
    pub(super) db: &'a Db,
    pub(super) oracle: &'a Arc<Mutex<Oracle>>,
    pub(super) host: &'a dyn Host,
    pub(super) operation: u32,
    pub(super) alone: bool,
    /// The durability of its commits in words, which are none if they differ.
    pub(super) durability: Cell<Option<&'static str>>,
}

/// One state of the database, which the oracle keeps in mind until this is dropped.
pub struct View {
    id: ViewId,
    oracle: Arc<Mutex<Oracle>>,
}

impl Drop for View {
    fn drop(&mut self) {
        lock(&self.oracle).release(self.id);
    }
}

impl Client<'_> {
    /// The database.
    pub fn db(&self) -> &Db {
        self.db
    }

    /// The id of the operation.
    pub fn operation(&self) -> u32 {
        self.operation
    }

    /// Whether there is no other client.
    pub fn is_alone(&self) -> bool {
        self.alone
    }

    /// Counts a rare path as taken.
    pub fn mark(&self, name: &'static str) {
        self.host.run().mark(name);
    }

    /// Reports a finding that needs no oracle.
    pub fn fail(&self, violation: Violation) {
        self.host.run().fail(violation.at(self.operation));
    }

    /// Reports the finding that an operation has ended in, and passes on an error of the kernel.
    pub(super) fn settle(&self, ending: Checked) -> Result<()> {
        match ending {
            Ok(()) => {}
            Err(Stop::Kernel(error)) => return Err(error),
            Err(Stop::Wrong(violation)) => self.fail(violation),
        }
        Ok(())
    }

    /// Whether a commit of this operation may have failed without any client hearing of it.
    pub fn may_have_failed_unheard(&self) -> bool {
        self.host.excuses().may_have_failed_unheard(self.operation)
    }

    /// Reports an error that a store's background task has met, at any time in this process.
    pub fn failed_in_background(&self, error: Error) {
        self.host.judge(error, During::Background, self.operation);
    }

    /// What faults may have taken from the log that a read-only handle reads.
    pub fn log_loss(&self) -> LogLoss {
        self.host.log_loss()
    }

    /// Counts the recoveries that may have taken rot for a torn tail.
    pub fn blind_recoveries(&self) -> u32 {
        self.host.run_state().blind_recoveries.get()
    }

    /// How far the writer has got, to be noted before a read-only handle opens or refreshes.
    pub fn checkpoints(&self) -> Checkpoints {
        self.host.checkpoints()
    }

    /// Judges an [`Error::Stale`] of a handle that last looked at `since`, and passes others on.
    pub fn judge_stale(&self, error: Error, since: Checkpoints) -> Result<()> {
        self.host.judge_stale(error, since, self.operation)
    }

    /// The lowest cap on the change feed that the database has had so far.
    pub fn feed_cap_bytes(&self) -> u64 {
        self.host.run_state().feed_cap_bytes()
    }

    /// What the store remembers from one process to the next.
    pub fn memory<T: Any + Default>(&self) -> Rc<T> {
        self.host.run_state().memory()
    }

    /// Opens read-only handles in a second process, which outlives the writer unless the power is
    /// cut. A handle is of no more use once the id is another.
    pub fn neighbour(&self) -> (ProcessId, Builder) {
        let life = self.host.run_state().neighbour(self.host.run());
        let builder = self.host.builder().env(self.host.reader_env(&life));
        (life.process().id(), builder.read_only(true))
    }

    /// Whether a signal has ended the second process, whose errors then mean nothing.
    pub fn neighbour_has_crashed(&self) -> bool {
        let life = self.host.run_state().neighbour(self.host.run());
        life.has_crashed()
    }

    /// The value that the last recovery left a key with, by the oracle.
    pub fn recovered_value(&self, table: &str, key: &[u8]) -> Option<Arc<[u8]>> {
        lock(self.oracle).recovered_value(table, key)
    }

    /// Announces a commit, just before the call that makes it.
    pub fn begin_commit(&self, writes: Vec<Write>, sync: bool) -> CommitId {
        self.begin_changes(writes.into_iter().map(Change::Write).collect(), sync)
    }

    /// As [`begin_commit`](Client::begin_commit), for changes of any kind.
    pub fn begin_changes(&self, changes: Vec<Change>, sync: bool) -> CommitId {
        let words = if sync { "durable " } else { "buffered " };
        let differs = self.durability.get().is_some_and(|other| other != words);
        self.durability.set(Some(if differs { "" } else { words }));
        let mut oracle = lock(self.oracle);
        let commit = oracle.begin_commit(self.operation, changes, sync);
        if let Some(commits) = self.host.tuning().sync_every_commits {
            oracle.limit_unsynced(commit, commits as usize - 1);
        }
        commit
    }

    /// As [`begin_changes`](Client::begin_changes), for changes that may outnumber the kernel's
    /// writes. The commit must write something.
    pub fn begin_logical(&self, changes: Vec<Change>, sync: bool) -> CommitId {
        let commit = self.begin_changes(changes, sync);
        lock(self.oracle).declare_logical(commit);
        commit
    }

    /// Says that a commit may take effect only if `claims` are true of the state right before it.
    pub fn require(&self, commit: CommitId, claims: Vec<Claim>) {
        lock(self.oracle).require(commit, claims);
    }

    /// Reports that another task makes a commit, while this one goes on.
    pub fn let_race(&self, commit: CommitId) {
        lock(self.oracle).let_race(commit);
    }

    /// Reports that a commit has returned success. One that fails needs no report.
    pub fn acknowledge(&self, commit: CommitId, seq: Option<Seq>) {
        lock(self.oracle).acknowledge(commit, seq.map(Seq::get));
        let (words, id) = (self.durability.get().unwrap_or_default(), self.operation);
        let what = || format!("a {words}commit of operation {id}");
        self.host.run().acknowledge(what);
    }

    /// Reports that a commit was refused, and wrote nothing.
    pub fn withdraw(&self, commit: CommitId) {
        lock(self.oracle).withdraw(commit);
    }

    /// Reports how a commit has ended, and passes its error on. Only a failure on the way to the
    /// disk leaves it in doubt, and only until the database resumes.
    pub fn conclude(&self, commit: CommitId, ending: Result<Option<Receipt>>) -> Result<()> {
        match &ending {
            Ok(receipt) => {
                if let Some(offset) = receipt.and_then(|receipt| receipt.offset()) {
                    lock(self.oracle).locate(commit, offset.get());
                }
                self.acknowledge(commit, receipt.map(|receipt| receipt.seq()));
            }
            Err(error) if leaves_doubt(error) && self.host.excuses().has_crashed() => {}
            Err(error) if leaves_doubt(error) && self.host.excuses().halts().is_halted() => {
                lock(self.oracle).fail(commit);
            }
            Err(_) => self.withdraw(commit),
        }
        ending.map(drop)
    }

    /// Begins a call that [`viewed`](Client::viewed) or [`fed`](Client::fed) will end, or else
    /// [`abandon`](Client::abandon).
    pub fn begin(&self) -> Call {
        lock(self.oracle).begin()
    }

    /// Ends a call that says nothing.
    pub fn abandon(&self, call: Call) {
        lock(self.oracle).abandon(call);
    }

    /// Ends a call that has fixed a state to read.
    pub fn viewed(&self, call: Call, reader: Reader) -> View {
        let id = lock(self.oracle).view(self.operation, call, reader);
        let oracle = self.oracle.clone();
        View { id, oracle }
    }

    /// Ends a call to a change feed.
    pub fn fed(&self, call: Call, delivery: Delivery) {
        lock(self.oracle).fed(self.operation, call, delivery);
    }

    /// Reports that a transaction which read `spans` through `view` was refused for a conflict.
    pub fn conflict(&self, view: &View, spans: Vec<(&'static str, Span)>) {
        lock(self.oracle).conflict(self.operation, view.id, spans);
    }

    /// Makes a call that fixes a state to read, as taking a snapshot does.
    pub fn view<T>(&self, take: impl FnOnce() -> Result<(T, Reader)>) -> Result<(T, View)> {
        view(self.oracle, self.operation, take)
    }

    /// As [`view`](Client::view), for a call of a read-only handle.
    pub fn view_of_files<T>(&self, take: impl FnOnce() -> Result<T>) -> Result<(T, View)> {
        let take = || Ok((take()?, Reader::ReadOnly, self.log_loss()));
        view_of_files(self.oracle, self.operation, take)
    }

    /// Reports what was read through a view.
    pub fn claim(&self, view: &View, claims: Vec<Claim>) {
        view.claim(self.operation, claims);
    }

    /// Makes a call that reads the present state.
    pub fn read<T>(&self, read: impl FnOnce() -> Result<(T, Claim)>) -> Result<T> {
        let ((answer, claim), view) = self.view(|| Ok((read()?, Reader::Live)))?;
        self.claim(&view, vec![claim]);
        Ok(answer)
    }

    /// Makes a call whose success is a promise.
    pub fn promise(&self, promise: Promise, make: impl FnOnce() -> Result<()>) -> Result<()> {
        let call = lock(self.oracle).begin();
        let ending = make();
        if ending.is_ok() {
            let what = || format!("operation {}, so all before it is durable", self.operation);
            self.host.run().acknowledge(what);
        }
        match ending {
            Ok(()) => lock(self.oracle).promise(call, promise),
            Err(_) => lock(self.oracle).abandon(call),
        }
        ending
    }
}

impl View {
    pub(super) fn claim(&self, operation: u32, claims: Vec<Claim>) {
        lock(&self.oracle).claim(operation, self.id, claims);
    }
}

pub(super) fn view<T>(
    oracle: &Arc<Mutex<Oracle>>,
    operation: u32,
    take: impl FnOnce() -> Result<(T, Reader)>,
) -> Result<(T, View)> {
    let take = || take().map(|(taken, reader)| (taken, reader, LogLoss::default()));
    view_of_files(oracle, operation, take)
}

pub(super) fn view_of_files<T>(
    oracle: &Arc<Mutex<Oracle>>,
    operation: u32,
    take: impl FnOnce() -> Result<(T, Reader, LogLoss)>,
) -> Result<(T, View)> {
    let call = lock(oracle).begin();
    match take() {
        Ok((taken, reader, loss)) => {
            let id = lock(oracle).view_of_files(operation, call, reader, loss);
            let oracle = oracle.clone();
            Ok((taken, View { id, oracle }))
        }
        Err(error) => {
            lock(oracle).abandon(call);
            Err(error)
        }
    }
}
