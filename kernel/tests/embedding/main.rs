//! The public API on real directories and threads, one scenario a file.
#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "these tests watch the kernel from outside"
)]

mod backups;
mod checkpoint_policy;
mod compression;
mod contention;
mod directories;
mod disk;
mod feed;
mod follower;
mod full_disk;
mod health;
mod leader_panic;
mod limits;
mod lock_wait;
mod mappings;
mod places;
mod reopening;
mod snapshot_offsets;
mod space;
mod statistics;
mod support;
mod sync_policy;
mod task_panics;
mod throttling;
mod tickets;
mod transactions;
#[cfg(feature = "serde")]
mod typed;
#[cfg(feature = "serde")]
mod typed_values;
mod wakers;
