//! What a store's operation works with: the database, and the oracle that must hear of each call.

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use stormkeel::{Db, Result, Seq};

use crate::lock;
use crate::oracle::{Claim, CommitId, Oracle, Promise, Reader, ViewId, Write};

/// One client, during one operation.
pub struct Client<'a> {
    pub(super) db: &'a Db,
    pub(super) oracle: &'a Arc<Mutex<Oracle>>,
    pub(super) operation: u32,
    pub(super) alone: bool,
    /// Whether it has begun a commit that is not acknowledged.
    pub(super) committing: Cell<bool>,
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

    /// Announces a commit, just before the call that makes it.
    pub fn begin_commit(&self, writes: Vec<Write>, sync: bool) -> CommitId {
        self.committing.set(true);
        lock(self.oracle).begin_commit(self.operation, writes, sync)
    }

    /// Reports that a commit has returned success. One that fails needs no report.
    pub fn acknowledge(&self, commit: CommitId, seq: Option<Seq>) {
        self.committing.set(false);
        lock(self.oracle).acknowledge(commit, seq.map(Seq::get));
    }

    /// Makes a call that fixes a state to read, as taking a snapshot does.
    pub fn view<T>(&self, take: impl FnOnce() -> Result<(T, Reader)>) -> Result<(T, View)> {
        view(self.oracle, self.operation, take)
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
    let call = lock(oracle).begin();
    match take() {
        Ok((taken, reader)) => {
            let id = lock(oracle).view(operation, call, reader);
            let oracle = oracle.clone();
            Ok((taken, View { id, oracle }))
        }
        Err(error) => {
            lock(oracle).abandon(call);
            Err(error)
        }
    }
}
