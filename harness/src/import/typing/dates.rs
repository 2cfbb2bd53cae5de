//! Dates and times as people and programs write them. A date that is all digits is kept as its
//! three numbers, until the whole column has shown their order.

use jiff::SignedDuration;
use jiff::civil::{self, Date, DateTime, Time};
use jiff::tz::TimeZone;

use super::{DateOrder, TimeUnit};

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const EXCEL_EPOCH: DateTime = civil::datetime(1899, 12, 30, 0, 0, 0, 0);

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

#[derive(Clone, Copy, Debug)]
pub(super) struct Written {
    pub day: Day,
    time: Time,
    offset_seconds: Option<i32>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Day {
    Known(Date),
    Open { numbers: [Digits; 3], gap: u8 },
}

/// A number, and how many digits it was written with.
#[derive(Clone, Copy, Debug)]
pub(super) struct Digits(u32, usize);

/// What is left of a cell.
struct Text<'a>(&'a [u8]);

impl Written {
    pub fn parse(cell: &str) -> Option<Written> {
        if !(6..=64).contains(&cell.len()) {
            return None;
        }
        let mut text = Text(cell.as_bytes());
        if text.name(&WEEKDAYS).is_some() {
            text.skip(b",. ");
        }
        let day = text.day()?;
        let (mut time, mut offset_seconds) = (Time::midnight(), None);
        if !text.0.is_empty() {
            let has_gap = text.skip(b"Tt ,:_");
            if text.word("at") {
                text.skip(b" ");
            }
            time = text.time().filter(|_| has_gap)?;
        }
        if !text.0.is_empty() {
            let zone = str::from_utf8(text.0).ok()?;
            offset_seconds = Some(parse_offset(zone.trim_start())?);
        }
        Some(Written {
            day,
            time,
            offset_seconds,
        })
    }

    /// What [`Written::micros`] leaves out.
    pub fn nanos_past_micros(&self) -> i64 {
        self.time.nanosecond().into()
    }

    /// Microseconds since 1970.
    pub fn micros(&self, order: DateOrder, zone: Option<&TimeZone>) -> Option<i64> {
        let local = self.day.date(order)?.to_datetime(self.time);
        match self.offset_seconds {
            Some(seconds) => Some(micros_in(local, None)? - i64::from(seconds) * 1_000_000),
            None => micros_in(local, zone),
        }
    }
}

impl Day {
    pub fn date(&self, order: DateOrder) -> Option<Date> {
        match (*self, order) {
            (Day::Known(date), _) => Some(date),
            (
                Day::Open {
                    numbers: [day, month, year],
                    ..
                },
                DateOrder::Dmy,
            )
            | (
                Day::Open {
                    numbers: [month, day, year],
                    ..
                },
                DateOrder::Mdy,
            )
            | (
                Day::Open {
                    numbers: [year, month, day],
                    ..
                },
                DateOrder::Ymd,
            ) => date(year, month.0, day),
        }
    }
}

/// A local time that a change of the clocks repeats is the earlier one, and one that it skips is
/// moved on by the change.
fn micros_in(local: DateTime, zone: Option<&TimeZone>) -> Option<i64> {
    let since_epoch = match zone {
        Some(zone) => zone.to_timestamp(local).ok()?.as_duration(),
        None => local.duration_since(EPOCH),
    };
    Some(since_epoch.as_secs() * 1_000_000 + i64::from(since_epoch.subsec_nanos().div_euclid(1000)))
}

/// A year of two digits is from 1969 to 2068.
fn date(
    Digits(year, year_digits): Digits,
    month: u32,
    Digits(day, day_digits): Digits,
) -> Option<Date> {
    let year = match (year_digits, year) {
        (4, _) => year,
        (2, 69..) => 1900 + year,
        (2, _) => 2000 + year,
        _ => return None,
    };
    let month = i8::try_from(month).ok().filter(|_| day_digits <= 2)?;
    Date::new(year as i16, month, day as i8).ok()
}

impl TimeUnit {
    /// The unit in which all these numbers are times of about our age, if there is one.
    pub(super) fn fitting(least: f64, greatest: f64) -> Option<TimeUnit> {
        let spans = [
            (TimeUnit::Digits, 1900e4, 2200e4),
            (TimeUnit::Digits, 1900e10, 2200e10),
            (TimeUnit::Seconds, 3e8, 5e9),
            (TimeUnit::Millis, 3e11, 5e12),
            (TimeUnit::Micros, 3e14, 5e15),
            (TimeUnit::Nanos, 3e17, 5e18),
        ];
        let fits = |(_, low, high): &(TimeUnit, f64, f64)| *low <= least && greatest < *high;
        spans.into_iter().find(fits).map(|(unit, ..)| unit)
    }

    pub(super) fn micros(self, whole: i64, fraction: f64, zone: Option<&TimeZone>) -> Option<i64> {
        let in_units = |unit: i64| {
            whole
                .checked_mul(unit)?
                .checked_add((fraction * unit as f64).round() as i64)
        };
        match self {
            TimeUnit::Seconds => in_units(1_000_000),
            TimeUnit::Millis => in_units(1000),
            TimeUnit::Micros => in_units(1),
            TimeUnit::Nanos => (fraction == 0.0).then_some(whole.div_euclid(1000)),
            // A spreadsheet keeps milliseconds, and the digits past them are noise.
            TimeUnit::Excel => {
                let since = SignedDuration::from_millis(in_units(86_400_000)?);
                micros_in(EXCEL_EPOCH.checked_add(since).ok()?, zone)
            }
            TimeUnit::Digits => {
                let digits = whole.to_string();
                let (day, time) = digits.split_at_checked(8).filter(|_| fraction == 0.0)?;
                let time = if time.is_empty() { "000000" } else { time };
                Written::parse(&format!("{day}T{time}"))?.micros(DateOrder::Ymd, zone)
            }
        }
    }
}

/// The seconds east of Greenwich in `Z`, `UTC`, `+01:00`, `-0500` or `GMT+2`.
pub(super) fn parse_offset(zone: &str) -> Option<i32> {
    let mut text = Text(zone.as_bytes());
    if (text.word("utc") || text.word("gmt") || text.word("z")) && text.0.is_empty() {
        return Some(0);
    }
    let sign = if text.one_of(b"+-")? == b'-' { -1 } else { 1 };
    let (hours, minutes) = match text.digits()? {
        Digits(both, 4) => (both / 100, both % 100),
        Digits(hours, 1..=2) if text.skip(b":") => (hours, text.digits()?.0),
        Digits(hours, 1..=2) => (hours, 0),
        _ => return None,
    };
    // Some programs add the zone's name, which says nothing more.
    text.skip(b" ");
    let is_named = matches!(text.0, [] | [b'[', .., b']'] | [b'(', .., b')']) || text.word("utc");
    (is_named && hours < 24 && minutes < 60).then(|| sign * (hours * 3600 + minutes * 60) as i32)
}

impl Text<'_> {
    fn day(&mut self) -> Option<Day> {
        let Some(first) = self.digits() else {
            let month = self.month()?;
            let day = self.digits()?;
            self.skip_ordinal();
            self.skip(b",-/ ");
            return date(self.digits()?, month, day).map(Day::Known);
        };
        if let (Digits(all, 8), [b'T', ..]) = (first, self.0) {
            let (year, day) = (Digits(all / 10_000, 4), Digits(all % 100, 2));
            return date(year, all / 100 % 100, day).map(Day::Known);
        }
        self.skip_ordinal();
        let gap = self.one_of(b"-/. ");
        self.skip(b" ");
        let Some(second) = self.digits() else {
            let (month, last) = (self.month()?, self.digits()?);
            let (year, day) = if first.1 == 4 {
                (first, last)
            } else {
                (last, first)
            };
            return date(year, month, day).map(Day::Known);
        };
        let gap = self.one_of(&[gap.filter(|gap| *gap != b' ')?])?;
        self.skip(b" ");
        let third = self.digits()?;
        match (first.1, second.1, third.1) {
            (4, 1..=2, _) => date(first, second.0, third).map(Day::Known),
            // 1.2.10 is a version.
            (1, _, 2) | (_, 1, 2) if gap == b'.' => None,
            (1..=2, 1..=2, 2 | 4) => Some(Day::Open {
                numbers: [first, second, third],
                gap,
            }),
            _ => None,
        }
    }

    fn time(&mut self) -> Option<Time> {
        let (mut hour, mut minute, mut second) = (0, 0, 0);
        let mut has_minutes = true;
        match self.digits()? {
            Digits(all, 6) => (hour, minute, second) = (all / 10_000, all / 100 % 100, all % 100),
            Digits(all, 4) => (hour, minute) = (all / 100, all % 100),
            Digits(hours, 1..=2) => {
                hour += hours;
                let gap = self.one_of(b":.");
                has_minutes = gap.is_some();
                if let Some(gap) = gap {
                    minute = self.two_digits()?;
                    second = self.one_of(&[gap]).map_or(Some(0), |_| self.two_digits())?;
                }
            }
            _ => return None,
        }
        let mut nanos = 0;
        if self.one_of(b".,").is_some() {
            let Digits(fraction, digits) = self.digits()?;
            nanos = fraction * 10_u32.pow(9 - digits as u32);
        }
        if !self.skip(b" ") {
            self.0 = self.0.strip_prefix("\u{202F}".as_bytes()).unwrap_or(self.0);
        }
        let is_morning = self.word("am") || self.word("a.m.");
        if is_morning || self.word("pm") || self.word("p.m.") {
            hour = (1..=12)
                .contains(&hour)
                .then_some(hour % 12 + if is_morning { 0 } else { 12 })?;
        } else if !has_minutes {
            return None;
        }
        Time::new(hour as i8, minute as i8, second as i8, nanos as i32).ok()
    }

    /// A month's name, and what parts it from the next number.
    fn month(&mut self) -> Option<u32> {
        let month = self.name(&MONTHS)? as u32 + 1;
        self.skip(b".,-/ ");
        Some(month)
    }

    /// The place of the name that the next word, of three letters or more, begins.
    fn name(&mut self, names: &[&str]) -> Option<usize> {
        let length = self
            .0
            .iter()
            .take_while(|byte| byte.is_ascii_alphabetic())
            .count();
        let (word, rest) = Some(self.0.split_at(length)).filter(|_| length >= 3)?;
        let begins = |name: &&str| {
            name.as_bytes()
                .get(..length)
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        let place = names.iter().position(begins)?;
        self.0 = rest;
        Some(place)
    }

    fn skip_ordinal(&mut self) {
        if self.0.first().is_some_and(u8::is_ascii_alphabetic) {
            ["st", "nd", "rd", "th"]
                .into_iter()
                .any(|ending| self.word(ending));
        }
    }

    fn digits(&mut self) -> Option<Digits> {
        let count = self
            .0
            .iter()
            .take(9)
            .take_while(|byte| byte.is_ascii_digit())
            .count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        let value = digits
            .iter()
            .fold(0, |value, digit| value * 10 + u32::from(digit - b'0'));
        (count > 0).then_some(Digits(value, count))
    }

    fn two_digits(&mut self) -> Option<u32> {
        self.digits()
            .filter(|digits| digits.1 == 2)
            .map(|digits| digits.0)
    }

    fn word(&mut self, word: &str) -> bool {
        let split = self.0.split_at_checked(word.len());
        let found = split.filter(|(start, _)| start.eq_ignore_ascii_case(word.as_bytes()));
        found.map(|(_, rest)| self.0 = rest).is_some()
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (first, rest) = self
            .0
            .split_first()
            .filter(|(first, _)| bytes.iter().any(|one| one == *first))?;
        self.0 = rest;
        Some(*first)
    }

    /// Returns whether there was any.
    fn skip(&mut self, bytes: &[u8]) -> bool {
        let before = self.0.len();
        while self.one_of(bytes).is_some() {}
        self.0.len() < before
    }
}
