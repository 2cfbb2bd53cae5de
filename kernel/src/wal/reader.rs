//! Reads the records of one log in order. It reports where the valid records stop, and leaves it
//! to `verdict` to decide whether that is a torn tail or corruption.

use std::ops::Range;
use std::path::Path;

use super::record::{BLOCK_BYTES, Fragment, HEADER_BYTES, RecordKind};
use super::{Commit, Log};
use crate::entry::MAX_BATCH_BYTES;
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::LogOffset;

const MAX_WINDOW_BYTES: u64 = 256 << 10;

pub(crate) struct Record<'a> {
    pub kind: RecordKind,
    pub start: LogOffset,
    pub end: LogOffset,
    pub payload: &'a [u8],
    path: &'a Path,
    position: u64,
}

impl<'a> Record<'a> {
    /// The commit in this record, if it is of that kind.
    pub(crate) fn commit(&self) -> Result<Option<Commit<'a>>> {
        if self.kind != RecordKind::Commit {
            return Ok(None);
        }
        let commit = Commit::decode(self.payload);
        commit
            .map(Some)
            .ok_or_else(|| self.damaged("a commit does not decode"))
    }

    pub(crate) fn damaged(&self, reason: impl Into<String>) -> Error {
        Error::corruption(self.path, self.position, reason)
    }
}

pub(crate) enum Step<'a> {
    Record(Record<'a>),
    /// The limit is reached.
    End,
    /// No whole record starts at the reader's offset.
    Bad {
        path: &'a Path,
        position: u64,
        reason: &'static str,
    },
}

pub(crate) struct Reader {
    file: NamedFile,
    log: Log,
    /// Where the next record starts.
    offset: LogOffset,
    /// If set, `offset` is only a fragment's start, and records before this one are passed over.
    wanted: Option<LogOffset>,
    /// The read buffer: the file's bytes from `window_start` on, not yet verified.
    window: Vec<u8>,
    window_start: LogOffset,
    /// A record of several fragments, put together.
    joined: Vec<u8>,
}

/// A verified fragment, and where its payload is in the window.
type Checked = std::result::Result<(Fragment, Range<usize>), &'static str>;

impl Reader {
    /// Starts at the log's first record. The caller checks the header.
    pub(crate) fn new(file: NamedFile, log: Log) -> Reader {
        Reader {
            file,
            log,
            offset: log.start,
            wanted: None,
            window: Vec::new(),
            window_start: log.start,
            joined: Vec::new(),
        }
    }

    pub(crate) fn log(&self) -> Log {
        self.log
    }

    /// The end of the last whole record.
    pub(crate) fn offset(&self) -> LogOffset {
        self.offset
    }

    /// Moves to the first record that starts at `offset` or later.
    pub(crate) fn seek(&mut self, offset: LogOffset) {
        let block_start = LogOffset(offset.0 - offset.0 % BLOCK_BYTES);
        self.offset = block_start.max(self.log.start);
        self.wanted = Some(offset);
        self.window.clear();
    }

    /// The next record. No byte at or past `limit` is read, so a writer may be busy there.
    pub(crate) fn next(&mut self, limit: LogOffset) -> Result<Step<'_>> {
        self.joined.clear();
        self.joined.shrink_to(MAX_WINDOW_BYTES as usize);
        let mut at = self.offset;
        let mut kind = None;
        loop {
            if at >= limit && kind.is_none() {
                return Ok(Step::End);
            }
            let (fragment, payload) = match self.fragment(at, limit)? {
                Ok(found) => found,
                Err(reason) => return Ok(self.bad(at, reason)),
            };
            let end = LogOffset(at.0 + fragment.extent(self.log.position(at)) as u64);
            if self
                .wanted
                .is_some_and(|wanted| at < wanted || !fragment.first)
            {
                (at, self.offset) = (end, end);
                continue;
            }
            self.wanted = None;

            let in_order = fragment.first == kind.is_none();
            if !in_order || *kind.get_or_insert(fragment.kind) != fragment.kind {
                return Ok(self.bad(at, "a fragment is out of place"));
            }
            if self.joined.len() > MAX_BATCH_BYTES + BLOCK_BYTES as usize {
                return Ok(self.bad(at, "a record is longer than any batch"));
            }
            let whole = fragment.first && fragment.last;
            if !whole {
                self.joined.extend_from_slice(&self.window[payload.clone()]);
            }
            if fragment.last {
                let start = std::mem::replace(&mut self.offset, end);
                debug_assert!(start <= at && at < end, "a reader only moves forward");
                return Ok(Step::Record(Record {
                    kind: fragment.kind,
                    start,
                    end,
                    payload: if whole {
                        &self.window[payload]
                    } else {
                        &self.joined
                    },
                    path: self.file.path(),
                    position: self.log.position(start),
                }));
            }
            at = end;
        }
    }

    /// Like [`next`](Self::next), where everything before `limit` is known to have been synced.
    pub(crate) fn next_vouched(&mut self, limit: LogOffset) -> Result<Option<Record<'_>>> {
        match self.next(limit)? {
            Step::Record(record) => Ok(Some(record)),
            Step::End => Ok(None),
            Step::Bad {
                path,
                position,
                reason,
            } => Err(Error::corruption(path, position, reason)),
        }
    }

    /// Moves to `offset`, where a record is known to start.
    pub(crate) fn go_to_record(&mut self, offset: LogOffset) {
        self.offset = offset;
        self.wanted = None;
    }

    /// After [`Step::Bad`], moves to the next place where a record's header verifies, if any.
    pub(crate) fn skip_bad_bytes(&mut self, limit: LogOffset) -> Result<Option<LogOffset>> {
        let mut from = LogOffset(self.offset.0 + 1);
        while from < limit {
            // The window ends with a block, so no header is cut in two.
            self.fill(from, limit)?;
            if self.window.is_empty() {
                break;
            }
            let position = self.log.position(from);
            let starts_record = |index: &usize| {
                let bytes = &self.window[*index..];
                Fragment::decode(bytes, self.log.salt, position + *index as u64)
                    .is_some_and(|fragment| fragment.first)
            };
            if let Some(index) = (0..self.window.len()).find(starts_record) {
                self.go_to_record(LogOffset(from.0 + index as u64));
                return Ok(Some(self.offset));
            }
            from.0 += self.window.len() as u64;
        }
        Ok(None)
    }

    fn bad(&mut self, at: LogOffset, reason: &'static str) -> Step<'_> {
        // The next try reads the file again.
        self.window.clear();
        Step::Bad {
            path: self.file.path(),
            position: self.log.position(at),
            reason,
        }
    }

    fn fragment(&mut self, at: LogOffset, limit: LogOffset) -> Result<Checked> {
        let block_end = (at.0 + 1).next_multiple_of(BLOCK_BYTES).min(limit.0);
        let window_end = self.window_start.0 + self.window.len() as u64;
        if at < self.window_start || block_end > window_end {
            self.fill(at, limit)?;
        }
        let index = (at.0 - self.window_start.0) as usize;
        let bytes = self.window.get(index..).unwrap_or_default();
        let (salt, position) = (self.log.salt, self.log.position(at));
        Ok(match Fragment::decode(bytes, salt, position) {
            None if bytes.len() < HEADER_BYTES => Err("the log ends too soon"),
            None => Err("a record's header fails its checksum"),
            Some(fragment) if fragment.payload_verifies(bytes, salt, position) => {
                let start = index + HEADER_BYTES;
                Ok((fragment, start..start + fragment.length))
            }
            Some(_) => Err("a record fails its checksum"),
        })
    }

    /// Fills the window from `at` up to a block boundary. Each call reads twice as much as the
    /// last, so that a short read is cheap and a long one makes few calls.
    fn fill(&mut self, at: LogOffset, limit: LogOffset) -> Result<()> {
        let wish = (self.window.len() as u64 * 2).clamp(1, MAX_WINDOW_BYTES);
        let end = (at.0 + wish).next_multiple_of(BLOCK_BYTES).min(limit.0);
        self.window_start = at;
        self.window.resize(end.saturating_sub(at.0) as usize, 0);
        let result = self
            .file
            .read_up_to(&mut self.window, self.log.position(at));
        self.window.truncate(*result.as_ref().unwrap_or(&0));
        result.map(drop)
    }
}
