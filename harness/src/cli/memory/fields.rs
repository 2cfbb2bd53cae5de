//! Ids, times, vectors and metrics, to and from the text of arguments, files and listings.

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;
use serde_json::Value;
use stormkeel_stores::memory::{Id, Metric};

use crate::cli::arguments::parse_instant;
use crate::import::excerpt;

pub fn parse_id(text: &str) -> Result<Id> {
    let id = text.trim().parse::<Id>();
    id.with_context(|| format!("{} is no id", excerpt(text)))
}

/// A number if it fits in 64 bits, and else the text of a UUID.
pub fn id_value(id: Id) -> Value {
    u64::try_from(id.get()).map_or_else(|_| id.to_string().into(), Value::from)
}

/// A TIME, or whole nanoseconds since 1970.
pub fn parse_time(text: &str) -> Result<i64> {
    match text.trim().parse() {
        Ok(nanoseconds) => timestamp_ns(nanoseconds),
        Err(_) => timestamp_ns(parse_instant(text)?.as_nanosecond()),
    }
}

pub fn timestamp_ns(nanoseconds: i128) -> Result<i64> {
    let fitting = i64::try_from(nanoseconds).ok();
    fitting.context("the time is not between the years 1678 and 2261")
}

/// Whether a count of nanoseconds would be a likelier date in a coarser unit, from days on.
pub fn resembles_coarser_time(nanoseconds: i64) -> bool {
    (10_000..10_000_000_000_000_000).contains(&nanoseconds)
}

pub fn time_value(nanoseconds: i64) -> Value {
    let time = Timestamp::from_nanosecond(nanoseconds.into());
    time.map_or(nanoseconds.into(), |time| time.to_string().into())
}

/// Each number is rounded once, straight to 32 bits.
pub fn parse_vector(text: &str) -> Result<Vec<f32>> {
    let inside = text.trim().strip_prefix('[');
    let Some(inside) = inside.and_then(|rest| rest.strip_suffix(']')) else {
        bail!(
            "{} is no embedding, which is a JSON array of numbers such as [0.5, -1]",
            excerpt(text)
        );
    };
    if inside.trim().is_empty() {
        return Ok(Vec::new());
    }
    let number = |(index, text): (usize, &str)| {
        let (text, shown) = (text.trim(), || excerpt(text.trim()));
        let number = text.parse::<f32>().ok();
        let number =
            number.with_context(|| format!("{} at index {index} is no number", shown()))?;
        let has_overflowed = number.is_infinite() && text.contains(|c: char| c.is_ascii_digit());
        ensure!(
            !has_overflowed,
            "{} at index {index} is too large for 32 bits",
            shown()
        );
        Ok(number)
    };
    inside.split(',').enumerate().map(number).collect()
}

/// The shortest decimal that reads back as the same 32 bits.
pub fn number_value(number: f32) -> Value {
    let widened = format!("{number:e}").parse::<f64>();
    widened.map_or(Value::Null, Value::from)
}

pub fn metric_parser() -> impl TypedValueParser<Value = Metric> {
    PossibleValuesParser::new(["cosine", "dot", "l2"])
        .try_map(|name| serde_json::from_value(name.to_lowercase().into()))
}
