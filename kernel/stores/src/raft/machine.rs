//! The state machine: applies entries, and gives out and installs snapshots.
//!
//! Invariant: the state and its position change in one durable batch, and only in a job of the
//! state machine's queue.

use std::fmt;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{
    Entry, EntryPayload, ErrorSubject, ErrorVerb, LogId, OptionalSend, RaftSnapshotBuilder,
    Snapshot, SnapshotMeta, StorageError, StoredMembership,
};

use super::error::during;
use super::group::Group;
use super::job_queue::JobQueue;
use super::layout::{self, Applied, MetaOf, key};
use super::{ApplyError, Changes, Error, Result, SnapshotStream, TypeConfig};

/// Entries share a batch until it holds this much.
const BATCH_BYTES: usize = 8 << 20;

type Function<D, R> = dyn Fn(D, &mut Changes) -> Result<R, ApplyError> + Send + Sync;

/// A group's state: the [`RaftStateMachine`] of a [`Store`](super::Store).
pub struct StateMachine<C: TypeConfig> {
    group: Arc<Group<C>>,
    jobs: Arc<JobQueue>,
    function: Arc<Function<C::D, C::R>>,
}

/// What openraft takes a snapshot of a [`StateMachine`] through. The state is durable already, so
/// nothing is copied: a snapshot is a view of it.
pub struct SnapshotBuilder<C: TypeConfig> {
    group: Arc<Group<C>>,
    jobs: Arc<JobQueue>,
}

impl<C: TypeConfig> StateMachine<C> {
    pub(super) fn new(
        group: Arc<Group<C>>,
        jobs: JobQueue,
        function: Arc<Function<C::D, C::R>>,
    ) -> StateMachine<C> {
        StateMachine {
            group,
            jobs: Arc::new(jobs),
            function,
        }
    }

    async fn install(&self, meta: &MetaOf<C>, stream: SnapshotStream) -> Result<()> {
        let incoming = stream.receive_into(&self.group.generations).await?;
        let applied = Applied::<C> {
            log_id: meta.last_log_id.clone(),
            membership: meta.last_membership.clone(),
        };
        let stated: Applied<C> = layout::decode("snapshot position", incoming.position())?;
        if stated != applied {
            let reason = format!("it does not hold the state that {meta} describes");
            return Err(Error::bad_snapshot(reason));
        }
        let (group, number) = (self.group.clone(), incoming.keep());
        self.jobs
            .run(move || install(&group, number, applied))
            .await
    }
}

impl<C: TypeConfig> RaftStateMachine<C> for StateMachine<C> {
    type SnapshotBuilder = SnapshotBuilder<C>;

    async fn applied_state(
        &mut self,
    ) -> Result<
        (
            Option<LogId<C::NodeId>>,
            StoredMembership<C::NodeId, C::Node>,
        ),
        StorageError<C::NodeId>,
    > {
        let Applied { log_id, membership } = self.group.applied();
        Ok((log_id, membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<C::R>, StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = Entry<C>> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let (group, function) = (self.group.clone(), self.function.clone());
        let entries = Vec::from_iter(entries);
        let responses = self.jobs.run(move || apply(&group, &*function, entries));
        (responses.await).map_err(during(ErrorVerb::Write, ErrorSubject::StateMachine))
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder<C> {
        SnapshotBuilder {
            group: self.group.clone(),
            jobs: self.jobs.clone(),
        }
    }

    async fn begin_receiving_snapshot(
        &mut self,
    ) -> Result<Box<SnapshotStream>, StorageError<C::NodeId>> {
        Ok(Box::new(SnapshotStream::incoming(&self.group.generations)))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<C::NodeId, C::Node>,
        snapshot: Box<SnapshotStream>,
    ) -> Result<(), StorageError<C::NodeId>> {
        let subject = ErrorSubject::Snapshot(Some(meta.signature()));
        (self.install(meta, *snapshot).await).map_err(during(ErrorVerb::Write, subject))
    }

    /// The state as it is now. Keeping the view that was last built would pin old data for nobody.
    async fn get_current_snapshot(
        &mut self,
    ) -> Result<Option<Snapshot<C>>, StorageError<C::NodeId>> {
        let snapshot = self.get_snapshot_builder().await.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl<C: TypeConfig> RaftSnapshotBuilder<C> for SnapshotBuilder<C> {
    async fn build_snapshot(&mut self) -> Result<Snapshot<C>, StorageError<C::NodeId>> {
        let group = self.group.clone();
        let taken = self.jobs.run(move || {
            let applied = group.applied();
            let position = applied.encode()?;
            let stream =
                SnapshotStream::outgoing(group.db.env(), group.generations.view(), position);
            Ok((applied, stream))
        });
        let (applied, stream) =
            (taken.await).map_err(during(ErrorVerb::Read, ErrorSubject::Snapshot(None)))?;
        // One position has one stream on every node, so any of them can resume a transfer.
        let position = applied.log_id.as_ref().map(ToString::to_string);
        let meta = SnapshotMeta {
            snapshot_id: format!("v{}-{}", layout::VERSION, position.unwrap_or_default()),
            last_log_id: applied.log_id,
            last_membership: applied.membership,
        };
        let snapshot = Box::new(stream);
        Ok(Snapshot { meta, snapshot })
    }
}

/// Each batch is synced: a leader that restarts goes on leading, and would serve older state.
fn apply<C: TypeConfig>(
    group: &Group<C>,
    function: &Function<C::D, C::R>,
    entries: Vec<Entry<C>>,
) -> Result<Vec<C::R>> {
    let mut responses = Vec::with_capacity(entries.len());
    let mut entries = entries.into_iter().peekable();
    while entries.peek().is_some() {
        let mut applied = group.applied();
        let mut changes = Changes::new(group.generations.current());
        while let Some(Entry { log_id, payload }) = entries.next_if(|_| changes.bytes < BATCH_BYTES)
        {
            let index = log_id.index;
            changes.index = index;
            responses.push(match payload {
                EntryPayload::Blank => C::R::default(),
                EntryPayload::Membership(members) => {
                    applied.membership = StoredMembership::new(Some(log_id.clone()), members);
                    C::R::default()
                }
                EntryPayload::Normal(command) => {
                    function(command, &mut changes).map_err(|error| Error::Apply {
                        index,
                        reason: error.to_string(),
                    })?
                }
            });
            applied.log_id = Some(log_id);
        }
        let position = applied.encode()?;
        changes.commit_with(&group.meta, key::APPLIED, &position)?;
        group.set_applied(applied);
    }
    Ok(responses)
}

/// Switches to the generation that a snapshot has filled. The sync of this batch also makes the
/// generation's buffered contents durable.
fn install<C: TypeConfig>(group: &Group<C>, number: u64, applied: Applied<C>) -> Result<()> {
    let state = group.generations.keyspace(number)?;
    let position = applied.encode()?;
    let mut batch = group.db.batch();
    batch.put(&group.meta, key::APPLIED, position);
    batch.put(
        &group.meta,
        key::GENERATION,
        layout::encode("number", &number)?,
    );
    if let Some(last) = &applied.log_id {
        group.purge_in(&mut batch, &group.hide_up_to(last.clone()))?;
    }
    batch.commit()?;
    group.set_applied(applied);
    let old = group.generations.switch_to(number, state);
    group.db.env().mark("raft.snapshot_installed");
    group.generations.discard(old)
}

impl<C: TypeConfig> fmt::Debug for StateMachine<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = &self.group.name;
        f.debug_tuple("StateMachine").field(group).finish()
    }
}

impl<C: TypeConfig> fmt::Debug for SnapshotBuilder<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = &self.group.name;
        f.debug_tuple("SnapshotBuilder").field(group).finish()
    }
}
