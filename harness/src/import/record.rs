//! The cells of one row, in a buffer that the next row reuses.

use std::ops::Range;

#[derive(Clone, Default)]
pub(super) struct Record {
    /// The line on which the row starts.
    pub line: u64,
    pub text: String,
    /// Where each cell lies in `text`.
    pub spans: Vec<Range<usize>>,
    /// For JSON Lines, which cells are JSON source rather than the text of a string.
    pub literals: Vec<bool>,
    /// Whether any cell stood in quotes.
    pub quoted: bool,
}

impl Record {
    pub fn start(&mut self, line: u64) {
        self.line = line;
        self.text.clear();
        self.spans.clear();
        self.literals.clear();
        self.quoted = false;
    }

    /// Makes a cell of what has been added to `text` since the last cell.
    pub fn end_cell(&mut self) {
        let start = self.spans.last().map_or(0, |span| span.end);
        self.spans.push(start..self.text.len());
    }

    pub fn width(&self) -> usize {
        self.spans.len()
    }

    /// A cell past the end is empty.
    #[inline]
    pub fn cell(&self, index: usize) -> &str {
        let span = self.spans.get(index);
        span.map_or("", |span| &self.text[span.clone()])
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.spans.iter().map(|span| &self.text[span.clone()])
    }

    /// The width without the blank cells at the end.
    pub fn filled_width(&self) -> usize {
        (0..self.width())
            .rfind(|index| !self.cell(*index).trim().is_empty())
            .map_or(0, |index| index + 1)
    }

    /// A lone `""` is how a table of one column writes an empty cell, so it is not blank.
    pub fn is_blank(&self) -> bool {
        self.filled_width() == 0 && !(self.quoted && self.width() == 1)
    }
}
