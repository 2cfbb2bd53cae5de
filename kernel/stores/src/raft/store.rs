//! Opening a group.

use std::sync::Arc;

use openraft::{Entry, RaftTypeConfig};
use stormkeel::Db;

use super::group::Group;
use super::job_queue::JobQueue;
use super::{ApplyError, Changes, LogStore, Reader, Result, SnapshotStream, StateMachine};

/// The types that a [`Store`] can serve: openraft's own `Entry`, [`SnapshotStream`] as the snapshot
/// data, and a response with a default, which blank and membership entries get.
///
/// Whatever fits has this trait, so `openraft::declare_raft_types!` is all that you write.
pub trait TypeConfig:
    RaftTypeConfig<Entry = Entry<Self>, SnapshotData = SnapshotStream, R: Default>
{
}

impl<C> TypeConfig for C where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotStream, R: Default>
{
}

/// One node's storage for one Raft group, in parts to be moved out.
///
/// The group stays open until every part is dropped. Keep the [`Db`] and close it yourself, since
/// dropping its last handle waits for a sync.
#[derive(Debug)]
#[non_exhaustive]
pub struct Store<C: TypeConfig> {
    /// For `Raft::new`.
    pub log: LogStore<C>,
    /// For `Raft::new`.
    pub machine: StateMachine<C>,
    /// For your reads.
    pub reader: Reader,
}

impl<C: TypeConfig> Store<C> {
    /// Opens the group named `group`, and makes it if there is none. A database holds any number.
    ///
    /// `apply` is the state machine. It turns a committed command into [`Changes`] and a response,
    /// and must do so in the same way on every node, from its arguments alone. It runs outside the
    /// async runtime. [`kv::apply`](super::kv::apply) is one.
    pub async fn open(
        db: &Db,
        group: &str,
        apply: impl Fn(C::D, &mut Changes) -> Result<C::R, ApplyError> + Send + Sync + 'static,
    ) -> Result<Store<C>> {
        let jobs = JobQueue::new(db.env(), "stormkeel-raft-apply");
        let (db, name) = (db.clone(), group.to_owned());
        let group = Arc::new(jobs.run(move || Group::open(db, name)).await?);
        Ok(Store {
            log: LogStore::new(group.clone()),
            reader: Reader(group.generations.clone()),
            machine: StateMachine::new(group, jobs, Arc::new(apply)),
        })
    }
}
