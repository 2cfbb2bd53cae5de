//! Reads the cells of one column as one kind of value.

use anyhow::{Result, anyhow};
use stormkeel_stores::events::{Kind, Timestamp, ValueRef};

use super::dates::Written;
use super::numbers::{self, Number};
use super::spelling::trimmed;
use super::{DateOrder, Decimal, Spelling, TimeUnit};
use crate::import::{Row, excerpt};

/// Reads one column, from [`Survey::reader`](super::Survey::reader).
pub struct CellReader {
    kind: Kind,
    spelling: Spelling,
    /// In JSON Lines, text is taken as it is, and only `null` is missing.
    is_table: bool,
    pub(super) decimal: Decimal,
    pub(super) order: DateOrder,
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) is_sure: bool,
}

impl CellReader {
    /// Whether the survey has shown that it can read every cell.
    pub fn is_sure(&self) -> bool {
        self.is_sure
    }

    /// The value of a cell, or an error that names its line and column. A table's text loses the
    /// spaces around it.
    #[inline]
    pub fn read<'a>(&'a self, row: Row<'a>, index: usize) -> Result<ValueRef<'a>> {
        let cell = row.cell(index);
        if matches!(self.kind, Kind::Int)
            && self.spelling.nulls.is_empty()
            && let Some(int) = numbers::plain_int(cell)
        {
            return Ok(ValueRef::Int(int));
        }
        let value = self.value(cell, row.is_literal(index));
        value.ok_or_else(|| self.refusal(row, index))
    }

    /// A time as nanoseconds since 1970, unless it is missing. RFC 3339 may have any year here.
    pub fn read_nanos(&self, row: Row<'_>, index: usize) -> Result<Option<i128>> {
        let cell = trimmed(row.cell(index));
        if let Ok(exact) = cell.parse::<jiff::Timestamp>() {
            return Ok(Some(exact.as_nanosecond()));
        }
        let ValueRef::Datetime(time) = self.read(row, index)? else {
            return Ok(None);
        };
        let rest = match (Written::parse(cell), numbers::parse(cell, self.decimal)) {
            (Some(written), _) => written.nanos_past_micros(),
            (_, Some(Number::Int(whole))) if self.time_unit == Some(TimeUnit::Nanos) => {
                whole.rem_euclid(1000)
            }
            _ => 0,
        };
        Ok(Some(i128::from(time.micros()) * 1000 + i128::from(rest)))
    }

    pub(super) fn new(kind: &Kind, spelling: &Spelling, is_table: bool) -> CellReader {
        CellReader {
            kind: kind.clone(),
            spelling: spelling.clone(),
            is_table,
            decimal: Decimal::Point,
            order: DateOrder::Dmy,
            time_unit: None,
            is_sure: false,
        }
    }

    fn value<'a>(&'a self, written: &'a str, is_literal: bool) -> Option<ValueRef<'a>> {
        let cell = trimmed(written);
        let text = if self.is_table { cell } else { written };
        if let Kind::Enum(variants) = &self.kind
            && variants.iter().any(|variant| variant == text)
        {
            return Some(ValueRef::Text(text));
        }
        if (self.is_table && self.spelling.is_missing(cell)) || (is_literal && cell == "null") {
            return Some(ValueRef::Null);
        }
        let decimal = if is_literal {
            Decimal::Point
        } else {
            self.decimal
        };
        let value = match &self.kind {
            Kind::Int => match numbers::parse(cell, decimal) {
                Some(Number::Int(int)) => Some(ValueRef::Int(int)),
                Some(Number::Float(float)) if float.fract() == 0.0 && float.abs() < 9e15 => {
                    Some(ValueRef::Int(float as i64))
                }
                _ => None,
            },
            Kind::Float => numbers::parse(cell, decimal).map(|number| match number {
                Number::Int(int) => ValueRef::Float(int as f64),
                Number::Float(float) | Number::Huge(float) => ValueRef::Float(float),
            }),
            Kind::Bool => match cell.to_ascii_lowercase().as_str() {
                "true" | "t" | "yes" | "y" | "1" => Some(ValueRef::Bool(true)),
                "false" | "f" | "no" | "n" | "0" => Some(ValueRef::Bool(false)),
                _ => None,
            },
            Kind::Datetime => self.instant(cell, decimal).map(ValueRef::Datetime),
            Kind::Enum(variants) => {
                let folded = cell.to_lowercase();
                let mut similar = variants.iter().filter(|one| one.to_lowercase() == folded);
                let variant = similar.next().filter(|_| similar.next().is_none());
                variant.map(|variant| ValueRef::Text(variant))
            }
            _ => Some(ValueRef::Text(text)),
        };
        let is_missing = || cell.is_empty() || self.spelling.is_missing_unless_text(cell);
        value.or_else(|| is_missing().then_some(ValueRef::Null))
    }

    fn instant(&self, cell: &str, decimal: Decimal) -> Option<Timestamp> {
        let zone = self.spelling.time_zone.as_ref();
        let micros = match Written::parse(cell) {
            Some(written) => written.micros(self.order, zone),
            None => match numbers::parse(cell, decimal)? {
                Number::Int(whole) => self.time_unit?.micros(whole, 0.0, zone),
                Number::Float(float) => self.time_unit?.micros(float as i64, float.fract(), zone),
                Number::Huge(_) => None,
            },
        };
        Timestamp::from_micros(micros?)
    }

    #[cold]
    fn refusal(&self, row: Row<'_>, index: usize) -> anyhow::Error {
        let cell = row.cell(index).trim();
        let is_number = |decimal| numbers::parse(cell, decimal).is_some();
        let is_other_number =
            !is_number(self.decimal) && (is_number(Decimal::Point) || is_number(Decimal::Comma));
        let reason = match &self.kind {
            Kind::Int | Kind::Float if is_other_number => {
                "has another decimal mark than the rest; mend it, or pass --decimal".to_owned()
            }
            Kind::Int => "is not a whole number of up to 64 bits".to_owned(),
            Kind::Float => "is not a number".to_owned(),
            Kind::Bool => "is not true or false".to_owned(),
            Kind::Enum(variants) => format!("is not one of {}", excerpt(&variants.join(", "))),
            _ if is_number(self.decimal) => {
                "is a number, and not clearly a time; say what it counts with --time-unit"
                    .to_owned()
            }
            _ if Written::parse(cell).is_some() => {
                "is no date in the order that the rest has; mend it, or pass --date-order"
                    .to_owned()
            }
            _ => "is not a date or a time; write it as 2024-04-03 or 2024-04-03T15:30:00+02:00"
                .to_owned(),
        };
        anyhow!("{}: {} {reason}", row.place(index), excerpt(cell))
    }
}
