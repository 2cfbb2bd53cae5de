//! Incremental backups: many in one directory, which holds each immutable file once.
//!
//! Invariant: a backup exists once its manifest does. A manifest lists only files that are
//! durable, and a file is removed only once it is durable that no manifest lists it.

mod add;
mod backups;
mod catalog;
mod manifest;
mod report;
mod stored;

pub(super) use add::add;
pub use backups::Backups;
pub use report::{BackupCheck, BackupDamage, BackupInfo, BackupListing, PruneReport};
