//! Tests that cut across modules, and need more than the public API.

mod edited;
mod findings;
mod outliving;
#[cfg(target_os = "linux")]
mod turmoil_fs;
mod workloads;
