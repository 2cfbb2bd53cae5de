//! The wall clock as a number.

use std::time::{SystemTime, UNIX_EPOCH};

/// Nanoseconds since 1970 began in UTC, and negative before.
pub(crate) fn nanos(time: SystemTime) -> i128 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

/// `number`, or the nearest that is no further from zero than `i64::MAX`.
#[cfg(any(feature = "ledger", feature = "memory"))]
pub(crate) fn clamped(number: i128) -> i64 {
    number.clamp((-i64::MAX).into(), i64::MAX.into()) as i64
}
