//! The indexer's task: reads the feed, and commits its work together with its cursor.
//!
//! Invariant: each write before the cursor is either in the index or in a stored job. After any
//! failure the worker forgets all that it holds, and starts again from what is committed.

use std::sync::Arc;

use stormkeel::{Batch, Change, Durability, Feed, FeedCommit, LogOffset};

use super::draft::Draft;
use super::jobs::Jobs;
use super::progress::{Progress, Reach};
use super::{CURSOR, apply};
use crate::common::guard::OnDrop;
use crate::ledger::layout::{self, Stored, tag};
use crate::ledger::{AgentId, Epoch, Error, Reader, Result};

/// How much log one turn reads, and how far the cursor may trail where the ledger has no work.
const STRIDE_BYTES: u64 = 4 << 20;

pub(super) struct Worker {
    reader: Reader,
    batch: usize,
    progress: Arc<Progress>,
}

/// Where the worker stands, until it fails.
struct Position {
    feed: Feed,
    cursor: LogOffset,
    jobs: Jobs,
    draft: Draft,
}

impl Worker {
    pub fn new(reader: Reader, batch: usize, progress: Arc<Progress>) -> Worker {
        Worker {
            reader,
            batch,
            progress,
        }
    }

    pub fn run(self) {
        // Waiters must hear of the end even after a panic, or they would wait for ever.
        let _exit = OnDrop(|| self.progress.worker_is_gone());
        let mut position = None;
        while let Some(rebuild) = self.progress.next_turn() {
            let outcome = self.turn(&mut position, rebuild);
            self.progress.end_turn(outcome);
        }
    }

    fn turn(&self, kept: &mut Option<Position>, rebuild: bool) -> Result<Reach> {
        let started = match kept.take().filter(|_| !rebuild) {
            Some(position) => Ok(position),
            None if rebuild => self.skip_to_end(true),
            None => self.resume(),
        };
        let mut outcome = started.and_then(|position| self.advance(position));
        while let Err(Error::Kernel(stormkeel::Error::FeedExpired { .. })) = outcome {
            self.mark("ledger.feed_expired");
            let started = self.skip_to_end(rebuild);
            outcome = started.and_then(|position| self.advance(position));
        }
        let (position, reach) = outcome?;
        *kept = Some(position);
        Ok(reach)
    }

    fn resume(&self) -> Result<Position> {
        let db = self.reader.db();
        let end = db.feed_offsets().end;
        let stamp = self.reader.indexed(&[tag::STAMP])?;
        // A cursor says nothing of an index that someone has dropped, or a log that repair has cut.
        let Some(cursor) = db
            .cursor(CURSOR)?
            .filter(|at| *at <= end && stamp.is_some())
        else {
            return self.skip_to_end(false);
        };
        let jobs = Jobs::load(&self.reader)?;
        if !jobs.is_empty() {
            self.mark("ledger.job_resumed");
        }
        if stamp != self.reader.record(&[tag::STAMP])? {
            self.mark("ledger.resumed_behind");
        }
        self.position(cursor, jobs)
    }

    /// Goes to the end of the feed. If that passes any of the ledger's writes, or the index is to
    /// be cleared, it leaves them to a walk over the records.
    fn skip_to_end(&self, clear: bool) -> Result<Position> {
        let db = self.reader.db();
        let jobs = match clear {
            true => Jobs::default(),
            false => Jobs::load(&self.reader)?,
        };
        let end = db.feed_offsets().end;
        let mut position = self.position(end, jobs)?;
        // Read after the end is fixed, so that no write lies between the stamp and the feed.
        let stamp = self.reader.record(&[tag::STAMP])?;
        let mut batch = db.batch();
        if clear {
            batch.delete_range(&self.reader.spaces().index, ..);
        } else if stamp == self.reader.indexed(&[tag::STAMP])? {
            return Ok(position);
        }
        let Position { jobs, draft, .. } = &mut position;
        draft.set_bytes(vec![tag::STAMP], stamp.map(Vec::from));
        jobs.add_rescan(draft);
        self.commit(&mut position, batch, end)?;
        self.mark("ledger.rescan_began");
        Ok(position)
    }

    fn position(&self, cursor: LogOffset, jobs: Jobs) -> Result<Position> {
        Ok(Position {
            feed: self.reader.db().feed(cursor)?,
            cursor,
            jobs,
            draft: Draft::new(&self.reader.spaces().index),
        })
    }

    /// One batch from the feed and one of jobs, so that neither starves the other.
    fn advance(&self, mut position: Position) -> Result<(Position, Reach)> {
        let db = self.reader.db();
        let is_drained = self.follow_feed(&mut position)?;
        let read = position.feed.offset();
        if !position.jobs.is_empty() {
            let Position { jobs, draft, .. } = &mut position;
            jobs.work(&self.reader, draft, self.batch)?;
            self.commit(&mut position, db.batch(), read)?;
        }
        let reach = Reach {
            read,
            indexed: position.jobs.since()?.unwrap_or(read),
            has_more: !is_drained || !position.jobs.is_empty(),
        };
        Ok((position, reach))
    }

    /// Returns whether it came to the end of the feed.
    fn follow_feed(&self, position: &mut Position) -> Result<bool> {
        let db = self.reader.db();
        let start = position.feed.offset();
        let (mut records, mut was_fed, mut is_drained) = (0, false, false);
        while records < self.batch && position.feed.offset().get() - start.get() < STRIDE_BYTES {
            let before = position.feed.offset();
            let Some(commit) = position.feed.try_next()? else {
                is_drained = true;
                break;
            };
            was_fed = true;
            records += self.apply_commit(position, &commit, before)?;
        }

        // Others write to the database too, and their log must be let go. A bare move of the cursor
        // is not fed back, so it never causes another.
        let read = position.feed.offset();
        let trail_bytes = read.get() - position.cursor.get();
        let trails = was_fed && trail_bytes > STRIDE_BYTES.min(db.feed_cap_bytes() / 8);
        if (trails && position.jobs.is_empty()) || !position.draft.is_empty() {
            self.commit(position, db.batch(), read)?;
        }
        Ok(is_drained)
    }

    /// Returns how many of the ledger's records the commit holds.
    fn apply_commit(
        &self,
        position: &mut Position,
        commit: &FeedCommit,
        before: LogOffset,
    ) -> Result<usize> {
        let own = self.reader.spaces().records.id();
        let mut records = 0;
        for change in commit.changes() {
            let Change::Put {
                keyspace,
                key,
                value,
                ..
            } = change
            else {
                continue;
            };
            if keyspace != own {
                continue;
            }
            if key == [tag::STAMP] {
                position.draft.set_bytes(key.to_vec(), Some(value.to_vec()));
                continue;
            }
            if records > 0 && records % self.batch == 0 {
                // A commit too large for one batch is staged. The cursor passes it with the last.
                self.commit(position, self.reader.db().batch(), before)?;
                self.mark("ledger.commit_staged");
                if self.progress.is_stopping() {
                    return Err(stormkeel::Error::Closed.into());
                }
            }
            self.apply_put(position, before, key, value)?;
            records += 1;
        }
        Ok(records)
    }

    fn apply_put(
        &self,
        Position { draft, jobs, .. }: &mut Position,
        before: LogOffset,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let reader = &self.reader;
        match key.split_first() {
            Some((&tag::ASSERTION, _)) => {
                apply::assertion(reader, draft, &layout::read_assertion(key, value)?)?;
            }
            Some((&tag::VOTE, _)) => apply::vote(reader, draft, &layout::read_vote(key, value)?)?,
            Some((&tag::TRUST, agent)) => jobs.add_trust(draft, before, AgentId::decode(agent)?),
            Some((&tag::EPOCH, _)) => jobs.add_epoch(draft, before, &Epoch::decode(value)?),
            _ => {}
        }
        Ok(())
    }

    /// What a crash takes of this is done again, so it needs no sync. But the feed stops at what is
    /// durable, and a long job must not write past the cap while its cursor stands still.
    fn commit(&self, position: &mut Position, mut batch: Batch, cursor: LogOffset) -> Result<()> {
        position.draft.drain_into(&mut batch);
        batch.set_cursor(CURSOR, cursor);
        if position.jobs.is_empty() {
            batch.set_durability(Durability::Buffered);
        }
        batch.commit()?;
        position.cursor = cursor;
        Ok(())
    }

    fn mark(&self, name: &'static str) {
        self.reader.db().env().mark(name);
    }
}
