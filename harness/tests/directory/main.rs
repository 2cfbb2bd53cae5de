//! The `stormkeel` command and the kernel on real directories.

mod alike;
mod backups;
mod campaigns;
mod commands;
mod events;
mod explanations;
#[cfg(unix)]
mod flips;
mod import;
mod ledger;
mod memory;
mod refusals;
mod rescue;
mod scratch;
#[cfg(unix)]
mod sigkill;
mod stats;
mod verdicts;
