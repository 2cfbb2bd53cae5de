//! The marks that saved traces state, and that the kernel and its stores no longer have.
//!
//! When a path goes, or changes so much that the same operations no longer take it, its name moves
//! here and is never used again. A trace that states the name must then reach one of its
//! successors. A name with no successor is retired, and asks nothing of a trace.

use stormkeel_crashtest::internal::RenamedMark;

pub(super) const RENAMED: &[RenamedMark] = &[
    // A halt for lack of room now ends at the next write, which it used to refuse.
    (
        "error.refused_after_halt",
        &["error.refused_while_halted", "db.resumed"],
    ),
    // A delete that finds the disk full now gets its room from the reserve, and does not fail.
    ("error.in_write", &["error.in_a_write", "db.resumed"]),
];
