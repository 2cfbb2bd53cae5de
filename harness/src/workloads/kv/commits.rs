//! Single writes, batches and tickets.

use std::pin::Pin;
use std::task::{Context, Poll};

use stormkeel::{Batch, Durability, Receipt, Result, Ticket};
use stormkeel_crashtest::{Invariant, Violation};

use super::catalog::{Handle, allow_for_drops};
use super::data::{Key, Space, Value};
use super::operation::{self, Edit, Submission, Wait};
use super::session::Work;
use crate::workloads::oracle::{Change, CommitId, Promise};

/// A crash leaves each ticket in doubt, and the oracle tries all their orders.
const MAX_TICKETS_IN_FLIGHT: usize = 5;

/// A batch, and what the oracle is to hear of it.
pub(super) struct Prepared {
    pub batch: Batch,
    pub changes: Vec<Change>,
    handles: Vec<Handle>,
    buffered: bool,
}

/// A commit that the oracle has heard begin, unless it changes nothing.
pub(super) struct Begun {
    commit: Option<CommitId>,
    handles: Vec<Handle>,
}

impl Work<'_> {
    pub fn write_one(&self, edit: &Edit) -> Result<()> {
        let client = self.client;
        if !client.is_alone() && matches!(edit, Edit::Key(_)) {
            // These are too common to take turns, and a batch gives a receipt.
            return self.commit(self.prepare(std::slice::from_ref(edit), false, 0)?);
        }
        let handle = self.to_write(edit.keyspace())?;
        let (keyspace, change) = (handle.keyspace.clone(), self.change(edit, 0));
        let _lane = self.lane();
        let begun = self.begin(Vec::from_iter(change), vec![handle], false);
        self.conclude(begun, self.write_alone(&keyspace, edit).map(|()| None))
    }

    pub fn bulk(&self, keyspace: Space, writes: u32, keys: u16, value: Value) -> Result<()> {
        let edits = Vec::from_iter((0..writes).map(|index| {
            let number = index % u32::from(keys.max(1));
            Edit::Key(operation::Change {
                keyspace,
                key: Key(format!("b{number}").into()),
                value: Some(value),
            })
        }));
        self.commit(self.prepare(&edits, false, 0)?)
    }

    /// `first` is the number of its first write within the operation.
    pub fn prepare(&self, edits: &[Edit], buffered: bool, first: usize) -> Result<Prepared> {
        let mut prepared = Prepared {
            batch: self.client.db().batch(),
            changes: Vec::new(),
            handles: Vec::new(),
            buffered,
        };
        self.add_to(&mut prepared, edits, first)?;
        if buffered {
            prepared.batch.set_durability(Durability::Buffered);
        }
        Ok(prepared)
    }

    pub fn add_to(&self, prepared: &mut Prepared, edits: &[Edit], first: usize) -> Result<()> {
        for (index, edit) in (first..).zip(edits) {
            let handle = self.to_write(edit.keyspace())?;
            let change = self.write_in(&mut prepared.batch, &handle.keyspace, edit, index)?;
            prepared.changes.extend(change);
            prepared.handles.push(handle);
        }
        Ok(())
    }

    pub fn commit(&self, prepared: Prepared) -> Result<()> {
        let (begun, batch) = self.begin_batch(prepared);
        self.conclude(begun, batch.commit().map(Some))
    }

    pub fn submit(&self, prepared: Prepared) -> (Begun, Ticket) {
        let (begun, batch) = self.begin_batch(prepared);
        (begun, batch.submit())
    }

    /// Announces a batch, which any task may then commit.
    pub fn begin_batch(&self, prepared: Prepared) -> (Begun, Batch) {
        let begun = self.begin(prepared.changes, prepared.handles, prepared.buffered);
        (begun, prepared.batch)
    }

    /// Announces a commit that writes through `handles`.
    pub fn begin(&self, changes: Vec<Change>, handles: Vec<Handle>, buffered: bool) -> Begun {
        let commit = (!changes.is_empty()).then(|| self.client.begin_changes(changes, !buffered));
        Begun { commit, handles }
    }

    /// Reports how a commit has ended. It may take effect only while its keyspaces are there.
    pub fn conclude(&self, begun: Begun, ending: Result<Option<Receipt>>) -> Result<()> {
        let ending = match begun.commit {
            Some(commit) => {
                let keyspaces = begun.handles.iter().filter_map(Handle::is_there);
                self.client.require(commit, keyspaces.collect());
                self.client.conclude(commit, ending)
            }
            None => ending.map(drop),
        };
        allow_for_drops(ending, &begun.handles)
    }

    pub fn tickets(&self, batches: &[Submission], wait: Wait) -> Result<()> {
        let (mut all, mut first) = (Vec::new(), 0);
        for batch in batches {
            all.push(self.prepare(&batch.writes, batch.buffered, first)?);
            first += batch.writes.len();
        }
        let (in_flight, count) = (&self.session.tickets_in_flight, all.len());
        if in_flight.get() + count > MAX_TICKETS_IN_FLIGHT {
            return all.into_iter().try_for_each(|one| self.commit(one));
        }
        in_flight.update(|tickets| tickets + count);
        let ending = match wait {
            Wait::Drop => self.submit_and_drop(all),
            Wait::WakerPanics => self.with_panicking_waker(all),
            Wait::WakerBlocks => self.with_blocking_waker(all),
            Wait::WakerCommits => self.with_committing_waker(all),
            _ => self.hear(all.into_iter().map(|one| self.submit(one)).collect(), wait),
        };
        in_flight.update(|tickets| tickets - count);
        ending
    }

    pub fn hear(&self, tickets: Vec<(Begun, Ticket)>, wait: Wait) -> Result<()> {
        let mut tickets = Vec::from_iter(tickets.into_iter().enumerate());
        if wait == Wait::LastFirst {
            tickets.reverse();
        }
        let (mut receipts, mut ending) = (Vec::new(), Ok(()));
        for (index, (begun, ticket)) in tickets {
            let outcome = match wait {
                Wait::Poll => self.poll(ticket),
                _ => ticket.wait(),
            };
            receipts.extend(outcome.iter().map(|receipt| (index, receipt.seq().get())));
            ending = ending.and(self.conclude(begun, outcome.map(Some)));
        }
        receipts.sort_unstable();
        if !receipts.is_sorted_by_key(|(_, seq)| seq) {
            let expected = "tickets to commit in the order in which they were submitted";
            let seqs = Vec::from_iter(receipts.iter().map(|(_, seq)| seq));
            let found = format!("the receipts {seqs:?}");
            self.client
                .fail(Violation::new(Invariant::Monotone, expected, found));
        }
        ending
    }

    /// Awaits a ticket as a runtime would. Only the waker of the last poll wakes it.
    pub fn poll(&self, mut ticket: Ticket) -> Result<Receipt> {
        let tasks = self.client.db().env().tasks();
        let (mut waker, mut parks) = (std::task::Waker::noop().clone(), false);
        loop {
            let was_done = ticket.is_done();
            if let Poll::Ready(outcome) =
                Pin::new(&mut ticket).poll(&mut Context::from_waker(&waker))
            {
                return outcome;
            }
            if was_done {
                let (expected, found) = ("a ticket that is done to be ready", "it is pending");
                self.client
                    .fail(Violation::new(Invariant::Live, expected, found));
            }
            if parks {
                self.client.mark("ticket.polled_early");
                tasks.park("ticket future", None);
            }
            (waker, parks) = (tasks.unparker(), true);
        }
    }

    /// Drops only the last ticket, since one that fails unheard would leave a hole among the rest.
    /// A sync comes after it in the queue, so if that works and nothing has failed, it is in.
    fn submit_and_drop(&self, mut all: Vec<Prepared>) -> Result<()> {
        let _lane = self.lane();
        all.retain(|one| !one.handles.iter().any(|handle| handle.doomed.get()));
        let mut tickets = Vec::from_iter(all.into_iter().map(|one| self.submit(one)));
        let Some(begun) = tickets.pop().map(|(begun, _dropped)| begun) else {
            return Ok(());
        };
        let heard = self.hear(tickets, Wait::InOrder);
        // Also after a refusal, or the dropped one would commit once its operation is over.
        heard.and(self.client.db().sync())?;
        if self.client.may_have_failed_unheard() {
            return Ok(());
        }
        self.client.mark("ticket.dropped");
        self.conclude(begun, Ok(None))?;
        self.client
            .promise(Promise::Durable, || self.client.db().sync())
    }
}

impl Begun {
    pub fn commit(&self) -> Option<CommitId> {
        self.commit
    }
}
