//! Splits lines into cells, with the quoting of RFC 4180.
//!
//! Lenient parsers let an unclosed quote swallow the rows after it, and drop the quotes of
//! `"a"b`. Here both are errors that name their place, because no text may go missing.

use anyhow::{Result, bail};

use super::MAX_COLUMNS;
use super::lines::{Lines, content};
use super::record::Record;

const QUOTE_ADVICE: &str =
    "write a quote inside a quoted cell as \"\", or pass --no-quotes if quotes are ordinary text";

/// How a table writes its cells.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    /// An ASCII character.
    pub delimiter: u8,
    pub quotes: bool,
    /// Whether a space after the delimiter belongs to the delimiter.
    pub spaced: bool,
}

impl Dialect {
    /// Reads the next row into `record`, or returns false at the end of the file.
    pub fn read(self, lines: &mut Lines, record: &mut Record) -> Result<bool> {
        record.start(lines.number() + 1);
        let limit_bytes = lines.limit_bytes();
        let Some(line) = lines.next_line()? else {
            return Ok(false);
        };
        if !self.spaced && (!self.quotes || memchr::memchr(b'"', line.as_bytes()).is_none()) {
            self.split_plain(content(line), record)?;
            return Ok(true);
        }

        let mut in_quotes = self.split_quoted(line, false, record)?;
        while in_quotes {
            let (start, column) = (record.line, record.width() + 1);
            let Some(line) = lines.next_line()? else {
                bail!("line {start}, column {column}: the quote is never closed; {QUOTE_ADVICE}");
            };
            in_quotes = self.split_quoted(line, true, record)?;
            if record.text.len() > limit_bytes {
                bail!(
                    "line {start}, column {column}: the row is longer than the limit of {limit_bytes} bytes; look for a quote that is never closed"
                );
            }
        }
        Ok(true)
    }

    fn split_plain(self, line: &str, record: &mut Record) -> Result<()> {
        record.text.push_str(line);
        let mut start = 0;
        for (end, byte) in line.bytes().enumerate() {
            if byte == self.delimiter {
                record.spans.push(start..end);
                start = end + 1;
                check_room(record)?;
            }
        }
        record.spans.push(start..line.len());
        Ok(())
    }

    /// Adds one line to the row, and returns whether it ends inside quotes.
    fn split_quoted(self, line: &str, mut in_quotes: bool, record: &mut Record) -> Result<bool> {
        let delimiter = char::from(self.delimiter);
        let line_end = &line[content(line).len()..];
        let mut rest = content(line);
        loop {
            if !in_quotes && self.quotes && rest.starts_with('"') {
                (rest, in_quotes, record.quoted) = (&rest[1..], true, true);
            }
            if in_quotes {
                let Some(after) = unquote(rest, &mut record.text) else {
                    record.text.push_str(line_end);
                    return Ok(true);
                };
                in_quotes = false;
                rest = after.trim_start_matches(|next| next == ' ' && next != delimiter);
            } else {
                let (cell, after) = rest.split_at(rest.find(delimiter).unwrap_or(rest.len()));
                record.text.push_str(cell);
                rest = after;
            }

            record.end_cell();
            if rest.is_empty() {
                return Ok(false);
            }
            let Some(next) = rest.strip_prefix(delimiter) else {
                bail!(
                    "line {}, column {}: text follows the closing quote; {QUOTE_ADVICE}",
                    record.line,
                    record.width()
                );
            };
            check_room(record)?;
            rest = match next.strip_prefix(' ') {
                Some(unspaced) if self.spaced => unspaced,
                _ => next,
            };
        }
    }
}

/// Copies quoted text to `cell`, and returns what follows the closing quote if there is one.
fn unquote<'a>(mut rest: &'a str, cell: &mut String) -> Option<&'a str> {
    while let Some((before, after)) = rest.split_once('"') {
        cell.push_str(before);
        let Some(after_pair) = after.strip_prefix('"') else {
            return Some(after);
        };
        cell.push('"');
        rest = after_pair;
    }
    cell.push_str(rest);
    None
}

/// Refuses another cell in a row that is full.
#[inline]
pub(super) fn check_room(record: &Record) -> Result<()> {
    if record.width() >= MAX_COLUMNS {
        bail!(
            "line {}: the row has more than the limit of {MAX_COLUMNS} columns",
            record.line
        );
    }
    Ok(())
}
