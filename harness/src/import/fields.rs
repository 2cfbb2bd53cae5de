//! Rows whose columns a store knows by name, such as `confidence` or `time`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use stormkeel_stores::events::{Kind, ValueRef};

use super::columns::means;
use super::typing::{CellReader, Spelling, Survey};
use super::{Reader, Row, find_column};

/// How a store takes its fields. Those that are not named here hold text.
pub struct Typed {
    pub numbers: &'static [&'static str],
    pub times: &'static [&'static str],
    /// Whether a table's text loses the spaces around it.
    pub trims: bool,
}

/// How one file spells its [`Typed`] fields.
pub struct Fields {
    is_table: bool,
    trims: bool,
    /// By the column's name in the file.
    readers: BTreeMap<String, CellReader>,
}

impl Fields {
    /// Reads the whole file, and goes back to its top.
    pub fn survey(
        reader: &mut Reader,
        typed: &Typed,
        spelling: &Spelling,
        notes: &mut Vec<String>,
    ) -> Result<Fields> {
        let survey = Survey::take(reader, spelling)?;
        let mut readers = BTreeMap::new();
        for (index, column) in survey.columns().iter().enumerate() {
            for (names, kind) in [(typed.numbers, Kind::Float), (typed.times, Kind::Datetime)] {
                if names.iter().any(|name| means(column, name)) {
                    let cells = survey.reader(index, &kind, notes)?;
                    readers.insert(column.name().to_owned(), cells);
                }
            }
        }
        let is_table = reader.columns().is_some();
        Ok(Fields {
            is_table,
            trims: is_table && typed.trims,
            readers,
        })
    }

    pub fn cells<'a>(&'a self, row: Row<'a>) -> Cells<'a> {
        Cells {
            fields: self,
            row,
            used: vec![false; row.columns().len()],
        }
    }
}

/// One row, whose cells are asked for by name. Each error names its line and column.
///
/// A cell is missing if it is blank in a table, or `null` in JSON.
pub struct Cells<'a> {
    fields: &'a Fields,
    row: Row<'a>,
    used: Vec<bool>,
}

impl<'a> Cells<'a> {
    pub fn row(&self) -> Row<'a> {
        self.row
    }

    /// Where the row is, for a message.
    pub fn line(&self) -> String {
        format!("line {}", self.row.line())
    }

    /// Whether this is a table with that column. Its blank cell may then mean the empty text.
    pub fn has_table_column(&self, name: &str) -> bool {
        self.fields.is_table && self.row.columns().iter().any(|one| means(one, name))
    }

    /// The cell's text, even if it is missing. The row must have the column.
    pub fn text(&mut self, name: &str) -> Result<&'a str> {
        let index = self.column(name)?;
        Ok(self.cell(index))
    }

    pub fn optional<T>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&'a str) -> Result<T>,
    ) -> Result<Option<T>> {
        let (row, index) = (self.row, self.filled(name)?);
        let parse = |index| parse(self.cell(index)).with_context(|| row.place(index));
        index.map(parse).transpose()
    }

    pub fn required<T>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&'a str) -> Result<T>,
    ) -> Result<T> {
        let value = self.optional(name, parse)?;
        self.require(name, value)
    }

    /// The value that was read from the cell `name`, or an error if there was none.
    pub fn require<T>(&mut self, name: &str, value: Option<T>) -> Result<T> {
        let (index, row) = (self.column(name)?, self.row);
        value.with_context(|| format!("{}: the cell must not be empty", row.place(index)))
    }

    /// One of [`Typed::numbers`].
    pub fn number(&mut self, name: &str) -> Result<Option<f64>> {
        let Some(index) = self.filled(name)? else {
            return Ok(None);
        };
        let cell = self.cell(index).trim();
        match self.reader(index).read(self.row, index)? {
            ValueRef::Float(number) => Ok(Some(number)),
            // A store's default would take its place, and hide the failed calculation.
            _ if cell.eq_ignore_ascii_case("nan") => {
                bail!("{}: NaN is not a number", self.row.place(index))
            }
            _ => Ok(None),
        }
    }

    /// One of [`Typed::times`], made from its nanoseconds since 1970.
    pub fn time<T>(
        &mut self,
        name: &str,
        make: impl FnOnce(i128) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(index) = self.filled(name)? else {
            return Ok(None);
        };
        let nanos = self.reader(index).read_nanos(self.row, index)?;
        let time = nanos.map(make).transpose();
        time.with_context(|| self.row.place(index))
    }

    /// The places of the cells that nothing has asked for, but for the blank ones of a table.
    pub fn unused(&self) -> impl Iterator<Item = usize> {
        (0..self.used.len()).filter(|index| !self.used[*index] && !self.is_blank(*index))
    }

    fn cell(&self, index: usize) -> &'a str {
        match self.fields.trims {
            true => self.row.cell(index).trim(),
            false => self.row.cell(index),
        }
    }

    fn reader(&self, index: usize) -> &CellReader {
        &self.fields.readers[self.row.columns()[index].name()]
    }

    fn is_blank(&self, index: usize) -> bool {
        self.fields.is_table && self.row.cell(index).trim().is_empty()
    }

    fn filled(&mut self, name: &str) -> Result<Option<usize>> {
        let (index, row) = (self.find(name)?, self.row);
        let is_null = |index| row.is_literal(index) && row.cell(index) == "null";
        Ok(index.filter(|index| !self.is_blank(*index) && !is_null(*index)))
    }

    fn column(&mut self, name: &str) -> Result<usize> {
        match self.find(name)? {
            Some(index) => Ok(index),
            None => find_column(self.row.columns(), name).with_context(|| self.line()),
        }
    }

    fn find(&mut self, name: &str) -> Result<Option<usize>> {
        let columns = self.row.columns();
        let mut found = (0..columns.len()).filter(|index| means(&columns[*index], name));
        let Some(index) = found.next() else {
            return Ok(None);
        };
        if let Some(second) = found.next() {
            bail!("{}: the row has this field twice", self.row.place(second));
        }
        self.used[index] = true;
        Ok(Some(index))
    }
}
