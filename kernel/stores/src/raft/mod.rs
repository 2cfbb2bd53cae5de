//! Log storage and a state machine for [`openraft`].
//!
//! Start at [`Store`]. `docs/raft.md` has the rules and the bytes.
//!
//! ```
//! use stormkeel_stores::raft::{Store, kv};
//!
//! # tokio::runtime::Runtime::new()?.block_on(async {
//! let db = stormkeel::Db::in_memory()?;
//! let store = Store::<kv::Types>::open(&db, "main", kv::apply).await?;
//! // `store.log` and `store.machine` go to `openraft::Raft::new`.
//! assert!(store.reader.view().get("key")?.is_none());
//! # Ok::<(), stormkeel_stores::raft::Error>(())
//! # })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod changes;
mod error;
mod generations;
mod group;
mod job_queue;
pub mod kv;
mod layout;
mod log;
mod machine;
mod reader;
mod snapshot;
mod store;

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/raft.md")]
struct Manual;

/// The release of openraft whose traits the store implements.
pub use openraft;

pub use changes::{ApplyError, Changes};
pub use error::{Error, Result};
pub use layout::MAX_GROUP_NAME_BYTES;
pub use log::{LogReader, LogStore};
pub use machine::{SnapshotBuilder, StateMachine};
pub use reader::{Reader, View};
pub use snapshot::SnapshotStream;
pub use store::{Store, TypeConfig};
