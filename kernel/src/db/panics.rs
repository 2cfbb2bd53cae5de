//! A panic in the kernel's work halts the database, since it may have left that work half done.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::context::Context;
use super::unwinding::{Payload, message, without_panic};
use crate::error::{Error, Result};

/// A panic that has halted the database, and has yet to go on.
pub(crate) struct Caught {
    pub error: Error,
    payload: Payload,
}

impl Caught {
    pub(crate) fn resume(self) -> ! {
        resume_unwind(self.payload)
    }
}

/// Runs the kernel's `work`, and halts the database if it panics.
#[inline]
pub(crate) fn catch<T>(
    context: &Context,
    task: &'static str,
    work: impl FnOnce() -> T,
) -> Result<T, Caught> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| halt(context, task, payload))
}

/// As [`catch`], and then the panic goes on. For work that must not be open to another task before
/// the halt, and that a user's thread may be doing.
#[inline]
pub(crate) fn halting<T>(context: &Context, task: &'static str, work: impl FnOnce() -> T) -> T {
    catch(context, task, work).unwrap_or_else(|caught| caught.resume())
}

/// As [`catch`], and the panic ends here. The scheduler hears of it, so that a simulation fails.
pub(crate) fn stop<T>(
    context: &Context,
    task: &'static str,
    work: impl FnOnce() -> T,
) -> Result<T> {
    catch(context, task, work).map_err(|caught| {
        context.env.tasks().caught_panic(caught.payload);
        caught.error
    })
}

#[cold]
fn halt(context: &Context, task: &'static str, payload: Payload) -> Caught {
    let message = message(&payload).to_owned();
    let error = Error::Panicked { task, message };
    // An observer or a subscriber that has just panicked may do so again when told of the halt.
    without_panic(|| context.health.halt(error.clone()));
    Caught { error, payload }
}
