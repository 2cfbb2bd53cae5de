//! One row, as the reader lends it out.

use super::columns::Column;
use super::excerpt;
use super::record::Record;

/// A row of text cells, one for each of its columns.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub(super) columns: &'a [Column],
    pub(super) record: &'a Record,
}

impl<'a> Row<'a> {
    /// The line on which the row starts, counted from 1.
    pub fn line(&self) -> u64 {
        self.record.line
    }

    /// The columns in file order. In JSON Lines each row has its own.
    pub fn columns(&self) -> &'a [Column] {
        self.columns
    }

    /// The text of a cell, unquoted and otherwise as written. It is empty past the last column.
    #[inline]
    pub fn cell(&self, index: usize) -> &'a str {
        self.record.cell(index)
    }

    /// Whether the cell is JSON source: a number, `true`, `false`, `null`, an array or an object.
    /// No cell of a table is.
    #[inline]
    pub fn is_literal(&self, index: usize) -> bool {
        self.record.literals.get(index) == Some(&true)
    }

    /// Where a cell is, for a message: `line 7, column 2 ("name")`.
    pub fn place(&self, index: usize) -> String {
        let name = self.columns.get(index).map_or("", Column::name);
        format!(
            "line {}, column {} ({})",
            self.line(),
            index + 1,
            excerpt(name)
        )
    }

    /// Appends the row as a JSON object, with its columns in file order.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        out.push(b'{');
        let start = out.len();
        for (index, column) in self.columns.iter().enumerate() {
            let cell = self.cell(index);
            if column.is_stray() && cell.trim().is_empty() {
                continue;
            }
            if out.len() > start {
                out.push(b',');
            }
            write_string(out, column.name());
            out.push(b':');
            if self.is_literal(index) {
                out.extend_from_slice(cell.as_bytes());
            } else {
                write_string(out, cell);
            }
        }
        out.push(b'}');
    }
}

fn write_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("writing a string to memory cannot fail");
}
