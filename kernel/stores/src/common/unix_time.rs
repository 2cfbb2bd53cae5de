//! Wall-clock times as numbers, which count from the start of 1970 in UTC and are negative before.

use std::time::{SystemTime, UNIX_EPOCH};

pub(crate) fn nanos(time: SystemTime) -> i128 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

/// Rounds towards 1970.
#[cfg(any(feature = "events", feature = "ledger"))]
pub(crate) fn micros(time: SystemTime) -> i128 {
    nanos(time) / 1000
}

/// Limits a time to the range from `-i64::MAX` to `i64::MAX`.
#[cfg(any(feature = "ledger", feature = "memory"))]
pub(crate) fn clamped(time: i128) -> i64 {
    time.clamp((-i64::MAX).into(), i64::MAX.into()) as i64
}

/// Encodes a time for use in a key. With the sign bit flipped, the bytes sort as the times do.
#[cfg(any(feature = "ledger", feature = "memory"))]
pub(crate) fn to_key(time: i64) -> [u8; 8] {
    (time ^ i64::MIN).to_be_bytes()
}

/// The inverse of [`to_key`].
#[cfg(any(feature = "ledger", feature = "memory"))]
pub(crate) fn from_key(key: [u8; 8]) -> i64 {
    i64::from_be_bytes(key) ^ i64::MIN
}

#[cfg(all(test, feature = "ledger"))]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn times_before_1970_are_negative_and_round_towards_it() {
        let distance = Duration::from_nanos(2_500);
        assert_eq!(nanos(UNIX_EPOCH - distance), -2_500);
        assert_eq!(micros(UNIX_EPOCH - distance), -2);
        assert_eq!(micros(UNIX_EPOCH + distance), 2);
    }

    #[test]
    fn times_out_of_range_are_clamped() {
        let times = [i128::MIN, -1, i128::MAX];
        assert_eq!(times.map(clamped), [-i64::MAX, -1, i64::MAX]);
    }

    #[test]
    fn keys_sort_as_their_times_do() {
        let times = [i64::MIN, -256, -1, 0, 1, 256, i64::MAX];
        assert!(times.map(to_key).is_sorted());
        assert_eq!(times.map(to_key).map(from_key), times);
    }
}
