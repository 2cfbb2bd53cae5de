//! The flags that say how a file spells its values.

use jiff::tz::{Offset, TimeZone};

use super::dates::parse_offset;

/// Missing in any column.
const MISSING: [&str; 8] = ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "\\N"];

/// Missing, in any letter case, among numbers, dates or bools. Among text they are text.
const MISSING_UNLESS_TEXT: [&str; 11] = [
    "na", "n/a", "n.a.", "null", "nan", "nat", "none", "<na>", "-", "\u{2013}", "?",
];

/// What parts a number from its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// The order of a date that is all digits, and does not begin with a year of four.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    /// 03/04/2024 is 3 April
    Dmy,
    /// 03/04/2024 is March 4
    Mdy,
    /// 24/04/03 is 3 April 2024
    Ymd,
}

/// What a plain number counts, where it stands for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum TimeUnit {
    /// Seconds since 1970
    Seconds,
    /// Milliseconds since 1970
    Millis,
    /// Microseconds since 1970
    Micros,
    /// Nanoseconds since 1970
    Nanos,
    /// A spreadsheet's days since 30 December 1899
    Excel,
    /// 20240403, or 20240403153000
    Digits,
}

/// What the user says about a file's values. Whatever is left out is detected.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading the values (detected unless given)")]
#[group(id = "spelling")]
pub struct Spelling {
    /// What parts a number from its fraction
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,

    /// The order of dates such as 03/04/2024
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,

    /// The zone of times that state none: Europe/Berlin, or +01:00 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = parse_zone, allow_hyphen_values = true)]
    pub time_zone: Option<TimeZone>,

    /// What a plain number counts, where it stands for a time
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,

    /// Only this text and an empty cell mean a missing value, and NA, NULL and the like do not.
    /// May be repeated; '' keeps all text
    #[arg(long = "null", value_name = "TEXT", allow_hyphen_values = true)]
    pub nulls: Vec<String>,
}

impl Spelling {
    #[inline]
    pub(super) fn is_missing(&self, cell: &str) -> bool {
        match &self.nulls[..] {
            _ if cell.is_empty() => true,
            [] => cell.len() <= 4 && MISSING.contains(&cell),
            nulls => nulls.iter().any(|null| null == cell),
        }
    }

    pub(super) fn is_missing_unless_text(&self, cell: &str) -> bool {
        let is_spelled = |word: &&str| word.eq_ignore_ascii_case(cell);
        self.nulls.is_empty() && cell.len() <= 4 && MISSING_UNLESS_TEXT.iter().any(is_spelled)
    }
}

/// Like `str::trim`, but quick for the usual cell that needs none.
#[inline]
pub(super) fn trimmed(cell: &str) -> &str {
    let is_solid = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    match is_solid(cell.as_bytes().first()) && is_solid(cell.as_bytes().last()) {
        true => cell,
        false => cell.trim(),
    }
}

fn parse_zone(name: &str) -> Result<TimeZone, &'static str> {
    let fixed = parse_offset(name).and_then(|seconds| Offset::from_seconds(seconds).ok());
    let zone = fixed
        .map(TimeZone::fixed)
        .or_else(|| TimeZone::get(name).ok());
    zone.ok_or("this machine knows no such zone; give a name such as Europe/Berlin, or an offset such as +01:00")
}
