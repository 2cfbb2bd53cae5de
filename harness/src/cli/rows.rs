//! Rows as a table, JSON Lines or CSV, for every command that lists them.
//!
//! Rows stream in bounded memory, and stored text stays text: it cannot steer a terminal or become
//! a spreadsheet's formula.

use std::borrow::Cow;

use anyhow::Result;
use serde_json::Value;

use super::Output;
use super::escape::Escaped;

/// A table takes the widths of its columns from this many rows.
const MEASURED_ROWS: usize = 200;

/// A wider cell is printed whole, and pushes the rest of its row along.
const MAX_COLUMN_WIDTH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns under a header
    Table,
    /// One JSON object a row
    Jsonl,
    /// Comma-separated, with a quote mark before text that a spreadsheet would run
    Csv,
}

/// The option of a command that lists rows.
#[derive(Clone, Copy, clap::Args)]
pub struct Listing {
    /// How to print the rows
    #[arg(
        long,
        value_enum,
        value_name = "FORMAT",
        default_value = "table",
        conflicts_with = "json"
    )]
    pub format: Format,
}

/// A listing in progress.
pub struct Rows<'a> {
    output: &'a mut Output,
    format: Format,
    columns: Vec<String>,
    count: u64,
    /// The lines of a table whose widths are not settled yet.
    held: Vec<Vec<String>>,
    widths: Option<Vec<usize>>,
}

impl Listing {
    pub fn begin<'a>(
        self,
        output: &'a mut Output,
        columns: &[impl AsRef<str>],
    ) -> Result<Rows<'a>> {
        let names = Vec::from_iter(columns.iter().map(|name| name.as_ref().to_owned()));
        let header = Vec::from_iter(names.iter().map(|name| Value::from(name.as_str())));
        output.begin_rows()?;
        let mut rows = Rows {
            output,
            format: self.format,
            columns: names,
            count: 0,
            held: Vec::new(),
            widths: None,
        };
        match self.format {
            _ if rows.output.wants_json() => {}
            Format::Table => rows.table_line(&header)?,
            Format::Csv => rows.csv_line(&header)?,
            Format::Jsonl => {}
        }
        Ok(rows)
    }
}

impl Rows<'_> {
    /// Prints a row, which has a cell for each column.
    pub fn push(&mut self, cells: &[Value]) -> Result<()> {
        assert_eq!(cells.len(), self.columns.len());
        self.count += 1;
        match self.format {
            _ if self.output.wants_json() => self.output.row(self.object(cells)),
            Format::Table => self.table_line(cells),
            Format::Jsonl => self.output.row(self.object(cells)),
            Format::Csv => self.csv_line(cells),
        }
    }

    /// Whether the reader has gone, so that a long listing may stop.
    pub fn is_closed(&self) -> bool {
        self.output.is_closed()
    }

    /// Prints what is held back, and returns the number of rows.
    pub fn finish(mut self) -> Result<u64> {
        self.release_table()?;
        self.output.end_rows()?;
        Ok(self.count)
    }

    /// Keeps the order of the columns, which a `Value` would not.
    fn object(&self, cells: &[Value]) -> String {
        let pairs = self.columns.iter().zip(cells);
        let members = pairs.map(|(name, cell)| format!("{}:{cell}", Value::from(name.as_str())));
        format!("{{{}}}", Vec::from_iter(members).join(","))
    }

    fn csv_line(&mut self, cells: &[Value]) -> Result<()> {
        let mut writer = csv::WriterBuilder::new()
            .buffer_capacity(256)
            .from_writer(Vec::new());
        writer.write_record(cells.iter().map(csv_cell))?;
        self.output.bytes(&writer.into_inner()?)
    }

    fn table_line(&mut self, cells: &[Value]) -> Result<()> {
        let escaped = |cell| Escaped(text(cell).as_bytes()).to_string();
        self.held.push(cells.iter().map(escaped).collect());
        if self.widths.is_some() || self.held.len() > MEASURED_ROWS {
            self.release_table()?;
        }
        Ok(())
    }

    fn release_table(&mut self) -> Result<()> {
        let widest = |column: usize| {
            let widths = self.held.iter().map(|line| line[column].chars().count());
            widths.max().unwrap_or(0).min(MAX_COLUMN_WIDTH)
        };
        let widths = self
            .widths
            .get_or_insert_with(|| (0..self.columns.len()).map(widest).collect());
        for line in self.held.drain(..) {
            let cells = line.iter().zip(widths.iter());
            let padded = String::from_iter(cells.map(|(cell, width)| format!("{cell:width$}  ")));
            self.output.line(padded.trim_end())?;
        }
        Ok(())
    }
}

fn text(cell: &Value) -> Cow<'_, str> {
    match cell {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

fn csv_cell(cell: &Value) -> String {
    let runs = |text: &str| {
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@'])
    };
    match cell {
        Value::String(text) if runs(text) => format!("'{text}"),
        other => text(other).into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_cannot_become_a_formula_and_numbers_stay_numbers() {
        let cells = [
            json!("=A1"),
            json!(" @x"),
            json!("-3"),
            json!(-3),
            json!(null),
        ];
        let written = cells.each_ref().map(csv_cell);
        assert_eq!(written, ["'=A1", "' @x", "'-3", "-3", ""]);
    }
}
