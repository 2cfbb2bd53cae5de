//! Carries out key-value operations on an open database, and tells the oracle of each.
//!
//! The clients of a process share its handles. No cell here is borrowed across a call into the
//! kernel, nor while one of its handles is dropped, since either may switch tasks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use stormkeel::env::{Mutex, MutexGuard};
use stormkeel::{Db, KeyspaceId, Result};

use super::catalog::{self, Catalog};
use super::cursor::Cursor;
use super::data::Space;
use super::feed::Consumers;
use super::follower::Follower;
use super::operation::{Change, Edit, Operation, Removal};
use super::reads::OpenSnapshot;
use super::transaction::OpenTransaction;
use crate::workloads::store::{Client, Pins, View};

/// The handles that the clients of the [`Kv`](super::Kv) workload share in one process.
pub struct KvSession {
    pub(super) catalog: Catalog,
    pub(super) snapshots: Slots<Rc<OpenSnapshot>>,
    pub(super) cursors: Slots<(Cursor, Rc<View>)>,
    pub(super) transactions: Slots<OpenTransaction>,
    pub(super) consumers: Consumers,
    pub(super) tickets_in_flight: Cell<usize>,
    /// Held during each commit that gives no receipt. So those are in order among themselves, and
    /// the gaps between the receipts of the others show where they lie.
    lane: Mutex<()>,
    has_begun: Cell<bool>,
    has_fed: Cell<bool>,
    /// The number of the newest segment on the disk when an iterator was last kept.
    scanned_up_to: Cell<u64>,
}

/// What the workload remembers from one process to the next.
#[derive(Default)]
pub(super) struct Memory {
    /// Each keyspace that has been written to, for the change feed gives only ids.
    pub spaces: RefCell<BTreeMap<KeyspaceId, Space>>,
    pub follower: Cell<Option<Follower>>,
    pub follower_is_busy: Cell<bool>,
    /// Counts the writer's processes.
    pub lives: Cell<u32>,
}

/// Handles that outlast an operation, by number.
pub(super) struct Slots<T>(RefCell<BTreeMap<u8, T>>);

impl<T> Slots<T> {
    pub fn new() -> Slots<T> {
        Slots(RefCell::default())
    }

    pub fn take(&self, slot: u8) -> Option<T> {
        self.0.borrow_mut().remove(&slot)
    }

    pub fn put(&self, slot: u8, handle: T) {
        let _replaced = self.0.borrow_mut().insert(slot, handle);
    }
}

impl<T: Clone> Slots<T> {
    pub fn get(&self, slot: u8) -> Option<T> {
        self.0.borrow().get(&slot).cloned()
    }
}

/// One operation under way.
#[derive(Clone, Copy)]
pub(super) struct Work<'a> {
    pub session: &'a KvSession,
    pub client: &'a Client<'a>,
    /// Whether it prefers the handles of dropped keyspaces.
    pub stale: bool,
    /// Whether it goes through typed keyspaces.
    pub typed: bool,
}

impl KvSession {
    pub(super) fn new(db: &Db) -> Result<KvSession> {
        Ok(KvSession {
            catalog: Catalog::new(db)?,
            snapshots: Slots::new(),
            cursors: Slots::new(),
            transactions: Slots::new(),
            consumers: Consumers::new(db)?,
            tickets_in_flight: Cell::new(0),
            lane: Mutex::new(db.env(), "commits with no receipt", ()),
            has_begun: Cell::new(false),
            has_fed: Cell::new(false),
            scanned_up_to: Cell::new(0),
        })
    }

    pub(super) fn holdings(&self) -> Pins {
        let has_scans = !self.cursors.0.borrow().is_empty();
        Pins {
            segments_up_to: has_scans.then(|| self.scanned_up_to.get()),
            feeds: self.has_fed.get(),
        }
    }

    pub(super) fn apply(&self, client: &Client<'_>, operation: &Operation) -> Result<()> {
        let work = Work {
            session: self,
            client,
            stale: false,
            typed: false,
        };
        if !self.has_begun.replace(true) {
            work.memory().lives.update(|lives| lives + 1);
            work.adopt_keyspaces();
            work.check_recovered_cursors();
        }
        work.apply(operation)
    }
}

impl<'a> Work<'a> {
    pub fn memory(&self) -> Rc<Memory> {
        self.client.memory()
    }

    /// Waits for the right to make a commit that gives no receipt.
    pub fn lane(&self) -> Option<MutexGuard<'a, ()>> {
        (!self.client.is_alone()).then(|| self.session.lane.lock())
    }

    fn apply(self, operation: &Operation) -> Result<()> {
        let session = self.session;
        let write_key = |keyspace, key, value| {
            self.write_one(&Edit::Key(Change {
                keyspace,
                key,
                value,
            }))
        };
        if matches!(
            operation,
            Operation::Feed { .. }
                | Operation::Follow { .. }
                | Operation::Snapshot { follow: true, .. }
        ) {
            session.has_fed.set(true);
        }
        match *operation {
            Operation::Put {
                keyspace,
                ref key,
                value,
            } => write_key(keyspace, key.clone(), Some(value)),
            Operation::Delete { keyspace, ref key } => write_key(keyspace, key.clone(), None),
            Operation::DeleteRange { keyspace, ref keys } => {
                let keys = keys.clone();
                self.write_one(&Edit::Range(Removal { keyspace, keys }))
            }
            Operation::Batch {
                buffered,
                ref writes,
            } => self.commit(self.prepare(writes, buffered, 0)?),
            Operation::Tickets { ref batches, wait } => self.tickets(batches, wait),
            Operation::Get {
                keyspace,
                ref key,
                snapshot,
            } => self.get(keyspace, key, snapshot),
            Operation::Scan {
                keyspace,
                ref keys,
                from,
                steps,
                snapshot,
                keep,
            } => match self.cursor(keyspace, keys, snapshot)? {
                Some(cursor) => {
                    if keep.is_some() {
                        let newest = self.client.newest_segment();
                        session.scanned_up_to.update(|known| known.max(newest));
                    }
                    self.advance(cursor, from, steps, keep)
                }
                None => Ok(()),
            },
            Operation::Advance { slot, from, steps } => match session.cursors.take(slot) {
                Some(cursor) => self.advance(cursor, from, steps, Some(slot)),
                None => Ok(()),
            },
            Operation::Snapshot { slot, read, follow } => self.snapshot(slot, read, follow),
            Operation::Release { slot } => {
                session.snapshots.take(slot);
                session.cursors.take(slot);
                session.transactions.take(slot);
                Ok(())
            }
            Operation::Keyspace { keyspace } => self.open_keyspace(keyspace).map(drop),
            Operation::DropKeyspace { keyspace } => self.drop_keyspace(keyspace),
            Operation::Keyspaces => self
                .client
                .read(|| Ok(((), catalog::list(self.client.db())?))),
            Operation::Stale { ref then } => {
                let stale = true;
                Work { stale, ..self }.apply(then)
            }
            Operation::Transaction {
                slot,
                ref steps,
                commit,
            } => self.transaction(slot, steps, commit),
            Operation::Transact { ref steps } => self.transact(steps),
            Operation::Contend {
                ref steps,
                ref rival,
            } => self.contend(steps, rival),
            Operation::Swap {
                ref change,
                expects_absent,
            } => self.swap(change, expects_absent),
            Operation::Feed { slot, from } => self.start_feed(slot, from),
            Operation::Follow {
                slot,
                steps,
                wait_ms,
                ref wake,
            } => self.follow(slot, steps, wait_ms, wake.as_ref()),
            Operation::Cursor {
                slot,
                to,
                buffered,
                ref writes,
                ref later,
            } => self.move_cursor(
                slot,
                to,
                self.prepare(writes, buffered, 0)?,
                (writes.len(), later),
            ),
            Operation::Follower {
                feed,
                from_snapshot,
                wait_ms,
            } => self.follower(feed, from_snapshot, wait_ms),
            Operation::Typed { ref then } => {
                let typed = true;
                Work { typed, ..self }.apply(then)
            }
            Operation::Bulk {
                keyspace,
                writes,
                keys,
                value,
            } => self.bulk(keyspace, writes, keys, value),
            Operation::Crowd { count, name_bytes } => self.crowd(count, name_bytes),
            Operation::IdleCursor { name_bytes, remove } => self.idle_cursor(name_bytes, remove),
            Operation::Oversize {
                excess,
                route,
                ref writes,
            } => self.oversize(excess, route, writes),
        }
    }
}
