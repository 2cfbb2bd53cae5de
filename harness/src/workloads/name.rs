//! The built-in workloads, by name.

use clap::ValueEnum;
use stormkeel_crashtest::internal::{Error, Result, TraceFile};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum WorkloadName {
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
            $crate::workloads::WorkloadName::Kv => {
                let $workload = &$crate::workloads::store::OnKernel($crate::workloads::kv::Kv);
                $body
            }
            $crate::workloads::WorkloadName::Ledger => {
                let $workload =
                    &$crate::workloads::store::OnKernel($crate::workloads::ledger::LedgerStore);
                $body
            }
            $crate::workloads::WorkloadName::Events => {
                let $workload =
                    &$crate::workloads::store::OnKernel($crate::workloads::events::Events);
                $body
            }
            $crate::workloads::WorkloadName::Memory => {
                let $workload =
                    &$crate::workloads::store::OnKernel($crate::workloads::memory::Memory);
                $body
            }
        }
    };
}
pub(crate) use with_workload;

impl WorkloadName {
    pub fn of(file: &TraceFile) -> Result<WorkloadName> {
        let name = file.workload();
        WorkloadName::from_str(name, false).map_err(|_| Error::BadTrace {
            path: file.path().to_owned(),
            reason: format!(
                "its workload, {name:?}, is not built in; if it is a crash test of your own, \
                 give the trace to `CrashTest::replay`, `events` or `shrink`"
            ),
        })
    }
}
