//! Works out a table's delimiter and header from its first rows.
//!
//! Each likely delimiter is tried, and the one under which most rows fit the header wins. Rows
//! count as a title only when they could not be the header themselves, so that a ragged table is
//! an error rather than a shorter table.

use std::cmp::Reverse;

use anyhow::{Result, bail};

use super::lines::{Lines, content};
use super::options::parse_delimiter;
use super::record::Record;
use super::split::Dialect;
use super::{Options, excerpt};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_ROWS: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;
const MAX_TITLE_ROWS: usize = 20;

pub(super) struct Layout {
    pub dialect: Dialect,
    /// Where the table begins: at its header, or at its first row if it has none.
    pub first_line: u64,
}

/// The first rows that are not blank, as one delimiter splits them.
struct Sample {
    dialect: Dialect,
    rows: Vec<Record>,
    /// For each row, whether a blank row stands right above it.
    after_blank: Vec<bool>,
    header: usize,
}

pub(super) fn detect(
    lines: &mut Lines,
    options: &Options,
    notes: &mut Vec<String>,
) -> Result<Layout> {
    let declared = declared_delimiter(lines)?;
    let top = options
        .header_line
        .unwrap_or(1 + u64::from(declared.is_some()));
    let delimiters = match options.delimiter.or(declared) {
        Some(delimiter) => vec![delimiter],
        None => DELIMITERS.to_vec(),
    };

    let mut samples = Vec::new();
    for delimiter in delimiters {
        let dialect = Dialect {
            delimiter,
            quotes: !options.no_quotes,
            spaced: false,
        };
        let mut sample = Sample::take(lines, top, dialect)?;
        if options.header_line.is_none() && !options.no_header {
            sample.header = sample.find_header();
        }
        samples.push(sample);
    }

    let sample = choose(samples, notes)?;
    let Some(header) = sample.rows.get(sample.header) else {
        let (dialect, first_line) = (sample.dialect, top);
        return Ok(Layout {
            dialect,
            first_line,
        });
    };
    if options.header_line.is_none() && !options.no_header {
        sample.explain_header(header, notes)?;
    }
    Ok(Layout {
        dialect: sample.dialect,
        first_line: header.line,
    })
}

/// Reads the `sep=;` line that tells Excel the delimiter.
fn declared_delimiter(lines: &mut Lines) -> Result<Option<u8>> {
    lines.seek_line(1)?;
    let line = lines.next_line()?.map_or("", content).trim_matches('"');
    Ok(match line.split_at_checked(4) {
        Some((word, rest)) if word.eq_ignore_ascii_case("sep=") => {
            let rest = if rest.len() > 1 {
                rest.trim_end_matches(' ')
            } else {
                rest
            };
            parse_delimiter(rest).ok()
        }
        _ => None,
    })
}

fn choose(mut samples: Vec<Sample>, notes: &mut Vec<String>) -> Result<Sample> {
    // Commas and semicolons turn up inside cells; tabs hardly do.
    let is_tab = |sample: &Sample| sample.dialect.delimiter == b'\t' && sample.fit() > 0;
    samples.sort_by_key(|sample| Reverse((sample.fit(), is_tab(sample), sample.width())));

    if let [best, next, ..] = &samples[..]
        && best.fit() > 0
        && best.fit() == next.fit()
        && !is_tab(best)
    {
        let [chosen, other] = [best, next].map(|sample| char::from(sample.dialect.delimiter));
        if best.width() == next.width() {
            bail!("both {chosen:?} and {other:?} split every row evenly; choose with --delimiter");
        }
        notes.push(format!(
            "cells are split at {chosen:?}, though {other:?} fits too; --delimiter chooses"
        ));
    }
    Ok(samples.swap_remove(0))
}

impl Sample {
    fn take(lines: &mut Lines, top: u64, dialect: Dialect) -> Result<Sample> {
        let mut sample = Sample {
            dialect,
            rows: Vec::new(),
            after_blank: Vec::new(),
            header: 0,
        };
        lines.seek_line(top)?;
        let (mut record, mut after_blank, mut bytes) = (Record::default(), false, 0);
        // A bad row ends the sample. If this dialect wins, reading meets the error again.
        while sample.rows.len() < SAMPLE_ROWS
            && bytes < SAMPLE_BYTES
            && dialect.read(lines, &mut record).unwrap_or(false)
        {
            if !record.is_blank() {
                bytes += record.text.len();
                sample.rows.push(record.clone());
                sample.after_blank.push(after_blank);
            }
            after_blank = record.is_blank();
        }

        if !dialect.spaced && sample.is_spaced() {
            let spaced = Dialect {
                spaced: true,
                ..dialect
            };
            return Sample::take(lines, top, spaced);
        }
        Ok(sample)
    }

    /// Whether the file was typed as `a, b, c` throughout. Rows with quotes do not count: a
    /// quoted cell needs no space, and this sample may have split one by mistake.
    fn is_spaced(&self) -> bool {
        let is_plain = |row: &&Record| !row.quoted && !row.text.contains('"');
        let is_spaced = |row: &Record| {
            let mut cells = row.cells().skip(1);
            cells.all(|cell| cell.is_empty() || cell.starts_with(' '))
        };
        let first = self.rows.iter().find(|row| row.filled_width() > 1);
        first.is_some_and(is_spaced) && self.rows.iter().filter(is_plain).all(is_spaced)
    }

    fn width(&self) -> usize {
        self.rows.get(self.header).map_or(0, Record::width)
    }

    /// How many rows agree with the header, itself included; none if it is not split at all.
    fn fit(&self) -> usize {
        if self.width() < 2 {
            return 0;
        }
        self.fitting_from(self.header)
    }

    fn fitting_from(&self, header: usize) -> usize {
        let (least, most) = (self.rows[header].filled_width(), self.rows[header].width());
        let fits = |row: &&Record| row.width() >= least && row.filled_width() <= most;
        self.rows[header..].iter().filter(fits).count()
    }

    /// The first row that is clearly a header below a title, or else the very first row.
    fn find_header(&self) -> usize {
        let mut title_width = 0;
        for index in 1..self.rows.len().min(MAX_TITLE_ROWS + 1) {
            title_width = title_width.max(self.rows[index - 1].filled_width());
            let row = &self.rows[index];
            let stands_apart = if self.after_blank[index] {
                !is_number(row.cell(0))
            } else {
                title_width == 1 && !row.cells().any(is_number)
            };
            let rows_below = self.rows.len() - index - 1;
            let heads_the_rest = (self.fitting_from(index) - 1) * 2 > rows_below;
            if stands_apart && row.filled_width() > title_width && heads_the_rest {
                return index;
            }
            // Details such as `Exported,2024` may stand above a header; anything wider is a table.
            if row.filled_width() > 2 {
                break;
            }
        }
        0
    }

    fn explain_header(&self, header: &Record, notes: &mut Vec<String>) -> Result<()> {
        let line = header.line;
        if is_number(header.cell(0)) {
            bail!(
                "line {line} starts with the number {}, so it may be data rather than a header; pass --no-header if it is data, or --header-line {line} if it names the columns",
                header.cell(0).trim()
            );
        }
        if self.header > 0 {
            notes.push(format!(
                "the header is taken from line {line}, and what stands above it ({}) is skipped; --header-line chooses another",
                excerpt(self.rows[0].cell(0))
            ));
        } else if self.after_blank.get(1) == Some(&true) {
            notes.push(format!(
                "the header is taken from line {line}, though a blank row follows it; if it is a title, pass --header-line"
            ));
        }
        notes.extend(doubt_second_row(&self.rows[self.header..]));
        Ok(())
    }
}

/// Tells of a first row of data that looks like more header. It stays a row all the same.
fn doubt_second_row(table: &[Record]) -> Option<String> {
    let [header, second, third, ..] = table else {
        return None;
    };
    let is_filled = |cell: &str| !cell.trim().is_empty();
    let line = second.line;
    if second.cells().any(is_number) || !third.cells().any(is_number) {
        return None;
    }
    if !header.cells().all(is_filled) && second.cells().all(is_filled) {
        return Some(format!(
            "line {line} is taken as data, though it looks like column names; if it is, pass --header-line {line}"
        ));
    }
    let mut columns = second.cells().zip(third.cells());
    columns
        .all(|(above, below)| !is_filled(above) || is_number(below))
        .then(|| {
            format!("line {line} is taken as data, though it looks like units; if it is, remove it")
        })
}

fn is_number(cell: &str) -> bool {
    let digits = cell.trim().trim_start_matches(['-', '+']);
    digits.starts_with(|first: char| first.is_ascii_digit())
        && digits
            .bytes()
            .all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
}
