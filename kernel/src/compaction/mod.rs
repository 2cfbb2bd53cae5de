//! Compaction: choosing segments to merge, and merging them.
//!
//! Invariant: a merge changes no answer, now or under any snapshot.

mod fit;
mod garbage;
mod output;
mod picker;
mod rewrite;

pub(crate) use garbage::GarbageFilter;
pub(crate) use output::Output;
pub(crate) use picker::{Goal, Job, Picker, Shape};
pub(crate) use rewrite::{Base, rewrite};

#[cfg(test)]
mod tests;
