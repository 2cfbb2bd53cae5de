//! Compaction: choosing segments to merge, and merging them.
//!
//! Invariant: a merge changes no answer, now or under any snapshot.

mod output;
mod picker;
mod rewrite;
mod sieve;

pub(crate) use output::Output;
pub(crate) use picker::{Goal, Job, Picker, Shape};
pub(crate) use rewrite::{Reach, rewrite};
pub(crate) use sieve::Sieve;

#[cfg(test)]
mod tests;
