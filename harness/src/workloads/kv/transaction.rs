//! Transactions and compare-and-swap.
//!
//! What a transaction reads where it has written must be its own writes. All else is a claim about
//! the state at its start, which must hold again right before its commit.

use std::time::Duration;

use stormkeel::{Durability, Error, Result, Transaction};
use stormkeel_crashtest::{Invariant, Violation};

use super::access::value_of;
use super::catalog::Handle;
use super::commits::Begun;
use super::cursor::Cursor;
use super::data::{Keys, Space};
use super::operation::{self, Commit, Edit, Step};
use super::session::Work;
use super::typed::{self, Entries};
use super::wakers::Handover;
use crate::workloads::oracle::{Change, Claim, Reader, Span};
use crate::workloads::store::View;

/// The attempts at a transaction that may lose to any writer.
const ORDINARY_ATTEMPTS: usize = 2;
/// For this long at least, no commit gets ahead of a later attempt.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// One handle for each name, kept for a whole transaction.
type Handles = [Option<Handle>; Space::ALL.len()];

/// A transaction in a slot.
pub(super) struct OpenTransaction {
    transaction: Transaction,
    handles: Handles,
    notes: Notes,
}

/// What a transaction has done so far.
struct Notes {
    view: View,
    changes: Vec<Change>,
    written: Vec<Handle>,
    claims: Vec<Claim>,
    /// The keys on which it may conflict.
    read: Vec<(&'static str, Span)>,
}

impl Notes {
    fn new(view: View) -> Notes {
        Notes {
            view,
            changes: Vec::new(),
            written: Vec::new(),
            claims: Vec::new(),
            read: Vec::new(),
        }
    }
}

impl Work<'_> {
    pub fn transaction(&self, slot: u8, steps: &[Step], commit: Option<Commit>) -> Result<()> {
        let mut held = self.session.transactions.take(slot).unwrap_or_else(|| {
            let call = self.client.begin();
            OpenTransaction {
                transaction: self.client.db().transaction(),
                handles: Handles::default(),
                notes: Notes::new(self.client.viewed(call, Reader::Live)),
            }
        });
        self.find_handles(steps, &mut held.handles)?;
        self.run(steps, &mut held.transaction, &held.handles, &mut held.notes)?;
        let Some(commit) = commit else {
            self.session.transactions.put(slot, held);
            return Ok(());
        };
        if commit == Commit::Buffered {
            held.transaction.set_durability(Durability::Buffered);
        }
        let begun = self.announce(&mut held.notes, commit == Commit::Buffered);
        let ending = match commit {
            Commit::Ticket => self.poll(held.transaction.submit()),
            _ => held.transaction.commit(),
        };
        self.judge_conflict(self.conclude(begun, ending.map(Some)), held.notes)
    }

    pub fn transact(&self, steps: &[Step]) -> Result<()> {
        let (client, mut handles) = (self.client, Handles::default());
        self.find_handles(steps, &mut handles)?;
        let _lane = self.lane();
        // Each attempt takes its snapshot between the end of the last body and the start of its own.
        let mut call = Some(client.begin());
        let mut attempt = None;
        let ending = client.db().transact(|transaction| {
            let started = call
                .take()
                .expect("each attempt leaves a call for the next");
            let mut notes = Notes::new(client.viewed(started, Reader::Live));
            if let Some((begun, last)) = attempt.take() {
                self.judge_conflict(self.conclude(begun, Err(Error::Conflict)), last)?;
            }
            self.run(steps, transaction, &handles, &mut notes)?;
            attempt = Some((self.announce(&mut notes, false), notes));
            call = Some(client.begin());
            Ok(())
        });
        if let Some(call) = call {
            client.abandon(call);
        }
        match attempt {
            Some((begun, notes)) => {
                self.judge_conflict(self.conclude(begun, ending.map(|()| None)), notes)
            }
            None => ending,
        }
    }

    /// The body itself commits the rival in the ordinary attempts, and another task in the next.
    /// These attempts give receipts, so unlike `transact` they need no lane, and can meet each other.
    pub fn contend(&self, steps: &[Step], rival: &operation::Change) -> Result<()> {
        let (client, env) = (self.client, self.client.db().env());
        let (keyspace, key) = (rival.keyspace, rival.key.clone());
        let steps = [&[Step::Get { keyspace, key }], steps].concat();
        let (rival, mut handles) = ([Edit::Key(rival.clone())], Handles::default());
        self.find_handles(&steps, &mut handles)?;
        let mut attempts = client.db().attempts();
        for number in 0.. {
            let rival = self.prepare(&rival, number == 1, steps.len() + number)?;
            let (asked, call) = (env.now(), client.begin());
            let mut transaction = attempts.next().expect("attempts do not run out");
            let mut notes = Notes::new(client.viewed(call, Reader::Live));
            self.run(&steps, &mut transaction, &handles, &mut notes)?;

            let (mut is_promised, mut racing) = (number == ORDINARY_ATTEMPTS, None);
            if number < ORDINARY_ATTEMPTS {
                self.commit(rival)?;
            } else if number == ORDINARY_ATTEMPTS {
                if steps.len() % 2 == 0 {
                    // A commit from the body ends the pause if another client's ticket waits.
                    is_promised = client.is_alone();
                    client.db().sync()?;
                }
                let (begun, batch) = self.begin_batch(rival);
                if let Some(commit) = begun.commit() {
                    client.let_race(commit);
                }
                let outcome = Handover::new(env);
                let inside = outcome.clone();
                let spawned = env.spawn("rival", move || inside.give(batch.commit()));
                spawned.expect("the simulator starts every task");
                env.sleep(Duration::from_micros(100));
                racing = Some((begun, outcome));
            }

            let begun = self.announce(&mut notes, false);
            let ticket = transaction.submit();
            let took = env.now() - asked;
            let ending = ticket.wait();
            let has_lost = matches!(ending, Err(Error::Conflict));
            if has_lost && is_promised && took < SHORTEST_PAUSE {
                let expected = "the third attempt at a transaction to commit";
                let found = format!("a conflict, though it took only {took:?}");
                client.fail(Violation::new(Invariant::Live, expected, found));
            }
            let mut ending = self.judge_conflict(self.conclude(begun, ending.map(Some)), notes);
            if let Some((begun, outcome)) = racing {
                ending = ending.and(self.conclude(begun, outcome.wait("a rival").map(Some)));
            }
            ending?;
            if !has_lost {
                break;
            }
        }
        Ok(())
    }

    pub fn swap(&self, change: &operation::Change, expects_absent: bool) -> Result<()> {
        let (client, key) = (self.client, &self.stored(&change.key));
        let handle = self.to_write(change.keyspace)?;
        let expected = match expects_absent {
            true => None,
            false => handle.keyspace.get(key)?,
        };
        let new = self.change(&Edit::Key(change.clone()), 0);

        let _lane = self.lane();
        let begun = self.begin(Vec::from_iter(new.clone()), vec![handle.clone()], false);
        let commit = begun.commit().expect("a write to a key is a change");
        client.require(commit, vec![handle.point(key, expected.as_deref())]);
        let call = client.begin();
        let keyspace = &handle.keyspace;
        let ending = keyspace.compare_and_swap(key, expected.as_deref(), value_of(&new));
        let Ok(Err(mismatch)) = ending else {
            client.abandon(call);
            return self.conclude(begun, ending.map(|_| None));
        };
        client.withdraw(commit);
        client.mark("swap.mismatch");
        let claim = handle.point(key, mismatch.current.as_deref());
        client.claim(&client.viewed(call, Reader::Live), vec![claim]);
        if mismatch.current == expected {
            let (expected, found) = ("a swap, since the value is as expected", "a mismatch");
            client.fail(Violation::new(Invariant::Live, expected, found));
        }
        Ok(())
    }

    fn find_handles(&self, steps: &[Step], handles: &mut Handles) -> Result<()> {
        for step in steps {
            let space = step.keyspace();
            if handles[space as usize].is_none() {
                handles[space as usize] = match step {
                    Step::Write(_) => Some(self.to_write(space)?),
                    _ => self.to_read(space)?,
                };
            }
        }
        Ok(())
    }

    fn run(
        &self,
        steps: &[Step],
        transaction: &mut Transaction,
        handles: &Handles,
        notes: &mut Notes,
    ) -> Result<()> {
        for (index, step) in steps.iter().enumerate() {
            let Some(handle) = &handles[step.keyspace() as usize] else {
                continue;
            };
            let keyspace = &handle.keyspace;
            match step {
                Step::Write(edit) => {
                    let change = self.write_in(transaction, keyspace, edit, index)?;
                    notes.changes.extend(change);
                    notes.written.push(handle.clone());
                }
                Step::Get { key, .. } => {
                    let value = self.get_in(transaction, keyspace, key)?;
                    let claim = handle.point(&self.stored(key), value.as_deref());
                    // A key that it has written itself is no cause for a conflict.
                    let stored = self.note_read(claim, notes).into_iter();
                    notes
                        .read
                        .extend(stored.map(|span| (handle.space.name(), span)));
                }
                Step::Scan {
                    keys, from, steps, ..
                } => {
                    let iter = match keys {
                        _ if self.typed => typed::scan_in(transaction, keyspace, keys)?,
                        Keys::All => Entries::Plain(transaction.iter(keyspace)),
                        Keys::Prefix(prefix) => {
                            Entries::Plain(transaction.prefix(keyspace, &prefix.0))
                        }
                        Keys::Range(..) => {
                            Entries::Plain(transaction.range(keyspace, keys.bounds()))
                        }
                    };
                    let mut cursor = Cursor::new(iter, handle, self.bounds(keys));
                    let (claims, ending) = cursor.advance(*from, *steps);
                    for claim in claims {
                        notes.read.push((claim.table, Span::of(&claim.bounds)));
                        self.note_read(claim, notes);
                    }
                    ending?;
                }
            }
        }
        Ok(())
    }

    /// Checks a read against the transaction's own writes, and claims the rest. Returns the parts
    /// of the read that those writes leave open.
    fn note_read(&self, claim: Claim, notes: &mut Notes) -> Vec<Span> {
        let whole = Span::of(&claim.bounds);
        let (mut open, mut own) = (vec![whole.clone()], Vec::new());
        for change in &notes.changes {
            let Some(written) = change.span_in(claim.table) else {
                continue;
            };
            open = open
                .iter()
                .flat_map(|span| without(span, &written))
                .collect();
            own.retain(|(key, _): &(Vec<u8>, _)| !written.contains(key));
            if let Change::Write(write) = change
                && let Some(value) = write.value.as_ref().filter(|_| whole.contains(&write.key))
            {
                own.push((write.key.clone(), value.to_vec()));
            }
        }

        let claims = Vec::from_iter(open.iter().map(|span| {
            let entries = claim.entries.iter().filter(|(key, _)| span.contains(key));
            Claim {
                table: claim.table,
                bounds: span.bounds(),
                entries: entries.cloned().collect(),
                only_while: claim.only_while.clone(),
            }
        }));
        own.extend(claims.iter().flat_map(|claim| claim.entries.clone()));
        own.sort();
        if own != claim.entries {
            let keys = |entries: &[(Vec<u8>, Vec<u8>)]| {
                let keys = entries
                    .iter()
                    .map(|(key, _)| format!("\"{}\"", key.escape_ascii()));
                format!("[{}]", Vec::from_iter(keys).join(", "))
            };
            let expected = format!("a transaction to read its own writes, in {}", keys(&own));
            let found = format!("other keys or values, in {}", keys(&claim.entries));
            self.client
                .fail(Violation::new(Invariant::Snapshot, expected, found));
        }
        self.client.claim(&notes.view, claims.clone());
        notes.claims.extend(claims);
        open
    }

    fn announce(&self, notes: &mut Notes, buffered: bool) -> Begun {
        use std::mem::take;
        let begun = self.begin(take(&mut notes.changes), take(&mut notes.written), buffered);
        if let Some(commit) = begun.commit() {
            self.client.require(commit, take(&mut notes.claims));
        }
        begun
    }

    fn judge_conflict(&self, ending: Result<()>, notes: Notes) -> Result<()> {
        let Err(Error::Conflict) = ending else {
            return ending;
        };
        self.client.conflict(&notes.view, notes.read);
        Ok(())
    }
}

impl Step {
    fn keyspace(&self) -> Space {
        match self {
            Step::Write(edit) => edit.keyspace(),
            Step::Get { keyspace, .. } | Step::Scan { keyspace, .. } => *keyspace,
        }
    }
}

/// The parts of `span` on either side of `hole`.
fn without(span: &Span, hole: &Span) -> Vec<Span> {
    if !span.overlaps(hole) {
        return vec![span.clone()];
    }
    let before = Span {
        start: span.start.clone(),
        end: Some(hole.start.clone()),
    };
    let after = hole.end.clone().map(|start| Span {
        start,
        end: span.end.clone(),
    });
    let parts = [before].into_iter().chain(after);
    parts.filter(|part| !part.is_empty()).collect()
}
