//! Stops a panic from going further. One in a user's callback is the user's alone.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub(crate) type Payload = Box<dyn Any + Send>;

/// Runs a user's `code`, and logs its panic if it has one.
pub(crate) fn contain(code: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(code)) {
        without_panic(move || {
            tracing::warn!(panic = message(&payload), "a callback panicked");
            drop(payload);
        });
    }
}

pub(crate) fn without_panic(work: impl FnOnce()) {
    // The payload is leaked, because its destructor could panic in turn.
    let _ = catch_unwind(AssertUnwindSafe(work)).map_err(std::mem::forget);
}

pub(crate) fn message(payload: &Payload) -> &str {
    let literal = payload.downcast_ref::<&str>().copied();
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    literal.or_else(formatted).unwrap_or("no message")
}
