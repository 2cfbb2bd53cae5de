//! The store's state machine, with each error noted on its way to openraft, which may lose it.

use openraft::storage::RaftStateMachine;
use openraft::{BasicNode, Entry, LogId, Snapshot, SnapshotMeta, StorageError, StoredMembership};
use stormkeel_stores::raft::kv::Response;
use stormkeel_stores::raft::{SnapshotStream, StateMachine};

use crate::life::Life;
use crate::runtime::Types;

type Result<T> = std::result::Result<T, StorageError<u64>>;

pub struct Watched {
    pub machine: StateMachine<Types>,
    pub life: Life,
}

impl Watched {
    #[allow(clippy::result_large_err, reason = "the type is openraft's")]
    fn noted<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.life.note_machine_error(error))
    }
}

impl RaftStateMachine<Types> for Watched {
    type SnapshotBuilder = <StateMachine<Types> as RaftStateMachine<Types>>::SnapshotBuilder;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId<u64>>, StoredMembership<u64, BasicNode>)> {
        self.machine.applied_state().await
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<Response>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        let result = self.machine.apply(entries).await;
        self.noted(result)
    }

    async fn get_snapshot_builder(&mut self) -> Self::SnapshotBuilder {
        self.machine.get_snapshot_builder().await
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<SnapshotStream>> {
        let result = self.machine.begin_receiving_snapshot().await;
        self.noted(result)
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<u64, BasicNode>,
        snapshot: Box<SnapshotStream>,
    ) -> Result<()> {
        let result = self.machine.install_snapshot(meta, snapshot).await;
        self.noted(result)
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>> {
        let result = self.machine.get_current_snapshot().await;
        self.noted(result)
    }
}
