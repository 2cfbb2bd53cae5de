//! Works out a file's encoding.
//!
//! A byte-order mark decides; then the user's word; then the bytes. Text that is not UTF-8 is
//! taken for Windows-1252 only if it looks Western, and never without a note.

use std::fs::File;
use std::io::Seek;

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Options;
use super::source::{for_each_chunk, read_chunk};

/// Files that people mistake for text, by their first bytes.
const NOT_TEXT: [(&[u8], &str); 8] = [
    (
        b"PK\x03\x04",
        "a workbook or a zip archive; save it as CSV, or unpack it",
    ),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook; save it as CSV"),
    (
        b"\x1F\x8B",
        "compressed with gzip; pipe it through `gzip -dc`, and import `-`",
    ),
    (
        b"\x28\xB5\x2F\xFD",
        "compressed with zstd; pipe it through `zstd -dc`, and import `-`",
    ),
    (b"PAR1\x15", "Parquet; convert it to CSV or JSON Lines"),
    (b"%PDF-", "a PDF document; import CSV or JSON Lines"),
    (b"\xFF\xFE\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "in UTF-32; save it as UTF-8"),
];

/// Western words have few accented letters in a row; other scripts have little else.
const LONGEST_WESTERN_RUN: usize = 3;

/// Returns the encoding and the length of the byte-order mark.
pub(super) fn detect(
    mut file: &File,
    options: &Options,
    notes: &mut Vec<String>,
) -> Result<(&'static Encoding, u64)> {
    let mut head = Vec::new();
    file.rewind()?;
    read_chunk(file, &mut head)?;

    if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("the file is {what}");
    }
    if let Some((encoding, mark_bytes)) = Encoding::for_bom(&head) {
        return Ok((encoding, mark_bytes as u64));
    }
    if let Some(encoding) = options.encoding.or_else(|| unmarked_utf16(&head)) {
        return Ok((encoding, 0));
    }
    if head.iter().take(64).filter(|byte| **byte == 0).count() > 2 {
        bail!("the file starts with binary data; if it is text, name its encoding with --encoding");
    }

    let mut census = NonAsciiRuns::default();
    file.rewind()?;
    for_each_chunk(file, options.row_limit_bytes(), |chunk| {
        census.count(chunk);
        Ok(())
    })?;
    census.end_run();

    if !census.is_western() {
        // If it is not UTF-8 either, decoding stops at the first bad line and asks for the flag.
        return Ok((UTF_8, 0));
    }
    notes.push(
        "the file is not UTF-8, and is read as Windows-1252; if its letters come out wrong, name another code page with --encoding"
            .to_owned(),
    );
    Ok((WINDOWS_1252, 0))
}

/// In UTF-16, separators, digits and line ends all have a zero on the same side.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros_from = |start| {
        let side = head.iter().skip(start).step_by(2);
        side.filter(|byte| **byte == 0).count()
    };
    let (even, odd) = (zeros_from(0), zeros_from(1));
    let enough = head.len() / 8;
    if odd > enough && odd > even * 8 {
        Some(UTF_16LE)
    } else if even > enough && even > odd * 8 {
        Some(UTF_16BE)
    } else {
        None
    }
}

/// What the runs of bytes outside ASCII look like.
#[derive(Default)]
struct NonAsciiRuns {
    run: Vec<u8>,
    western_runs: u64,
    other_runs: u64,
}

impl NonAsciiRuns {
    fn count(&mut self, chunk: &[u8]) {
        if self.other_runs > 0 {
            return;
        }
        if chunk.is_ascii() {
            return self.end_run();
        }
        for &byte in chunk {
            if byte.is_ascii() {
                self.end_run();
            } else {
                self.run.push(byte);
            }
        }
        if self.run.len() > LONGEST_WESTERN_RUN {
            self.end_run();
        }
    }

    fn end_run(&mut self) {
        if self.run.is_empty() {
            return;
        }
        let unassigned = |byte: &u8| matches!(byte, 0x81 | 0x8D | 0x8F | 0x90 | 0x9D);
        if self.run.len() > LONGEST_WESTERN_RUN
            || self.run.iter().any(unassigned)
            || str::from_utf8(&self.run).is_ok()
        {
            self.other_runs += 1;
        } else {
            self.western_runs += 1;
        }
        self.run.clear();
    }

    fn is_western(&self) -> bool {
        self.western_runs > 0 && self.other_runs == 0
    }
}
