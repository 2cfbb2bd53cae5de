//! Typed events: durable appends, the history of a context, and fast filters over millions of rows.
//!
//! ```
//! use stormkeel_stores::events::{EventStore, Kind, NewEvent, Query, Schema, Value, field};
//!
//! let db = stormkeel::Db::in_memory()?;
//! let events = EventStore::open(&db)?;
//! events.define(&Schema::new("signup").required("country", Kind::String).optional("age", Kind::Int))?;
//! events.append(&NewEvent::new("signup", "user-42").with("country", "US").with("age", 31))?;
//! events.execute(r#"STORE signup FOR user-7 PAYLOAD {"country": "DE"}"#)?;
//!
//! let adults = Query::new("signup").filter(field("age").ge(18)).returning(["context_id"]);
//! let rows = events.query(&adults)?.collect::<Result<Vec<_>, _>>()?;
//! assert_eq!(rows, [[Value::from("user-42")]]);
//! # Ok::<(), stormkeel_stores::events::Error>(())
//! ```
//!
//! `docs/events.md` has the language and the stored format.

mod builder;
mod bytes;
mod catalog;
mod error;
mod event;
mod execute;
mod export;
mod import;
mod key;
mod language;
mod layout;
mod parallel;
mod plan;
mod remember;
mod reply;
mod scan;
mod schema;
mod source;
mod span;
mod store;
mod timestamp;
mod value;
mod view;
mod write;
mod zone;

/// Compiles and runs the example in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/events.md")]
struct Manual;

pub use builder::Builder;
pub use catalog::{EventType, Index};
pub use error::{Error, Result};
pub use event::{Event, EventId, NewEvent};
pub use export::Export;
pub use language::{Aggregate, FieldFilter, Filter, Query, Replay, Statement, field};
pub use remember::{Remembered, Retention};
pub use reply::{Events, Reply, Rows};
pub use scan::{Explanation, Step};
pub use schema::{Field, Kind, Schema};
pub use store::EventStore;
pub use timestamp::Timestamp;
pub use value::{Value, ValueRef};
pub use view::View;
pub use write::{Appended, Loader};

/// The largest event: its context, its texts, and eight bytes for each other field.
pub const MAX_EVENT_BYTES: usize = 1 << 20;

/// The most fields of an event type.
pub const MAX_FIELDS: usize = 1024;

/// The longest name of a type, a field or a remembered query.
pub const MAX_NAME_BYTES: usize = 1024;

/// How many brackets and `NOT`s may stand around a comparison.
pub const MAX_NESTING: usize = 64;

/// The most shards of an event type.
pub const MAX_SHARDS: usize = 64;

/// The longest text that is parsed.
pub const MAX_STATEMENT_BYTES: usize = 8 << 20;

/// The most variants of an enum.
pub const MAX_VARIANTS: usize = 1024;

/// The most rows in a zone.
pub const MAX_ZONE_ROWS: usize = 32_768;

/// The format version of the stored records, and of snapshots.
const FORMAT_VERSION: u64 = 1;
