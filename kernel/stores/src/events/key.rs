//! The one order in which the values of a column compare.
//!
//! All but text maps to a 64-bit number of the same order, so one encoding, one kind of filter and
//! one set of indexes serve ints, floats, bools and datetimes.

use super::error::Malformed;
use super::{Timestamp, Value, ValueRef};

/// What a column holds. Strings and enums are both text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Bool,
    Int,
    Float,
    Datetime,
    Text,
}

/// A value that is not null, or a bound between values. Numbers are wide, so that there is a bound
/// past every one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Number(i128),
    Text(Vec<u8>),
}

impl Key {
    pub fn number(number: i64) -> Key {
        Key::Number(number.into())
    }

    /// The least key above this one.
    pub fn successor(&self) -> Key {
        match self {
            Key::Number(number) => Key::Number(number.saturating_add(1)),
            Key::Text(text) => Key::Text([text, &[0][..]].concat()),
        }
    }

    pub fn into_value(self, class: Class) -> Result<Value, Malformed> {
        match self {
            Key::Number(number) => class.value_of(number as i64).map(Value::from),
            Key::Text(text) => String::from_utf8(text)
                .map(Value::Text)
                .map_err(|_| Malformed),
        }
    }
}

impl Class {
    /// The value that [`number_of`] made this number of.
    #[inline]
    pub fn value_of(self, number: i64) -> Result<ValueRef<'static>, Malformed> {
        Ok(match self {
            Class::Bool => ValueRef::Bool(number != 0),
            Class::Int => ValueRef::Int(number),
            Class::Float => ValueRef::Float(float_of(number)),
            Class::Datetime => ValueRef::Datetime(Timestamp::from_micros(number).ok_or(Malformed)?),
            Class::Text => return Err(Malformed),
        })
    }
}

/// The number that stands for a value. Null and text have none.
#[inline]
pub(super) fn number_of(value: ValueRef<'_>) -> Option<i64> {
    match value {
        ValueRef::Bool(value) => Some(value.into()),
        ValueRef::Int(value) => Some(value),
        ValueRef::Float(value) => Some(number_of_float(value)),
        ValueRef::Datetime(value) => Some(value.micros()),
        ValueRef::Null | ValueRef::Text(_) => None,
    }
}

/// The magnitude's bits, with the float's sign. Both zeros become 0.
#[inline]
pub(super) fn number_of_float(float: f64) -> i64 {
    let magnitude = float.abs().to_bits() as i64;
    if float < 0.0 { -magnitude } else { magnitude }
}

#[inline]
pub(super) fn float_of(number: i64) -> f64 {
    let magnitude = f64::from_bits(number.unsigned_abs());
    if number < 0 { -magnitude } else { magnitude }
}
