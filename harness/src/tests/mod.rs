//! Tests that cut across modules, and need more than the public API.

mod findings;
#[cfg(target_os = "linux")]
mod turmoil_fs;
mod workloads;
