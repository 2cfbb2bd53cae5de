//! Puts detection and splitting together, and holds each row of a table to its header.

use std::path::Path;

use anyhow::{Result, bail};

use super::columns::{self, Column};
use super::layout::{self, Layout};
use super::lines::{Lines, content};
use super::record::Record;
use super::{Format, Options, Row, encoding, excerpt, json, source};

/// What the reader found out about a file.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Detected {
    /// How rows are written.
    pub format: Format,
    /// The encoding's name.
    pub encoding: &'static str,
    /// What separates the cells of a table.
    pub delimiter: Option<char>,
    /// The line that names a table's columns.
    pub header_line: Option<u64>,
    /// Guesses that the user should hear of, each with the flag that overrules it.
    pub notes: Vec<String>,
}

/// Streams the rows of a CSV or JSON Lines file.
pub struct Reader {
    lines: Lines,
    /// A table's layout. JSON Lines has none.
    layout: Option<Layout>,
    detected: Detected,
    columns: Vec<Column>,
    /// How many cells a row of the table needs: stray columns at the end may be left out.
    least_width: usize,
    record: Record,
    first_data_line: u64,
    blank_rows: u64,
}

impl Reader {
    /// Opens `path`, or standard input for `-`, and stands before the first row. Errors, here and
    /// later, leave it to the caller to name the file.
    pub fn open(path: &Path, options: &Options) -> Result<Reader> {
        let limit_bytes = options.row_limit_bytes();
        let file = source::open(path, limit_bytes)?;
        let mut notes = Vec::new();
        let (encoding, mark_bytes) = encoding::detect(&file, options, &mut notes)?;
        let mut lines = Lines::new(file, encoding, mark_bytes, limit_bytes)?;

        let format = match options.input_format {
            Some(format) => format,
            None => detect_format(path, &mut lines)?,
        };
        let layout = match format {
            Format::Csv => Some(layout::detect(&mut lines, options, &mut notes)?),
            Format::Jsonl => None,
        };
        let mut reader = Reader {
            lines,
            detected: Detected {
                format,
                encoding: encoding.name(),
                delimiter: layout
                    .as_ref()
                    .map(|layout| layout.dialect.delimiter.into()),
                header_line: None,
                notes,
            },
            layout,
            columns: Vec::new(),
            least_width: 0,
            record: Record::default(),
            first_data_line: 1,
            blank_rows: 0,
        };
        reader.read_header(options)?;
        reader.rewind()?;
        Ok(reader)
    }

    /// What was found out about the file.
    pub fn detected(&self) -> &Detected {
        &self.detected
    }

    /// A table's columns. In JSON Lines each row has its own.
    pub fn columns(&self) -> Option<&[Column]> {
        self.layout.as_ref().map(|_| &self.columns[..])
    }

    /// How many blank rows have been skipped since the first row.
    pub fn blank_rows(&self) -> u64 {
        self.blank_rows
    }

    /// Goes back to before the first row.
    pub fn rewind(&mut self) -> Result<()> {
        self.blank_rows = 0;
        self.lines.seek_line(self.first_data_line)
    }

    /// The next row that is not blank.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>> {
        if !self.next_record()? {
            return Ok(None);
        }
        let row = Row {
            columns: &self.columns,
            record: &self.record,
        };
        if self.record.width() != self.columns.len() {
            check_width(row, self.least_width)?;
        }
        Ok(Some(row))
    }

    fn next_record(&mut self) -> Result<bool> {
        loop {
            if let Some(layout) = &self.layout {
                if !layout.dialect.read(&mut self.lines, &mut self.record)? {
                    return Ok(false);
                }
                if !self.record.is_blank() {
                    return Ok(true);
                }
            } else {
                self.record.start(self.lines.number() + 1);
                let Some(line) = self.lines.next_line()? else {
                    return Ok(false);
                };
                if !line.trim().is_empty() {
                    json::split(content(line), &mut self.record, &mut self.columns)?;
                    return Ok(true);
                }
            }
            self.blank_rows += 1;
        }
    }

    fn read_header(&mut self, options: &Options) -> Result<()> {
        let Some(layout) = &self.layout else {
            return Ok(());
        };
        self.first_data_line = layout.first_line;
        self.lines.seek_line(layout.first_line)?;
        let found = self.next_record()?;
        if let Some(line) = options.header_line
            && (!found || self.record.line != line)
        {
            bail!("--header-line names line {line}, which is blank or past the end of the file");
        }
        if !found {
            return Ok(());
        }

        if options.no_header {
            self.columns = columns::numbered(self.record.width());
            self.least_width = self.record.width();
        } else {
            self.columns = columns::from_header(&self.record, &mut self.detected.notes);
            self.least_width = self.record.filled_width();
            self.detected.header_line = Some(self.record.line);
            self.first_data_line = self.lines.number() + 1;
        }
        Ok(())
    }
}

/// The first text decides, because a pipe has no name and names mislead.
fn detect_format(path: &Path, lines: &mut Lines) -> Result<Format> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    if matches!(extension.to_str(), Some("jsonl" | "ndjson" | "json")) {
        return Ok(Format::Jsonl);
    }
    while let Some(line) = lines.next_line()? {
        let mut marks = line.chars().filter(|mark| !mark.is_whitespace());
        match (marks.next(), marks.next()) {
            (None, _) => {}
            (Some('{'), None | Some('"' | '}')) | (Some('['), None | Some('{' | '"')) => {
                return Ok(Format::Jsonl);
            }
            _ => break,
        }
    }
    Ok(Format::Csv)
}

/// A row may differ from the header only by cells that mean nothing.
fn check_width(row: Row<'_>, least_width: usize) -> Result<()> {
    const ADVICE: &str = "if the table was misread, pass --delimiter or --header-line";
    let (width, expected) = (row.record.width(), row.columns.len());
    if width < least_width {
        bail!(
            "{}: the row ends after {width} of {least_width} cells; add the missing delimiters, or {ADVICE}",
            row.place(width)
        );
    }
    if let Some(index) = (expected..width).find(|index| !row.cell(*index).trim().is_empty()) {
        bail!(
            "line {}, column {}: {} has no column, for the row has {width} cells and the table {expected}; quote any cell that holds the delimiter, or {ADVICE}",
            row.line(),
            index + 1,
            excerpt(row.cell(index))
        );
    }
    Ok(())
}
