//! The change feed and named cursors, in the writer's process.
//!
//! Each slot has a cursor and a feed, and one client at a time, so no other moves its cursor.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stormkeel::{Db, Error, Feed, FeedCommit, KeyspaceId, LogOffset, Result, Seq};
use stormkeel_crashtest::{Invariant, Violation};

use super::commits::Prepared;
use super::operation::{self, Edit, Place};
use super::session::{Slots, Work};
use super::{CATALOG, CURSORS};
use crate::workloads::oracle::{Change, Claim, Delivery, FeedHorizon, LogLoss, Span, Write};

/// Far longer than any commit takes. A feed that waits this long for one was not woken.
const PATIENCE: Duration = Duration::from_secs(600);

/// A feed, and the last sequence number that it gave.
pub(super) struct Subscription {
    pub feed: Feed,
    last_seq: Option<u64>,
}

impl Subscription {
    pub fn new(feed: Feed) -> Subscription {
        let last_seq = None;
        Subscription { feed, last_seq }
    }

    /// A feed that owes exactly the commits which a snapshot at `seq` lacks.
    pub fn after(feed: Feed, seq: Seq) -> Subscription {
        let last_seq = Some(seq.get());
        Subscription { feed, last_seq }
    }
}

pub(super) struct Consumers {
    feeds: Slots<Subscription>,
    busy: RefCell<BTreeSet<u8>>,
    /// The cursors and the reach of the log, as recovery left them.
    recovered: (Vec<(String, LogOffset)>, Range<LogOffset>),
}

impl Consumers {
    pub fn new(db: &Db) -> Result<Consumers> {
        Ok(Consumers {
            feeds: Slots::new(),
            busy: RefCell::default(),
            recovered: (db.cursors()?, db.feed_offsets()),
        })
    }
}

impl Work<'_> {
    pub fn check_recovered_cursors(&self) {
        let (cursors, log) = &self.session.consumers.recovered;
        for (_, offset) in cursors {
            match *offset < log.start {
                true => self.check_expiry(*offset, true, log.clone()),
                false => self.client.mark("cursor.survived_with_its_log"),
            }
        }
    }

    pub fn start_feed(&self, slot: u8, from: Place) -> Result<()> {
        self.in_slot(slot, |kept| {
            *kept = self.subscribe(slot, from)?;
            Ok(())
        })
    }

    /// Starts a feed at a snapshot's `offset`. The log began at `oldest` before that was taken.
    pub fn follow_snapshot(
        &self,
        slot: u8,
        seq: Seq,
        offset: LogOffset,
        oldest: LogOffset,
    ) -> Result<()> {
        if offset < oldest {
            let expected = format!("a new snapshot to lie in the log, which starts at {oldest}");
            let found = format!("offset {offset}");
            (self.client).fail(Violation::new(Invariant::Snapshot, expected, found));
        }
        self.in_slot(slot, |kept| {
            let db = self.client.db();
            match db.feed(offset) {
                Err(Error::FeedExpired { .. }) => {
                    self.check_expiry(offset, false, db.feed_offsets())
                }
                feed => {
                    *kept = Some(Subscription::after(feed?, seq));
                    self.client.mark("feed.from_snapshot");
                }
            }
            Ok(())
        })?;
        self.follow(slot, Some(2), 0, None)
    }

    pub fn follow(
        &self,
        slot: u8,
        steps: Option<u32>,
        wait_ms: u16,
        wake: Option<&operation::Change>,
    ) -> Result<()> {
        self.in_slot(slot, |kept| {
            if kept.is_none() {
                *kept = self.subscribe(slot, Place::Kept)?;
            }
            let Some(subscription) = kept else {
                return Ok(());
            };
            let wait = Duration::from_millis(wait_ms.into());
            let mut ending = self.drain(subscription, steps, wait, FeedHorizon::Durable);
            if let (Ok(()), Some(change)) = (&ending, wake) {
                ending = self.wait_for(subscription, change);
            }
            if let Err(Error::FeedExpired { .. }) = ending {
                let offset = subscription.feed.offset();
                self.check_expiry(offset, true, self.client.db().feed_offsets());
                *kept = None;
                return Ok(());
            }
            ending
        })
    }

    /// The `later` writes follow the move in its batch, and are numbered from `first`.
    pub fn move_cursor(
        &self,
        slot: u8,
        to: Place,
        mut prepared: Prepared,
        (first, later): (usize, &[Edit]),
    ) -> Result<()> {
        self.in_slot(slot, |kept| {
            let (db, name) = (self.client.db(), cursor_name(slot));
            let offset = match (to, &kept) {
                (Place::Nowhere, _) => None,
                (Place::Kept, Some(subscription)) => Some(subscription.feed.offset()),
                (Place::Oldest, _) => Some(db.feed_offsets().start),
                (Place::Newest | Place::Kept, _) => Some(db.feed_offsets().end),
            };
            match offset {
                Some(offset) => prepared.batch.set_cursor(&name, offset),
                None => prepared.batch.remove_cursor(&name),
            }
            prepared.changes.push(Change::Unfed(Write {
                table: CURSORS,
                key: name.into(),
                value: offset.map(|offset| offset.to_string().as_bytes().into()),
            }));
            self.add_to(&mut prepared, later, first)?;
            match (self.commit(prepared), offset) {
                (Err(Error::FeedExpired { .. }), Some(offset)) => {
                    let is_held = to == Place::Kept && kept.is_some();
                    self.check_expiry(offset, is_held, db.feed_offsets());
                    Ok(())
                }
                (ending, _) => ending,
            }
        })
    }

    /// Reads up to `steps` commits. It waits once, when it first catches up.
    pub fn drain(
        &self,
        subscription: &mut Subscription,
        steps: Option<u32>,
        mut wait: Duration,
        reach: FeedHorizon,
    ) -> Result<()> {
        for _ in 0..steps.unwrap_or(u32::MAX) {
            if !self.next(subscription, Duration::ZERO, reach)?
                && (wait.is_zero() || !self.next(subscription, std::mem::take(&mut wait), reach)?)
            {
                break;
            }
        }
        Ok(())
    }

    /// Checks that `offset` is out of the log's reach, and if something held it, past the cap.
    pub fn check_expiry(&self, offset: LogOffset, is_held: bool, log: Range<LogOffset>) {
        let behind = log.end.get().saturating_sub(offset.get());
        let expected = if offset >= log.start {
            format!(
                "a feed from offset {offset}, since the log starts at {}",
                log.start
            )
        } else if is_held && behind <= self.client.feed_cap_bytes() {
            format!("the log to be held from offset {offset}, only {behind} bytes behind")
        } else {
            return self.client.mark("feed.expired");
        };
        self.client.fail(Violation::new(
            Invariant::Pinned,
            expected,
            "it has expired",
        ));
    }

    fn in_slot(
        &self,
        slot: u8,
        work: impl FnOnce(&mut Option<Subscription>) -> Result<()>,
    ) -> Result<()> {
        let consumers = &self.session.consumers;
        if !consumers.busy.borrow_mut().insert(slot) {
            return Ok(());
        }
        let mut kept = consumers.feeds.take(slot);
        let ending = work(&mut kept);
        if let Some(subscription) = kept {
            consumers.feeds.put(slot, subscription);
        }
        consumers.busy.borrow_mut().remove(&slot);
        ending
    }

    /// Starts a feed. A cursor that is missing or has expired gives way to the oldest offset.
    fn subscribe(&self, slot: u8, from: Place) -> Result<Option<Subscription>> {
        let (db, name) = (self.client.db(), cursor_name(slot));
        let offset = match from {
            Place::Nowhere => return Ok(None),
            Place::Oldest => Some(db.feed_offsets().start),
            Place::Newest => Some(db.feed_offsets().end),
            Place::Kept => self.client.read(|| {
                let offset = db.cursor(&name)?;
                let value = offset.map(|offset| offset.to_string().into_bytes());
                Ok((
                    offset,
                    Claim::point(CURSORS, name.as_bytes(), value.as_deref()),
                ))
            })?,
        };
        if let Some(offset) = offset {
            match db.feed(offset) {
                Err(Error::FeedExpired { .. }) => {
                    self.check_expiry(offset, from == Place::Kept, db.feed_offsets());
                }
                other => return Ok(Some(Subscription::new(other?))),
            }
        }
        match from {
            Place::Kept => self.subscribe(slot, Place::Oldest),
            _ => Ok(None),
        }
    }

    /// Leaves a commit to the log task, and blocks on the feed until it comes.
    fn wait_for(&self, subscription: &mut Subscription, change: &operation::Change) -> Result<()> {
        let env = self.client.db().env();
        let prepared = self.prepare(&[Edit::Key(change.clone())], false, 0)?;
        let (begun, ticket) = self.submit(prepared);
        let started = env.now();
        let delivered = self.next(subscription, PATIENCE, FeedHorizon::Durable);
        let waited = env.now() - started;
        let outcome = ticket.wait();
        match outcome.is_ok() && waited >= PATIENCE {
            true => {
                let (expected, found) = ("a commit to wake the feed", "it slept to its timeout");
                self.client
                    .fail(Violation::new(Invariant::Live, expected, found));
            }
            false => self.client.mark("feed.woken"),
        }
        self.conclude(begun, outcome.map(Some))?;
        delivered.map(drop)
    }

    /// Makes one call to the feed. Returns whether it gave a commit.
    fn next(
        &self,
        subscription: &mut Subscription,
        wait: Duration,
        reach: FeedHorizon,
    ) -> Result<bool> {
        let Subscription { feed, last_seq } = subscription;
        let (call, from) = (self.client.begin(), feed.offset().get());
        let answer = match wait.is_zero() {
            true => feed.try_next(),
            false => feed.next_timeout(wait),
        };
        let commit = match answer {
            Ok(commit) => commit,
            Err(error) => {
                self.client.abandon(call);
                return Err(error);
            }
        };
        let to = commit.as_ref().map_or(feed.offset(), FeedCommit::offset);
        let commit = commit.map(|commit| (commit.seq().get(), self.changes_of(&commit)));
        let (after_seq, seq) = (*last_seq, commit.as_ref().map(|(seq, _)| *seq));
        *last_seq = seq.or(after_seq);
        let delivery = Delivery {
            from,
            to: to.get(),
            after_seq,
            commit,
            reach,
            loss: match reach {
                FeedHorizon::Vouched => self.client.log_loss(),
                FeedHorizon::Durable => LogLoss::default(),
            },
        };
        self.client.fed(call, delivery);
        // A feed that repeats itself must not keep its client here for ever.
        Ok(seq > after_seq)
    }

    fn changes_of(&self, commit: &FeedCommit) -> Vec<Change> {
        use stormkeel::Change as Fed;
        let memory = self.memory();
        let spaces = memory.spaces.borrow();
        let table = |id: KeyspaceId| {
            spaces
                .get(&id)
                .map_or("an unknown keyspace", |one| one.name())
        };
        let write = |table, key: &[u8], value: Option<&[u8]>| {
            let (key, value) = (key.to_vec(), value.map(Arc::from));
            Change::Write(Write { table, key, value })
        };
        Vec::from_iter(commit.changes().map(|change| match change {
            Fed::Put {
                keyspace,
                key,
                value,
                ..
            } => write(table(keyspace), key, Some(value)),
            Fed::Delete { keyspace, key, .. } => write(table(keyspace), key, None),
            Fed::DeleteRange {
                keyspace,
                start,
                end,
                ..
            } => {
                let (start, end) = (start.to_vec(), end.map(Vec::from));
                Change::Clear(table(keyspace), Span { start, end })
            }
            Fed::CreateKeyspace { name, .. } => write(CATALOG, name.as_bytes(), Some(&[])),
            Fed::DropKeyspace { name, .. } => write(CATALOG, name.as_bytes(), None),
            _ => write("an unknown kind of change", &[], None),
        }))
    }
}

fn cursor_name(slot: u8) -> String {
    format!("cursor-{slot}")
}
