//! Several cursors as one.
