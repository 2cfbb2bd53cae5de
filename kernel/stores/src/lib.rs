//! Stores that stand on the [`stormkeel`] kernel and inherit its guarantees, one cargo feature each.
//!
//! A store takes an open [`stormkeel::Db`] and keeps everything in keyspaces of its own, so several
//! can share a database. It owns no file and has no recovery code: settings, backup, repair and
//! in-memory mode are the kernel's.

#[cfg(any(
    feature = "events",
    feature = "ledger",
    feature = "memory",
    feature = "raft"
))]
mod common;

#[cfg(feature = "events")]
pub mod events;
#[cfg(feature = "ledger")]
pub mod ledger;
#[cfg(feature = "memory")]
pub mod memory;
#[cfg(feature = "raft")]
pub mod raft;
