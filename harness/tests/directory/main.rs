//! The `stormkeel` command and the kernel on real directories.

mod commands;
mod import;
mod ledger;
mod refusals;
mod rescue;
mod scratch;
mod stats;
