//! What the cells of one column show about its type and its spelling. It is a few counts, however
//! long the file is.

use super::dates::{Day, Written};
use super::numbers::{self, Number};
use super::spelling::trimmed;
use super::{DateOrder, Decimal, Spelling};
use crate::import::{Row, excerpt};

pub(super) const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
pub(super) const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];

#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// The cells that are not missing. The next counts are of these.
    pub filled: u64,
    /// Those that are missing if the column is not text.
    pub dashes: u64,
    pub bools: u64,
    pub numbers: u64,
    pub dates: u64,
    /// Whether one of the numbers has to stay text, as 007 does.
    pub has_code: bool,
    /// The first cell that is none of those.
    pub text: Option<Sample>,
    /// Whether that is an amount such as `$5`.
    pub text_has_unit: bool,
    /// The first cell such as `NA`, which is missing though it is not empty.
    pub spelled_missing: Option<Sample>,

    /// By decimal mark, how many numbers it cannot read, and whether it finds a fraction.
    pub mark_misfits: [u64; 2],
    pub has_fraction: [bool; 2],
    /// The first number that the marks read differently.
    pub number_in_doubt: Option<Sample>,
    pub span: Option<(f64, f64)>,

    /// By order, how many dates it cannot read.
    pub order_misfits: [u64; 3],
    /// For each order, the first date that the two others read differently.
    pub date_in_doubt: [Option<Sample>; 3],
    /// Whether some open date is written with other than dots, which go with the day first.
    pub has_undotted_date: bool,
}

/// A cell, for a message.
#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub place: String,
    pub shown: String,
}

impl Evidence {
    #[inline]
    pub fn add(&mut self, row: Row<'_>, index: usize, is_table: bool, spelling: &Spelling) {
        let cell = row.cell(index);
        let is_typed = is_table || row.is_literal(index);
        match numbers::plain_int(cell) {
            Some(int) if is_typed && spelling.nulls.is_empty() => {
                self.filled += 1;
                self.count_number(int as f64);
            }
            _ => self.add_other(row, index, is_table, spelling),
        }
    }

    /// Whether every cell is one of these `count`, or missing.
    pub fn is_all(&self, count: u64) -> bool {
        count > 0 && count + self.dashes == self.filled
    }

    fn add_other(&mut self, row: Row<'_>, index: usize, is_table: bool, spelling: &Spelling) {
        let (cell, is_literal) = (trimmed(row.cell(index)), row.is_literal(index));
        let sample = || Sample {
            place: row.place(index),
            shown: excerpt(cell),
        };
        if is_table && spelling.is_missing(cell) {
            if !cell.is_empty() {
                self.spelled_missing.get_or_insert_with(sample);
            }
            return;
        } else if is_literal && cell == "null" {
            return;
        }
        self.filled += 1;
        let is_typed = is_table || is_literal;
        if is_typed && self.add_number(cell, is_literal, sample) {
            return;
        }
        if is_typed && (cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false")) {
            self.bools += 1;
        } else if is_table && spelling.is_missing_unless_text(cell) {
            self.dashes += 1;
        } else if !self.add_date(cell, spelling, sample) && self.text.is_none() {
            self.text = Some(sample());
            self.text_has_unit = is_table && numbers::has_unit(cell);
        }
    }

    #[inline]
    fn count_number(&mut self, number: f64) {
        self.numbers += 1;
        match &mut self.span {
            Some((least, _)) if number < *least => *least = number,
            Some((_, greatest)) if number > *greatest => *greatest = number,
            Some(_) => {}
            None => self.span = Some((number, number)),
        }
    }

    fn add_number(&mut self, cell: &str, is_literal: bool, sample: impl Fn() -> Sample) -> bool {
        let read =
            |decimal| numbers::parse(cell, if is_literal { Decimal::Point } else { decimal });
        let readings = DECIMALS.map(read);
        let Some(first) = readings[0].or(readings[1]) else {
            return false;
        };
        self.count_number(match first {
            Number::Int(int) => int as f64,
            Number::Float(float) | Number::Huge(float) => float,
        });
        self.has_code |= matches!(first, Number::Huge(_)) || numbers::is_code(cell);
        for (mark, reading) in readings.iter().enumerate() {
            self.mark_misfits[mark] += u64::from(reading.is_none());
            self.has_fraction[mark] |= matches!(reading, Some(Number::Float(_)));
        }
        if matches!(readings, [Some(one), Some(other)] if one != other) {
            self.number_in_doubt.get_or_insert_with(sample);
        }
        true
    }

    fn add_date(&mut self, cell: &str, spelling: &Spelling, sample: impl Fn() -> Sample) -> bool {
        let Some(Written { day, .. }) = Written::parse(cell) else {
            return false;
        };
        if let Day::Open { gap, .. } = day {
            let mut readings = ORDERS.map(|order| day.date(order));
            // Hardly anyone puts a short year first, unless with hyphens.
            if gap != b'-' && spelling.date_order != Some(DateOrder::Ymd) {
                readings[DateOrder::Ymd as usize] = None;
            }
            if readings == [None; 3] {
                return false;
            }
            self.has_undotted_date |= gap != b'.';
            for order in 0..ORDERS.len() {
                self.order_misfits[order] += u64::from(readings[order].is_none());
                let others = readings[(order + 1) % 3].zip(readings[(order + 2) % 3]);
                if others.is_some_and(|(one, other)| one != other) {
                    self.date_in_doubt[order].get_or_insert_with(&sample);
                }
            }
        }
        self.dates += 1;
        true
    }
}
