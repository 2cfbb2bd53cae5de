//! The newest entries, sorted in memory.
