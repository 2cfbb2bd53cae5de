//! Entries with embeddings, edges between them, and an index by time.
//!
//! Start at [`MemoryStore`]. Each write is one kernel commit, and each read sees one committed
//! state. The vector index only proposes candidates: what a search returns is read from that state.
//!
//! ```
//! use stormkeel_stores::memory::{Draft, MemoryStore, Query};
//!
//! let store = MemoryStore::open(&stormkeel::Db::in_memory()?)?;
//! let tea = store.insert(Draft::new("Ada likes tea").embedding([0.9, 0.1]))?;
//! store.insert(Draft::new("The build is red").embedding([0.1, 0.9]))?;
//!
//! let hits = store.search(&Query::new(&[1.0, 0.0], 1))?;
//! assert_eq!(hits[0].id, tea);
//! # Ok::<(), stormkeel_stores::memory::Error>(())
//! ```

mod batch;
mod builder;
mod check;
mod edges;
mod editor;
mod entry;
mod error;
mod format;
mod id;
mod index;
mod metric;
mod query;
mod reads;
mod reindex;
mod search;
mod simd;
mod stats;
mod store;
mod verify;
mod view;

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/memory.md")]
struct Manual;

pub use batch::{Batch, Committed};
pub use builder::Builder;
pub use edges::{Direction, Edges, Reached};
pub use entry::{Draft, Edge, Entry, Metadata};
pub use error::{Error, Refusal, Result};
pub use id::{Id, ParseIdError};
pub use metric::Metric;
pub use query::{Hit, Query};
pub use reads::Entries;
pub use stats::{IndexStats, Stats};
pub use store::MemoryStore;
pub use verify::VerifyReport;

/// The most numbers in an embedding.
pub const MAX_DIMENSION: usize = 65_536;

/// The longest relation or status, in bytes.
pub const MAX_LABEL_BYTES: usize = 1024;

/// How deep arrays and objects may nest in a metadata value.
pub const MAX_METADATA_DEPTH: usize = 64;
