//! The public handles. Each documents its calls, and passes them on to the part that does the work.
//!
//! Invariant: each handle keeps the database open, and no background task holds one. So the drop of
//! the last handle closes the database.

mod attempts;
mod batch;
mod builder;
mod database;
mod db;
mod feed;
mod iter;
mod keyspace;
mod reservation;
mod snapshot;
mod transaction;
mod transaction_iter;

pub use batch::Batch;
pub use builder::{Builder, Compression};
pub use db::Db;
pub use feed::Feed;
pub use iter::Iter;
pub use keyspace::{Keyspace, Mismatch};
pub use reservation::Reservation;
pub use snapshot::Snapshot;
pub use transaction::Transaction;
pub use transaction_iter::TransactionIter;
