//! Names the columns of a table, and finds the one that a user means.
//!
//! A table's names are distinct and never empty, so no cell can hide another in a JSON object.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::excerpt;
use super::record::Record;

/// A column of a table, or a field of a JSON object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    name: String,
    stray: bool,
}

impl Column {
    pub(super) fn named(name: String) -> Column {
        Column { name, stray: false }
    }

    /// The header's text without the spaces around it, or `column_3` where it has none.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the header leaves it nameless, as a delimiter at the end of each line does. Its
    /// empty cells mean nothing.
    pub fn is_stray(&self) -> bool {
        self.stray
    }
}

pub(super) fn numbered(width: usize) -> Vec<Column> {
    let names = (1..=width).map(|number| format!("column_{number}"));
    names.map(Column::named).collect()
}

pub(super) fn from_header(header: &Record, notes: &mut Vec<String>) -> Vec<Column> {
    let written: BTreeSet<&str> = header.cells().map(str::trim).collect();
    let mut taken = BTreeSet::new();
    let mut columns = Vec::new();
    let mut renamed = Vec::new();

    for (number, text) in (1..).zip(header.cells().map(str::trim)) {
        let stray = text.is_empty();
        let mut name = text.to_owned();
        if stray || taken.contains(&name) {
            name = format!("{}_{number}", if stray { "column" } else { text });
            while written.contains(name.as_str()) || taken.contains(&name) {
                name.push('_');
            }
            if !stray {
                renamed.push(excerpt(&name));
            }
        }
        taken.insert(name.clone());
        columns.push(Column { name, stray });
    }

    if !renamed.is_empty() {
        notes.push(format!(
            "the header repeats a name, so later columns carry their number: {}",
            list(renamed)
        ));
    }
    columns
}

/// The index of the column called `wanted`. An exact match wins; otherwise letter case, spaces,
/// hyphens and underscores do not count, so `user_id` finds `User ID`.
pub fn find_column(columns: &[Column], wanted: &str) -> Result<usize> {
    let matching = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        let indexes = 0..columns.len();
        indexes
            .filter(|index| matches(columns[*index].name()))
            .collect()
    };
    let mut found = matching(&|name| name == wanted);
    if found.is_empty() {
        found = matching(&|name| folded(name).eq(folded(wanted)));
    }

    let name = |index: usize| excerpt(columns[index].name());
    match found[..] {
        [index] => Ok(index),
        [] if columns.is_empty() => bail!("there is no column {wanted:?}, nor any other"),
        [] => bail!(
            "there is no column {wanted:?}; the columns are {}",
            list((0..columns.len()).map(name).collect())
        ),
        [first, second, ..] => bail!(
            "{wanted:?} could mean column {} ({}) or column {} ({}); spell it as the file does, or rename one",
            first + 1,
            name(first),
            second + 1,
            name(second)
        ),
    }
}

/// Whether the names differ only in letter case, spaces, hyphens and underscores.
pub(super) fn means(column: &Column, wanted: &str) -> bool {
    folded(column.name()).eq(folded(wanted))
}

fn folded(name: &str) -> impl Iterator<Item = char> {
    name.chars()
        .filter(|letter| !letter.is_whitespace() && !matches!(letter, '_' | '-'))
        .flat_map(char::to_lowercase)
}

fn list(mut names: Vec<String>) -> String {
    const SHOWN: usize = 30;
    if names.len() > SHOWN {
        let hidden = names.split_off(SHOWN).len();
        names.push(format!("and {hidden} more"));
    }
    names.join(", ")
}
