//! The one reader behind every `import`: tables and JSON Lines, as people really save them.
//!
//! A [`Reader`] works out the encoding, the separator and the header, then streams rows of text
//! in bounded memory, as many times as it is rewound. It gives cells no type, and drops none: a
//! row that does not fit is an error that names its line, and whatever was guessed or passed over
//! is in [`Detected::notes`]. Messages name the flags of [`Options`]. For an import that needs
//! numbers and dates, [`typing`] stands on top, and on that [`Fields`], for columns with fixed names.

mod columns;
mod duplicates;
mod encoding;
mod fields;
mod json;
mod layout;
mod lines;
mod options;
mod reader;
mod record;
mod row;
mod source;
mod split;
#[cfg(test)]
mod tests;
pub mod typing;

pub use columns::{Column, find_column};
pub use duplicates::Duplicates;
pub use fields::{Cells, Fields, Typed};
pub use options::{Format, Options};
pub use reader::Reader;
pub use row::Row;

/// The longest row, in bytes of UTF-8, unless [`Options::max_row_bytes`] says otherwise.
pub const MAX_ROW_BYTES: usize = 16 << 20;

/// The most cells in a row.
pub const MAX_COLUMNS: usize = 16_384;

/// Quotes the start of a user's text, for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
