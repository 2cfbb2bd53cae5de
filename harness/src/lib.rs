//! The `stormkeel` command, and the campaigns that crash the kernel and its stores.
//!
//! The command also works on real databases. [`built_in`] runs its campaigns and replays from a
//! test.
//!
//! All else here is re-exported from [`stormkeel_crashtest`], which crash-tests code of your own:
//! start at [`crash_test`]. If that is all you need, depend on that crate, which has half the
//! dependencies and needs no C compiler.

#![warn(unnameable_types)]

pub mod built_in;
mod cli;
mod import;
#[cfg(target_os = "linux")]
mod real;
#[cfg(test)]
mod tests;
mod workloads;

pub use cli::main as command_line;
pub use stormkeel_crashtest::{
    Digest, Failure, FaultClass, FaultSet, Invariant, ParseError, PathSabotage, Random, Sabotage,
    Story, Summary, SweepSummary, TestError, Violation, crash_test,
};
