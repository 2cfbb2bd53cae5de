//! A deterministic simulated machine for crash-testing storage code: disk, clock, scheduler and faults.
//!
//! Start at [`Machine`], or at [`Disk`] for a disk with no scheduler.

mod disk;
mod event;
mod fault;
mod machine;
mod process;
mod random;
mod settings;
mod tasks;

pub use disk::{Change, CrashImage, Damage, Device, Disk, Fate, Mount, Pending, Rot, Verdict};
pub use event::{Call, CallKind, Event, EventKind, ProcessId, Stamp, TaskId};
pub use fault::{Delivery, Effect, Fault, FaultKind, Moment, SyncFailure, Trigger};
pub use machine::Machine;
pub use process::{Process, TaskHandle};
pub use random::Random;
pub use settings::Settings;
pub use tasks::{Outcome, RunError, Schedule, Switch, TaskPanic, TaskPlace};
