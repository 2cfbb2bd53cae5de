//! openraft's own tests of a store.

use openraft::StorageError;
use openraft::testing::{StoreBuilder, Suite};
use stormkeel::Db;
use stormkeel_stores::raft::kv::Types;
use stormkeel_stores::raft::{LogStore, StateMachine};
use tempfile::TempDir;

use crate::support::open;

struct OnDisk;

/// The database closes before its directory goes.
type Guard = (Db, TempDir);

impl StoreBuilder<Types, LogStore<Types>, StateMachine<Types>, Guard> for OnDisk {
    async fn build(
        &self,
    ) -> Result<(Guard, LogStore<Types>, StateMachine<Types>), StorageError<u64>> {
        let dir = tempfile::tempdir().unwrap();
        let db = Db::builder(dir.path()).write_ahead_bytes(0).open().unwrap();
        let store = open(&db).await;
        Ok(((db, dir), store.log, store.machine))
    }
}

#[test]
fn raft_store_passes_the_suite_of_openraft() {
    Suite::test_all(OnDisk).unwrap();
}
