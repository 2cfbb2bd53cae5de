//! What every `import` shares: the file with its flags, and the report at the end.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use super::stats::Measured;
use super::{Outcome, Output, note};
use crate::import::typing::Spelling;
use crate::import::{Fields, Options, Reader, Typed, excerpt};

#[derive(clap::Args)]
pub struct Input {
    /// A CSV or JSON Lines file, or `-` for standard input
    file: PathBuf,

    #[command(flatten)]
    pub options: Options,
}

impl Input {
    /// The file, for messages.
    pub fn name(&self) -> String {
        file_name(&self.file)
    }

    /// Tells the user what it has had to guess.
    pub fn open(&self) -> Result<Reader> {
        let reader = Reader::open(&self.file, &self.options).with_context(|| self.name())?;
        print_notes(&reader.detected().notes);
        Ok(reader)
    }

    /// The same, for a store that knows the columns by name.
    pub fn open_fields(&self, typed: &Typed, spelling: &Spelling) -> Result<(Reader, Fields)> {
        let (mut reader, mut notes) = (self.open()?, Vec::new());
        let fields = Fields::survey(&mut reader, typed, spelling, &mut notes);
        print_notes(&notes);
        Ok((reader, fields.with_context(|| self.name())?))
    }
}

pub fn file_name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".to_owned(),
        _ => path.display().to_string(),
    }
}

pub fn print_notes(notes: &[String]) {
    for text in notes {
        note(format_args!("note: {text}"));
    }
}

/// The first few of the columns that a store does not know, for a note.
#[derive(Default)]
pub struct OtherColumns {
    names: BTreeSet<String>,
    has_more: bool,
}

impl OtherColumns {
    const NAMED: usize = 10;

    pub fn add(&mut self, name: &str) {
        let name = excerpt(name);
        match self.names.len() < OtherColumns::NAMED {
            true => drop(self.names.insert(name)),
            false => self.has_more |= !self.names.contains(&name),
        }
    }

    /// Says what becomes of them, if there are any.
    pub fn tell(self, fate: &str) {
        if !self.names.is_empty() {
            let names = Vec::from_iter(self.names).join(", ");
            let more = if self.has_more { ", ..." } else { "" };
            note(format_args!("note: these columns {fate}: {names}{more}"));
        }
    }
}

/// What an import has stored.
pub struct Stored {
    pub rows: u64,
    /// The store's own words, which follow `imported 3 rows`.
    pub text: String,
    /// The store's own members of the object that `--json` prints.
    pub object: Value,
    pub measured: Measured,
}

impl Stored {
    pub fn report(mut self, reader: &Reader, output: &mut Output) -> Result<Outcome> {
        let (rows, blank_rows) = (self.rows, reader.blank_rows());
        if output.wants_json() {
            self.object["rows"] = rows.into();
            self.object["blank_rows"] = blank_rows.into();
            self.object["detected"] = serde_json::to_value(reader.detected())?;
            output.object(&self.measured.add_to(self.object))?;
            return Ok(Outcome::Success);
        }
        if blank_rows > 0 {
            note(format_args!("note: blank rows skipped: {blank_rows}"));
        }
        let plural = if rows == 1 { "" } else { "s" };
        output.line(format_args!("imported {rows} row{plural}{}", self.text))?;
        self.measured.print(output)?;
        Ok(Outcome::Success)
    }
}
