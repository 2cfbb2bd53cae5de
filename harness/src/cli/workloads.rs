//! The workloads that the commands know by name.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use clap::ValueEnum;
use stormkeel_harness::TraceFile;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum WorkloadName {
    /// The kernel itself: writes, reads, snapshots, transactions and the change feed
    Kv,
    /// The ledger store: assertions, votes, settings, and its indexer
    Ledger,
    /// The event store: appends, loads, sealing, queries and remembered queries
    Events,
    /// The memory store: entries, edges, time ranges and searches
    Memory,
}

/// Evaluates an expression with `$workload` bound to the workload of that name.
macro_rules! with_workload {
    ($name:expr, |$workload:ident| $body:expr) => {
        match $name {
            $crate::cli::workloads::WorkloadName::Kv => {
                let $workload = &stormkeel_harness::OnKernel(stormkeel_harness::Kv);
                $body
            }
            $crate::cli::workloads::WorkloadName::Ledger => {
                let $workload = &stormkeel_harness::OnKernel(stormkeel_harness::LedgerStore);
                $body
            }
            $crate::cli::workloads::WorkloadName::Events => {
                let $workload = &stormkeel_harness::OnKernel(stormkeel_harness::Events);
                $body
            }
            $crate::cli::workloads::WorkloadName::Memory => {
                let $workload = &stormkeel_harness::OnKernel(stormkeel_harness::Memory);
                $body
            }
        }
    };
}
pub(super) use with_workload;

impl WorkloadName {
    pub fn of(file: &TraceFile) -> Result<WorkloadName> {
        let name = file.workload();
        let known = WorkloadName::from_str(name, false).ok();
        known.with_context(|| {
            let path = file.path().display();
            format!("{path} is a trace of the workload {name:?}, which this command does not have")
        })
    }
}

/// A flag that the first Ctrl-C sets. A second ends the process at once.
pub fn interrupt_flag() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    let interrupted = flag.clone();
    ctrlc::set_handler(move || {
        if interrupted.swap(true, Ordering::Relaxed) {
            std::process::exit(130);
        }
    })
    .context("could not listen for Ctrl-C")?;
    Ok(flag)
}
