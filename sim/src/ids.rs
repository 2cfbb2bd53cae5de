//! The numbers of tasks and processes, and the stamp that places an event among them.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub(crate) u32);

        impl $name {
            /// The one with this number.
            pub const fn new(number: u32) -> $name {
                $name(number)
            }

            /// As a plain number.
            pub const fn get(self) -> u32 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// A task, numbered from zero in the order of spawning.
    TaskId
}

id! {
    /// A process, numbered from one in the order of starting.
    ProcessId
}

impl ProcessId {
    /// The supervisor, which stands outside the machine: no fault or crash reaches it.
    pub const DRIVER: ProcessId = ProcessId(0);
}

/// When something happened, and in which task. All zero on a disk with no machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stamp {
    /// The scheduler's steps so far.
    pub step: u64,
    /// The monotonic clock.
    pub time_ns: u64,
    /// The task that was running.
    pub task: Option<TaskId>,
}
