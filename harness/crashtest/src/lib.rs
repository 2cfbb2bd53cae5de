//! Crash tests for code that is written against [`stormkeel::env::Env`].
//!
//! Start at [`crash_test`]. A test draws its faults from a [`FaultSet`]. One that passes returns a
//! [`Summary`]. One that does not returns a [`TestError`], with a [`Failure`] for each way in which
//! it broke an [`Invariant`]: a shrunk trace, and the [`Story`] of what led to it.
//!
//! The `stormkeel` command, and the campaigns that crash the kernel and its stores, are in the
//! crate `stormkeel-harness`.

#![warn(unnameable_types)]

mod campaign;
mod counts;
pub mod crash_test;
mod digest;
mod error;
mod execute;
mod failure;
mod fault;
mod files;
pub mod internal;
mod interpose;
mod invariant;
mod machine;
mod random;
mod record;
mod report;
mod run;
mod sabotage;
mod shrink;
mod story;
mod sweep;
mod testing;
mod trace;
mod triage;
mod workload;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use campaign::Summary;
pub use digest::Digest;
pub use error::ParseError;
pub use failure::Failure;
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
