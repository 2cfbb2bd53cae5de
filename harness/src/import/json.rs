//! Splits a line of JSON Lines into fields.
//!
//! Only strings are decoded. Every other value keeps its source text, so no number is rounded.

use anyhow::{Context, Result, anyhow, bail};
use serde::de::{DeserializeOwned, IgnoredAny};

use super::columns::Column;
use super::record::Record;
use super::split::check_room;

const ONE_A_LINE: &str = "JSON Lines has one whole object on each line";

/// Fills `record`, which has been started, and `columns` from the object in `line`.
pub(super) fn split(line: &str, record: &mut Record, columns: &mut Vec<Column>) -> Result<()> {
    let number = record.line;
    let object = line.trim_start();
    if object.starts_with('[') {
        bail!("line {number}: this is an array, and {ONE_A_LINE}; `jq -c '.[]'` converts it");
    }
    serde_json::from_str::<IgnoredAny>(line).map_err(|error| {
        let (column, reason) = (error.column(), reason(&error));
        anyhow!("line {number}, column {column}: {reason}; {ONE_A_LINE}")
    })?;
    let Some(mut rest) = object.strip_prefix('{') else {
        bail!("line {number}: this is not an object; {ONE_A_LINE}");
    };

    // The line is valid, so what lies between the values can only be punctuation.
    let punctuation = [' ', '\t', ':', ','];
    columns.clear();
    loop {
        rest = rest.trim_start_matches(punctuation);
        if rest.starts_with('}') {
            return Ok(());
        }
        check_room(record)?;
        let place = || format!("line {number}, field {}", columns.len() + 1);
        let (name, _) = take::<String>(&mut rest).with_context(place)?;

        rest = rest.trim_start_matches(punctuation);
        let is_literal = !rest.starts_with('"');
        if is_literal {
            let (_, source) = take::<IgnoredAny>(&mut rest).with_context(place)?;
            record.text.push_str(source);
        } else {
            let (text, _) = take::<String>(&mut rest).with_context(place)?;
            record.text.push_str(&text);
        }
        record.end_cell();
        record.literals.push(is_literal);
        columns.push(Column::named(name));
    }
}

/// Takes one value off the front of `rest`, and returns it with its source text.
fn take<'a, T: DeserializeOwned>(rest: &mut &'a str) -> Result<(T, &'a str)> {
    let mut values = serde_json::Deserializer::from_str(rest).into_iter();
    let value = values.next().context("the line ends too soon")?;
    let value = value.map_err(|error| anyhow!(reason(&error)))?;
    let (source, after) = rest.split_at(values.byte_offset());
    *rest = after;
    Ok((value, source))
}

/// The parser's message without its position, which counts from the piece that it was given.
fn reason(error: &serde_json::Error) -> String {
    let message = error.to_string();
    match message.rsplit_once(" at line ") {
        Some((reason, _)) => reason.to_owned(),
        None => message,
    }
}
