//! The built-in workloads, and the oracle that judges them.
//!
//! Imports point one way. `oracle` knows what the kernel promises, and nothing of how it is driven.
//! `store` drives the kernel for any store, and tells the oracle. `kv`, `events`, `ledger` and
//! `memory` each bring the operations of one store, and `name` picks among them.

pub(crate) mod events;
pub(crate) mod kv;
pub(crate) mod ledger;
pub(crate) mod memory;
mod name;
pub(crate) mod oracle;
pub(crate) mod store;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use name::{WorkloadName, with_workload};

/// A panic is reported by the task that has it, so a poisoned lock adds nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
