//! The vote and the log.
//!
//! Invariant: a write returns once it is durable, and the log on disk has no hole.

use std::fmt::{self, Debug};
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{
    Entry, ErrorSubject, ErrorVerb, LogId, LogIdOptionExt, LogState, OptionalSend, RaftLogReader,
    StorageError, Vote,
};
use stormkeel::{Batch, Bytes};

use super::error::during;
use super::group::Group;
use super::job_queue::JobQueue;
use super::layout::{self, LogIdOf, key};
use super::{Error, Result, TypeConfig};

/// Where a read for replication stops, so that large entries do not make a huge message.
const REPLICATION_BYTES: usize = 4 << 20;

/// A group's vote and log: the [`RaftLogStorage`] of a [`Store`](super::Store).
pub struct LogStore<C: TypeConfig> {
    reader: LogReader<C>,
    /// A purge of entries that are not applied yet. It is written with the next append or install.
    deferred_purge: Option<LogIdOf<C>>,
}

/// What openraft reads a [`LogStore`] through.
#[derive(Clone)]
pub struct LogReader<C: TypeConfig> {
    group: Arc<Group<C>>,
    jobs: Arc<JobQueue>,
}

impl<C: TypeConfig> LogStore<C> {
    pub(super) fn new(group: Arc<Group<C>>) -> LogStore<C> {
        let jobs = Arc::new(JobQueue::new(group.db.env(), "stormkeel-raft-log"));
        LogStore {
            reader: LogReader { group, jobs },
            deferred_purge: None,
        }
    }

    /// Commits what `fill` puts in a batch. Reads go on while the commit awaits its sync.
    async fn write(&self, fill: impl FnOnce(&Group<C>, &mut Batch) -> Result<()>) -> Result<()> {
        let LogReader { group, jobs } = &self.reader;
        let mut batch = group.db.batch();
        fill(group, &mut batch)?;
        // Even `submit` blocks, when too much is waiting.
        let ticket = jobs.run(move || Ok(batch.submit())).await?;
        ticket.await?;
        Ok(())
    }
}

impl<C: TypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = LogReader<C>;

    async fn get_log_state(&mut self) -> Result<LogState<C>, StorageError<C::NodeId>> {
        let group = self.reader.group.clone();
        let state = self.reader.jobs.run(move || {
            let purged = group.purged();
            let mut entries = group.log.range(layout::entry_key(purged.next_index())..);
            let last = entries.next_back().transpose()?.map(decode_entry::<C>);
            Ok(LogState {
                last_log_id: last.transpose()?.map(|last| last.log_id).or(purged.clone()),
                last_purged_log_id: purged,
            })
        });
        (state.await).map_err(during(ErrorVerb::Read, ErrorSubject::Logs))
    }

    async fn get_log_reader(&mut self) -> LogReader<C> {
        self.reader.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let written = self.write(|group, batch| {
            batch.put(&group.meta, key::VOTE, layout::encode("vote", vote)?);
            Ok(())
        });
        (written.await).map_err(during(ErrorVerb::Write, ErrorSubject::Vote))
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<C::NodeId>>, StorageError<C::NodeId>> {
        let meta = self.reader.group.meta.clone();
        let vote = self.reader.jobs.run(move || layout::read(&meta, key::VOTE));
        (vote.await).map_err(during(ErrorVerb::Read, ErrorSubject::Vote))
    }

    async fn append<I>(
        &mut self,
        entries: I,
        callback: LogFlushed<C>,
    ) -> Result<(), StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = Entry<C>> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let written = self.write(|group, batch| {
            if let Some(last) = &self.deferred_purge {
                group.purge_in(batch, &group.hide_up_to(last.clone()))?;
            }
            for entry in entries {
                let key = layout::entry_key(entry.log_id.index);
                batch.put(&group.log, key, layout::encode("log entry", &entry)?);
            }
            Ok(())
        });
        // The entries must be readable on return, and the kernel shows them once they are durable.
        let outcome = written.await;
        callback.log_io_completed(outcome.clone().map_err(Error::into_io));
        outcome.map_err(during(ErrorVerb::Write, ErrorSubject::Logs))?;
        self.deferred_purge = None;
        Ok(())
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let written = self.write(|group, batch| {
            group.db.env().mark("raft.truncated");
            batch.delete_range(&group.log, layout::entry_key(first.index)..);
            Ok(())
        });
        (written.await).map_err(during(ErrorVerb::Delete, ErrorSubject::Logs))
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let group = &self.reader.group;
        let last = group.hide_up_to(last);
        if last.index >= group.applied().log_id.next_index() {
            // openraft purges while the snapshot that covers these entries is being installed. A
            // crash between the two would leave neither, so the install does the purge.
            group.db.env().mark("raft.purge_put_off");
            self.deferred_purge = Some(last);
            return Ok(());
        }
        group.db.env().mark("raft.purged");
        let written = self.write(|group, batch| group.purge_in(batch, &last));
        (written.await).map_err(during(ErrorVerb::Delete, ErrorSubject::Logs))
    }
}

impl<C: TypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<C>>, StorageError<C::NodeId>> {
        self.reader.try_get_log_entries(range).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry<C>>, StorageError<C::NodeId>> {
        self.reader.limited_get_log_entries(start, end).await
    }
}

impl<C: TypeConfig> RaftLogReader<C> for LogReader<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<C>>, StorageError<C::NodeId>> {
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(index) => *index,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry<C>>, StorageError<C::NodeId>> {
        self.read(start, end, REPLICATION_BYTES).await
    }
}

impl<C: TypeConfig> LogReader<C> {
    /// The entries in `start..end`, up to the one that reaches `limit_bytes`.
    async fn read(
        &self,
        start: u64,
        end: u64,
        limit_bytes: usize,
    ) -> Result<Vec<Entry<C>>, StorageError<C::NodeId>> {
        let group = self.group.clone();
        let entries = self.jobs.run(move || {
            let start = start.max(group.purged().next_index()).min(end);
            let keys = layout::entry_key(start)..layout::entry_key(end);
            let (mut entries, mut bytes) = (Vec::new(), 0);
            for pair in group.log.range(keys) {
                let pair = pair?;
                bytes += pair.1.len();
                entries.push(decode_entry(pair)?);
                if bytes >= limit_bytes {
                    break;
                }
            }
            Ok(entries)
        });
        (entries.await).map_err(during(ErrorVerb::Read, ErrorSubject::Logs))
    }
}

fn decode_entry<C: TypeConfig>((key, value): (Bytes, Bytes)) -> Result<Entry<C>> {
    let entry: Entry<C> = layout::decode("log entry", &value)?;
    if key != layout::entry_key(entry.log_id.index) {
        let reason = format!("the entry {} is under another index", entry.log_id);
        return Err(Error::damaged(reason));
    }
    Ok(entry)
}

impl<C: TypeConfig> Debug for LogStore<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = &self.reader.group.name;
        f.debug_tuple("LogStore").field(group).finish()
    }
}

impl<C: TypeConfig> Debug for LogReader<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LogReader").field(&self.group.name).finish()
    }
}
