//! The indexer's task: reads the feed, and commits its work together with its cursor.
//!
//! Invariant: each write before the cursor is either in the index or in a stored job. After any
//! failure the worker forgets all that it holds, and starts again from what is committed.

use std::sync::Arc;

use stormkeel::{Batch, Change, Durability, Feed, FeedCommit, LogOffset};

use super::jobs::Jobs;
use super::progress::{Progress, Watermarks};
use super::write_buffer::WriteBuffer;
use super::{CURSOR, apply};
use crate::common::guard::OnDrop;
use crate::ledger::layout::{self, Stored, tag};
use crate::ledger::{AgentId, Epoch, Error, Reader, Result};

/// How much log one round reads, and how far the cursor may trail where the ledger has no work.
const STRIDE_BYTES: u64 = 4 << 20;

pub(super) struct Worker {
    reader: Reader,
    batch: usize,
    progress: Arc<Progress>,
}

/// What the worker keeps between rounds. It is loaded again after a failure.
struct Position {
    feed: Feed,
    cursor: LogOffset,
    jobs: Jobs,
    buffer: WriteBuffer,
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
        let _exit = OnDrop(|| self.progress.worker_exited());
        let mut position = None;
        while let Some(rebuild) = self.progress.next_round() {
            let outcome = self.round(&mut position, rebuild);
            self.progress.end_round(outcome);
        }
    }

    fn round(&self, kept: &mut Option<Position>, rebuild: bool) -> Result<Watermarks> {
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
        let (position, watermarks) = outcome?;
        *kept = Some(position);
        Ok(watermarks)
    }

    fn resume(&self) -> Result<Position> {
        let db = self.reader.db();
        let end = db.feed_offsets().end;
        let stamp = self.reader.indexed(&[tag::STAMP])?;
        // The cursor is of no use if the index has been dropped, or repair has cut the log short.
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
            batch.delete_range(&self.reader.keyspaces().index, ..);
        } else if stamp == self.reader.indexed(&[tag::STAMP])? {
            return Ok(position);
        }
        let Position { jobs, buffer, .. } = &mut position;
        buffer.set_bytes(vec![tag::STAMP], stamp.map(Vec::from));
        jobs.add_rescan(buffer);
        self.commit(&mut position, batch, end)?;
        self.mark("ledger.rescan_began");
        Ok(position)
    }

    fn position(&self, cursor: LogOffset, jobs: Jobs) -> Result<Position> {
        Ok(Position {
            feed: self.reader.db().feed(cursor)?,
            cursor,
            jobs,
            buffer: WriteBuffer::new(&self.reader.keyspaces().index),
        })
    }

    /// One batch from the feed and one of jobs, so that neither starves the other.
    fn advance(&self, mut position: Position) -> Result<(Position, Watermarks)> {
        let db = self.reader.db();
        let is_drained = self.follow_feed(&mut position)?;
        let read = position.feed.offset();
        if !position.jobs.is_empty() {
            let Position { jobs, buffer, .. } = &mut position;
            jobs.work(&self.reader, buffer, self.batch)?;
            self.commit(&mut position, db.batch(), read)?;
        }
        assert!(
            position.buffer.is_empty(),
            "progress is reported only once it is committed"
        );
        let watermarks = Watermarks {
            read,
            indexed: position.jobs.since()?.unwrap_or(read),
            has_more: !is_drained || !position.jobs.is_empty(),
        };
        Ok((position, watermarks))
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

        // The cursor must also pass what others write to the database, or it would pin their log.
        // A commit that only moves the cursor does not appear in the feed, so this cannot loop.
        let read = position.feed.offset();
        let trail_bytes = read.get() - position.cursor.get();
        let trails = was_fed && trail_bytes > STRIDE_BYTES.min(db.feed_cap_bytes() / 8);
        if (trails && position.jobs.is_empty()) || !position.buffer.is_empty() {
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
        let own = self.reader.keyspaces().records.id();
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
                position
                    .buffer
                    .set_bytes(key.to_vec(), Some(value.to_vec()));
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
        Position { buffer, jobs, .. }: &mut Position,
        before: LogOffset,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let reader = &self.reader;
        match key.split_first() {
            Some((&tag::ASSERTION, _)) => {
                apply::assertion(reader, buffer, &layout::read_assertion(key, value)?)?;
            }
            Some((&tag::VOTE, _)) => apply::vote(reader, buffer, &layout::read_vote(key, value)?)?,
            Some((&tag::TRUST, agent)) => jobs.add_trust(buffer, before, AgentId::decode(agent)?),
            Some((&tag::EPOCH, _)) => jobs.add_epoch(buffer, before, &Epoch::decode(value)?),
            _ => {}
        }
        Ok(())
    }

    /// Commits the buffered writes together with the cursor. Work that a crash loses is redone, so
    /// this syncs only while there are jobs. The feed stops at what is durable, so without the sync
    /// a long job would write past the feed's cap while the cursor stood still.
    fn commit(&self, position: &mut Position, mut batch: Batch, cursor: LogOffset) -> Result<()> {
        assert!(cursor >= position.cursor, "the cursor never moves back");
        position.buffer.drain_into(&mut batch);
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
