//! The promises that a run checks, and the report of a broken one.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A promise, under the name that reports and the docs use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Invariant {
    /// A commit acknowledged as durable survives every crash; a buffered one survives a kill.
    Durable,
    /// After any crash, the database opens with no help.
    Opens,
    /// State is a gap-free prefix of commit order, and is never taken back.
    Prefix,
    /// A batch is wholly there or wholly absent, to readers too.
    Atomic,
    /// What was deleted, overwritten or dropped in recovery never returns.
    NoGhost,
    /// A snapshot gives the same right answers for its whole life.
    Snapshot,
    /// No sequence number that survived a recovery is used again.
    Monotone,
    /// An I/O failure is never reported as success; damage gives right data or an error.
    Honest,
    /// No file goes while a checkpoint or a reader can name it.
    Pinned,
    /// A finished backup is durable, opens, and equals one committed state.
    Backup,
    /// Bad bytes give an error, never a panic.
    NoPanic,
    /// One writer at a time; the lock is free once close or drop returns.
    OneOwner,
    /// Memory, descriptors, log size and stray files stay within their limits.
    Bounded,
    /// Once faults stop, commits, upkeep and close finish.
    Live,
    /// The workload and the check of a [`CrashTest`](crate::crash_test::CrashTest) succeed, and a
    /// store answers as its model does.
    Check,
}

impl fmt::Display for Invariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A broken [`Invariant`]: what should have been, and what was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// The promise.
    pub invariant: Invariant,
    /// The id of the operation that showed it, if one did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<u32>,
    /// What the promise called for.
    pub expected: String,
    /// What happened instead.
    pub found: String,
}

impl Violation {
    /// A report for a workload or a check to return. No fault excuses it.
    pub fn new(
        invariant: Invariant,
        expected: impl Into<String>,
        found: impl Into<String>,
    ) -> Violation {
        Violation {
            invariant,
            operation: None,
            expected: expected.into(),
            found: found.into(),
        }
    }

    /// Ties the report to an operation, unless it already names one.
    #[must_use]
    pub(crate) fn at(mut self, operation: u32) -> Violation {
        self.operation.get_or_insert(operation);
        self
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` is broken", self.invariant)?;
        if let Some(operation) = self.operation {
            write!(f, " at operation {operation}")?;
        }
        write!(f, "\n  expected: {}", self.expected)?;
        write!(f, "\n  found:    {}", self.found.replace('\n', "\n    "))
    }
}

impl std::error::Error for Violation {}
