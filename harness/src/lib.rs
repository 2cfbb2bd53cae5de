//! Crash tests for code that is written against [`stormkeel::env::Env`].
//!
//! Start at [`crash_test`]. A test draws its faults from a [`FaultSet`]. One that passes returns a
//! [`Summary`]. One that does not returns a [`TestError`], with a [`Failure`] for each way in which
//! it broke an [`Invariant`]: a shrunk trace, and the [`Story`] of what led to it.
//!
//! The crate is also the `stormkeel` command, which crashes the kernel and its stores in the same
//! way, and works on real databases. [`built_in`] runs its campaigns and replays from a test.

#![warn(unnameable_types)]

pub mod built_in;
mod campaign;
mod cli;
pub mod crash_test;
mod error;
mod events;
mod fault;
mod files;
mod import;
mod interpose;
mod invariant;
mod kv;
mod ledger;
mod machine;
mod memory;
mod oracle;
mod random;
#[cfg(target_os = "linux")]
mod real;
mod report;
mod run;
mod sabotage;
mod shrink;
mod store;
mod story;
mod sweep;
mod testing;
#[cfg(test)]
mod tests;
mod trace;
mod workload;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use campaign::{Digest, Failure, Summary};
pub use cli::main as command_line;
pub use error::ParseError;
pub use fault::{FaultClass, FaultSet};
pub use invariant::{Invariant, Violation};
pub use random::Random;
pub use sabotage::{PathSabotage, Sabotage};
pub use story::Story;
pub use sweep::SweepSummary;
pub use testing::TestError;

/// A panic is reported by the task that has it, so a poisoned lock adds nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
