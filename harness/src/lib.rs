//! Crash campaigns for code that is written against [`stormkeel::env::Env`].
//!
//! To test your own code, start at [`crash_test`]. The rest is what that stands on.
//!
//! A [`Workload`] draws a [`Plan`] from a seed and carries it out on a simulated machine. A
//! [`Campaign`] runs many seeds, and saves each that breaks an [`Invariant`] as a shrunk [`Trace`].
//!
//! Code that keeps its data in the kernel is a [`Store`]. [`OnKernel`] makes a workload of it: it
//! opens, crashes and recovers the database, and has the [`oracle`] judge every answer. [`Kv`] is
//! the store that drives the kernel's own API.

mod campaign;
pub mod crash_test;
mod error;
mod events;
mod fault;
pub mod import;
mod invariant;
mod kv;
mod ledger;
mod machine;
mod memory;
pub mod oracle;
mod random;
mod report;
mod run;
mod sabotage;
mod shrink;
mod store;
mod story;
mod sweep;
mod trace;
mod workload;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use campaign::{Campaign, Digest, Failure, Progress, Summary};
pub use error::{Error, Result};
pub use events::{Events, EventsOperation, EventsSession};
pub use fault::{Action, Fault, FaultClass, FaultDraw, FaultSet, Loss, Target, When};
pub use invariant::{Invariant, Violation};
pub use kv::{Kv, KvOperation, KvSession};
pub use ledger::{LedgerOperation, LedgerSession, LedgerStore};
pub use machine::MachineSettings;
pub use memory::{Memory, MemoryOperation, MemorySession};
pub use random::Random;
pub use report::Report;
pub use run::{Crash, Injury, Life, Outcome, Run};
pub use sabotage::Sabotage;
pub use store::{Client, OnKernel, Store, StoreOperation, StoreSettings, View};
pub use story::Story;
pub use sweep::{Point, Sweep, SweepSummary};
pub use trace::{Trace, TraceFile, Verdict, shell_word};
pub use workload::{Plan, Recordable, Step, Workload};

/// A panic is reported by the task that has it, so a poisoned lock adds nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
