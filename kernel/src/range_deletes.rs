//! Deleted ranges.
