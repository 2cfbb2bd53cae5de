//! Instants, as microseconds since 1970 in UTC.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::SystemTime;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use jiff::fmt::temporal::Pieces;

use super::error::{Error, shortened};
use crate::common::unix_time;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const MICROS: RangeInclusive<i64> = -62_167_219_200_000_000..=253_402_300_799_999_999;

/// An instant in the years 0 to 9999, to the microsecond.
///
/// It parses from ISO 8601, where the time and the offset may be left out and then mean midnight
/// and UTC. It prints in UTC.
///
/// ```
/// use stormkeel_stores::events::Timestamp;
///
/// let noon: Timestamp = "2024-03-01 13:00+01:00".parse()?;
/// assert_eq!(noon.to_string(), "2024-03-01T12:00:00Z");
/// # Ok::<(), stormkeel_stores::events::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The instant this long after 1970-01-01T00:00:00Z, if it is in range.
    #[inline]
    pub fn from_micros(micros: i64) -> Option<Timestamp> {
        MICROS.contains(&micros).then_some(Timestamp(micros))
    }

    /// Microseconds since 1970-01-01T00:00:00Z.
    #[inline]
    pub fn micros(self) -> i64 {
        self.0
    }

    pub(super) fn nearest(micros: i128) -> Timestamp {
        Timestamp(micros.clamp((*MICROS.start()).into(), (*MICROS.end()).into()) as i64)
    }

    fn parse(text: &str) -> Option<Timestamp> {
        let pieces = Pieces::parse(text).ok()?;
        let offset = pieces.to_numeric_offset();
        if offset.is_none() && pieces.time_zone_annotation().is_some() {
            return None;
        }
        let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        let micros = local.duration_since(EPOCH).as_nanos().div_euclid(1000) as i64;
        let offset_seconds = offset.map_or(0, |offset| i64::from(offset.seconds()));
        Timestamp::from_micros(micros - offset_seconds * 1_000_000)
    }
}

/// A time out of range becomes the nearest that is in range.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Timestamp {
        Timestamp::nearest(unix_time::micros(time))
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Timestamp, Error> {
        Timestamp::parse(text.trim()).ok_or_else(|| {
            Error::invalid(format!(
                "{} is not a datetime; write it as \"2024-03-01\" or \"2024-03-01T12:30:00+01:00\"",
                shortened(format!("{text:?}"))
            ))
        })
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let civil = EPOCH.saturating_add(SignedDuration::from_micros(self.0));
        write!(f, "{civil}Z")
    }
}
