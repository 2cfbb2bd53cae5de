//! The flags that settle what a file leaves open. Every `import` command takes the same ones.

use encoding_rs::Encoding;

use super::MAX_ROW_BYTES;

/// How rows are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A header, then cells between separators
    Csv,
    /// One JSON object a line
    Jsonl,
}

/// What the user says about a file. Whatever is left out is detected.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading the file (detected unless given)")]
#[group(id = "reading")]
pub struct Options {
    /// How rows are written
    #[arg(long, value_name = "FORMAT")]
    pub input_format: Option<Format>,

    /// The encoding of a file with no byte-order mark: utf-8, windows-1251, shift_jis and so on
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,

    /// What separates cells: one character, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,

    /// The line that names the columns, counted from 1; lines above it are skipped
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub header_line: Option<u64>,

    /// The first row is data; call the columns column_1, column_2 and so on
    #[arg(long, conflicts_with = "header_line")]
    pub no_header: bool,

    /// Quotation marks are ordinary text, and never wrap a cell
    #[arg(long)]
    pub no_quotes: bool,

    /// A limit in place of [`MAX_ROW_BYTES`].
    #[arg(skip)]
    pub max_row_bytes: Option<usize>,
}

impl Options {
    pub(super) fn row_limit_bytes(&self) -> usize {
        self.max_row_bytes.unwrap_or(MAX_ROW_BYTES)
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let label = match name.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "latin-1" => "latin1",
        "utf-16-le" => "utf-16le",
        "utf-16-be" => "utf-16be",
        _ => name,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or(
        "no such encoding; try utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis",
    )
}

pub(super) fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character other than a quote or a line end, or `tab`"),
    }
}
