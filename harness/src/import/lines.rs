//! Decodes a file into numbered lines, which may end in LF, CRLF or CR.
//!
//! Bytes that the encoding does not allow are an error on their line, and are never replaced.

use std::fs::File;
use std::io::{Seek, SeekFrom};

use anyhow::{Result, bail};
use encoding_rs::{Decoder, DecoderResult, Encoding};

use super::source::{CHUNK_BYTES, read_chunk};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Unread,
    Nothing,
    Malformed,
}

pub(super) struct Lines {
    file: File,
    mark_bytes: u64,
    limit_bytes: usize,
    decoder: Decoder,
    raw: Vec<u8>,
    /// Decoded text, of which everything before `start` has been handed out.
    text: String,
    start: usize,
    rest: Rest,
    number: u64,
}

impl Lines {
    pub fn new(
        mut file: File,
        encoding: &'static Encoding,
        mark_bytes: u64,
        limit_bytes: usize,
    ) -> Result<Lines> {
        file.seek(SeekFrom::Start(mark_bytes))?;
        Ok(Lines {
            file,
            mark_bytes,
            limit_bytes,
            decoder: encoding.new_decoder_without_bom_handling(),
            raw: Vec::with_capacity(CHUNK_BYTES),
            text: String::new(),
            start: 0,
            rest: Rest::Unread,
            number: 0,
        })
    }

    /// Makes line `number`, counted from 1, the next one.
    pub fn seek_line(&mut self, number: u64) -> Result<()> {
        let (file, encoding) = (self.file.try_clone()?, self.decoder.encoding());
        *self = Lines::new(file, encoding, self.mark_bytes, self.limit_bytes)?;
        while self.number + 1 < number && self.next_line()?.is_some() {}
        Ok(())
    }

    /// The number of the line that was handed out last.
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    /// The next line, with its line end.
    pub fn next_line(&mut self) -> Result<Option<&str>> {
        let length = self.measure_line()?;
        if length == 0 {
            return Ok(None);
        }
        self.number += 1;
        self.start += length;
        Ok(Some(&self.text[self.start - length..self.start]))
    }

    /// Decodes until a whole line is there, and returns its length.
    fn measure_line(&mut self) -> Result<usize> {
        let mut searched = 0;
        loop {
            let unread = &self.text.as_bytes()[self.start..];
            let found = memchr::memchr2(b'\n', b'\r', &unread[searched..]);
            searched = found.map_or(unread.len(), |offset| searched + offset);
            if searched > self.limit_bytes {
                bail!(
                    "line {}: the row is longer than the limit of {} bytes; split it",
                    self.number + 1,
                    self.limit_bytes
                );
            }
            match (&unread[searched..], self.rest) {
                ([b'\r', b'\n', ..], _) => return Ok(searched + 2),
                // A last CR may be the first half of a CRLF.
                ([] | [b'\r'], Rest::Unread) => self.decode_more()?,
                ([], Rest::Nothing) => return Ok(searched),
                ([], Rest::Malformed) => return Err(self.malformed()),
                _ => return Ok(searched + 1),
            }
        }
    }

    fn decode_more(&mut self) -> Result<()> {
        self.text.drain(..self.start);
        self.start = 0;
        read_chunk(&self.file, &mut self.raw)?;
        let last = self.raw.is_empty();

        // The decoder touches all the room that it is given, so it gets a buffer of its own
        // rather than the spare capacity behind a long line.
        let mut decoded = String::with_capacity(self.raw.len() * 3 + 32);
        let (result, _) =
            self.decoder
                .decode_to_string_without_replacement(&self.raw, &mut decoded, last);
        self.text.push_str(&decoded);
        self.rest = match result {
            DecoderResult::InputEmpty if last => Rest::Nothing,
            DecoderResult::InputEmpty => Rest::Unread,
            DecoderResult::Malformed(..) => Rest::Malformed,
            DecoderResult::OutputFull => unreachable!("no byte decodes to more than three"),
        };
        Ok(())
    }

    fn malformed(&self) -> anyhow::Error {
        let before = &self.text[self.start..];
        anyhow::anyhow!(
            "line {}, character {}: the bytes are not {}; name the file's encoding with --encoding (windows-1252, windows-1251, gbk, shift_jis and so on), or mend the line",
            self.number + 1,
            before.chars().count() + 1,
            self.decoder.encoding().name(),
        )
    }
}

/// The line without its line end.
pub(super) fn content(line: &str) -> &str {
    let line = line.strip_suffix('\n').unwrap_or(line);
    line.strip_suffix('\r').unwrap_or(line)
}
