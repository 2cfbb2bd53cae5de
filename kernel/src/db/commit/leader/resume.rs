//! Ends a halt without reopening.
//!
//! Invariant: no file that a failed call has touched is written, synced or read again. The commits
//! that are visible and not yet durable go from the memtable to a new log, at the offsets that they
//! had. A checkpoint then ends the old log where it was last synced, which drops the failed group.

use super::Leader;
use crate::error::{Error, Result};
use crate::ids::Seq;
use crate::memtable::Memtable;
use crate::wal::{self, BLOCK_BYTES, RecordKind, Writes};

/// The records past the log's durable end whose commits are visible, by their numbers of writes.
/// With the memtable, that is enough to write them again byte for byte.
#[derive(Default)]
pub(super) struct Unsynced {
    /// A number of writes, and how many records in a row have it. A voucher has none.
    runs: Vec<(u32, u32)>,
}

impl Unsynced {
    #[inline]
    pub(super) fn push(&mut self, writes: u64) {
        let writes = u32::try_from(writes).expect("a batch is within its limit");
        match self.runs.last_mut() {
            Some((last, records)) if *last == writes && *records < u32::MAX => *records += 1,
            _ => self.runs.push((writes, 1)),
        }
    }

    pub(super) fn clear(&mut self) {
        self.runs.clear();
        self.runs.shrink_to(64);
    }

    /// Appends the records to `log`. Their last write is `last_seq`.
    fn write_to(&self, log: &mut wal::Writer, memtable: &Memtable, last_seq: Seq) -> Result<()> {
        let counts = || {
            let runs = self.runs.iter();
            runs.flat_map(|&(writes, records)| (0..records).map(move |_| u64::from(writes)))
        };
        let mut next = Seq(last_seq.0 - counts().sum::<u64>() + 1);
        memtable.with_writes_from(next, |entries| {
            for count in counts() {
                if count == 0 {
                    log.append(RecordKind::Voucher, &[])?;
                    continue;
                }
                let (mut writes, first) = (Writes::default(), next);
                for entry in (&mut *entries).take(count as usize) {
                    assert_eq!(entry.seq, next, "the memtable holds every visible write");
                    writes.push(entry.kind, &[], entry.key, entry.value);
                    next.0 += 1;
                }
                assert_eq!(writes.count(), count);
                writes.set_first_seq(first);
                log.append(RecordKind::Commit, writes.payload())?;
            }
            Ok(())
        })
    }
}

impl Leader {
    /// Ends a halt for lack of room if it can, and fails if the database is still halted.
    #[inline]
    pub(super) fn heal(&mut self) -> Result<()> {
        match self.context.health.check_not_halted() {
            Err(halted) if halted.is_full() => self.resume().map_err(|_| halted),
            other => other,
        }
    }

    /// Ends a halt, if there is one. After a failure the database is as halted as before.
    #[cold]
    pub(in crate::db::commit) fn resume(&mut self) -> Result<()> {
        let context = self.context.clone();
        let Err(halted) = context.health.check_not_halted() else {
            return Ok(());
        };
        let _span = tracing::info_span!("resume").entered();
        if self.is_applying {
            // The memtable may hold part of a commit, and nothing can be taken out of it.
            return Err(halted);
        }
        self.check_damage_is_gone(halted.root_cause())?;
        if halted.is_full() {
            self.space.note_failure(&halted, 0);
            // Whatever cannot be removed is tried again later.
            let _ = self.versions.obsolete_files().remove_unused(false);
        }
        (self.restart_log()).inspect_err(|error| {
            context.env.mark("resume.failed");
            self.space.note_failure(error, 0);
        })
    }

    /// A halt on a damaged segment lasts for as long as the damage does.
    fn check_damage_is_gone(&self, cause: &Error) -> Result<()> {
        let (Error::Corruption { path, .. } | Error::NewerFormat { path, .. }) = cause else {
            return Ok(());
        };
        let levels = self.versions.current().levels().clone();
        let mut damage = None;
        for segment in levels.files().filter(|segment| segment.path() == path) {
            segment.verify(&mut |error| damage = damage.take().or(Some(error)))?;
        }
        damage.map_or(Ok(()), Err)
    }

    fn restart_log(&mut self) -> Result<()> {
        let (context, versions) = (self.context.clone(), self.versions.clone());
        let (start, last_seq) = (versions.durable(), versions.current().visible());
        let _log_loan = self.lend_to_log(self.visible_end.0 - start.0 + 2 * BLOCK_BYTES);
        let _checkpoint_loan = self.space.lend_for_checkpoint();

        let mut new_files = versions.new_files();
        let (first, file) = context.factory.create_log(&mut new_files)?;
        let tuning = context.options.tuning();
        let mut log = wal::Writer::start(file, first.starting_at(start), tuning)?;
        (self.unsynced).write_to(&mut log, &self.memtable, last_seq)?;
        assert_eq!(log.end(), self.visible_end, "a commit keeps its offset");
        if log.end() > start {
            context.env.mark("resume.rewrote_tail");
        }
        log.set_writes_ahead(false);
        if self.log.end() > self.visible_end {
            // The old log may hold the failed group whole. A repair with no checkpoint would take
            // this one for an unfinished copy of it, unless a record vouches for another here.
            log.append(RecordKind::Voucher, &[])?;
            log.sync_as_is()?;
            log.append(RecordKind::Voucher, &[])?;
        }
        log.sync()?;

        // No job publishes, and so none can halt the database anew, until the halt is lifted.
        let mut publisher = versions.publisher();
        publisher.publish_new_log(log.log(), log.synced(), new_files)?;
        self.log = log;
        self.last_seq = last_seq;
        self.policy.resumed(self.memtable.is_empty());
        self.has_undecided_cursor_moves = false;
        self.cursors.revert();
        (self.dropping.drain(..)).for_each(|keyspace| keyspace.set_dropped(false));
        self.announce_durable();
        context.health.lift_halt();
        drop(publisher);
        self.return_credit(self.policy.is_idle());
        Ok(())
    }
}
