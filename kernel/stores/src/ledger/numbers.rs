//! Times and scores. Both are integers, so that sums and ties are exact.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use stormkeel::env::Env;

use super::{Error, Result};
use crate::common::unix_time;

const BILLION: i128 = 1_000_000_000;

/// From 0001-01-01T00:00:00Z to 9999-12-30T00:00:00Z, which any calendar library can show.
const VALID_MICROS: RangeInclusive<i64> = -62_135_596_800_000_000..=253_402_128_000_000_000;

/// An instant, in microseconds since 1970 began in UTC. The time of a record must lie in the years
/// 1 to 9999.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    /// From microseconds since 1970.
    pub const fn from_micros(micros: i64) -> Timestamp {
        Timestamp(micros)
    }

    /// As microseconds since 1970.
    pub const fn micros(self) -> i64 {
        self.0
    }

    /// What the wall clock of `env` says.
    pub fn now(env: &Env) -> Timestamp {
        env.clock().wall().into()
    }

    pub(super) fn check(self) -> Result<()> {
        match VALID_MICROS.contains(&self.0) {
            true => Ok(()),
            false => Err(Error::invalid("time", "must lie in the years 1 to 9999")),
        }
    }

    /// Bytes that sort as times do.
    pub(super) fn to_key(self) -> [u8; 8] {
        unix_time::to_key(self.0)
    }

    pub(super) fn from_key(bytes: [u8; 8]) -> Timestamp {
        Timestamp(unix_time::from_key(bytes))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Timestamp {
        Timestamp(unix_time::clamped(unix_time::micros(time)))
    }
}

/// A number with nine decimal places: a sum of weights, or what a lens gives an assertion.
///
/// ```
/// use stormkeel_stores::ledger::Score;
///
/// let sum = Score::from_f64(0.1).saturating_add(Score::from_f64(0.2));
/// assert_eq!(sum, Score::from_f64(0.3));
/// assert_eq!(sum.to_string(), "0.3");
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Score(i128);

impl Score {
    /// Nothing.
    pub const ZERO: Score = Score(0);

    /// `number` times a billion, rounded half away from zero, as billionths. It saturates, and
    /// takes NaN for zero.
    pub fn from_f64(number: f64) -> Score {
        Score((number * BILLION as f64).round() as i128)
    }

    /// From a count of billionths.
    pub const fn from_billionths(billionths: i128) -> Score {
        Score(billionths)
    }

    /// As a count of billionths.
    pub const fn billionths(self) -> i128 {
        self.0
    }

    /// As a float, which may round it.
    pub fn to_f64(self) -> f64 {
        self.0 as f64 / BILLION as f64
    }

    /// The sum.
    #[must_use]
    pub const fn saturating_add(self, other: Score) -> Score {
        Score(self.0.saturating_add(other.0))
    }

    /// The difference.
    #[must_use]
    pub const fn saturating_sub(self, other: Score) -> Score {
        Score(self.0.saturating_sub(other.0))
    }

    /// Bytes that sort as scores do.
    pub(super) fn to_key(self) -> [u8; 16] {
        (self.0 ^ i128::MIN).to_be_bytes()
    }

    pub(super) fn from_key(bytes: [u8; 16]) -> Score {
        Score(i128::from_be_bytes(bytes) ^ i128::MIN)
    }
}

impl From<u64> for Score {
    fn from(count: u64) -> Score {
        Score(i128::from(count) * BILLION)
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let (whole, part) = ((self.0 / BILLION).abs(), (self.0 % BILLION).abs());
        let text = format!("{sign}{whole}.{part:09}");
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl fmt::Debug for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Refuses a number outside `range`, and gives zero its one sign.
pub(super) fn canonical(
    what: &'static str,
    number: f64,
    range: RangeInclusive<f64>,
) -> Result<f64> {
    if !range.contains(&number) {
        let (least, most) = range.into_inner();
        let reason = format!("must be a finite number from {least} to {most}, and is {number:?}");
        return Err(Error::invalid(what, reason));
    }
    Ok(number + 0.0)
}
