//! The raft store on one node. `harness/tests/raft` crashes it, and runs it in a cluster.

mod applying;
mod commands;
mod opening;
mod snapshots;
mod stored;
mod suite;
mod support;
