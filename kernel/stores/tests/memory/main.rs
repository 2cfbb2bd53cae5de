//! The memory store through its public API. Crashes are the harness's job.

#![allow(
    clippy::disallowed_methods,
    reason = "real threads are what some of these are about"
)]

mod data;
mod index;
mod search;
mod stored;
mod support;
