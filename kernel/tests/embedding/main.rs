//! The public API on real directories and threads, one scenario a file.
#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "these tests watch the kernel from outside"
)]

mod backups;
mod checkpoint_policy;
mod compression;
mod directories;
mod feed;
mod follower;
mod leader_panic;
mod limits;
mod reopening;
mod snapshot_offsets;
mod space;
mod support;
mod sync_policy;
mod throttling;
mod tickets;
mod transactions;
#[cfg(feature = "serde")]
mod typed;
