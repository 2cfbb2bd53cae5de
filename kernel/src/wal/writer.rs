//! Appends records to one log. After any error the writer must not be used again.

use super::record::{self, BLOCK_BYTES, Fragment, HEADER_BYTES, RecordKind};
use super::{Log, Record};
use crate::error::Result;
use crate::file::NamedFile;
use crate::ids::LogOffset;

/// A large group goes to the file in pieces of this size.
const BUFFER_BYTES: usize = 256 << 10;
/// Writeback is started after this many unsynced bytes, which keeps the next sync short.
const WRITEBACK_BYTES: u64 = 2 << 20;

static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tuning {
    /// Pad each synced group to the end of its block, so that no synced sector is written again.
    pub pads: bool,
    /// The most zeros to write ahead of the records at once.
    pub write_ahead_bytes: u64,
}

/// Invariant: `log.start <= synced <= written_back <= end`, and none of them ever falls.
pub(crate) struct Writer {
    file: NamedFile,
    log: Log,
    tuning: Tuning,
    /// The last bytes before `end`, which the file does not have yet.
    buffer: Vec<u8>,
    end: LogOffset,
    synced: LogOffset,
    /// Writeback has been started for the blocks before this offset. It promises no durability.
    written_back: LogOffset,
    /// The file has been written up to this position, with records or with zeros.
    file_bytes: u64,
    writes_ahead: bool,
}

impl Writer {
    /// Writes the header into an empty file.
    pub(crate) fn start(file: NamedFile, log: Log, tuning: Tuning) -> Result<Writer> {
        log.write_header(&file)?;
        Ok(Writer {
            file,
            log,
            tuning,
            buffer: Vec::new(),
            end: log.start,
            synced: log.start,
            written_back: log.start,
            file_bytes: 0,
            writes_ahead: true,
        })
    }

    pub(crate) fn log(&self) -> Log {
        self.log
    }

    pub(crate) fn end(&self) -> LogOffset {
        self.end
    }

    pub(crate) fn synced(&self) -> LogOffset {
        self.synced
    }

    /// Says whether there is room on the disk for zeros ahead of the records.
    pub(crate) fn set_writes_ahead(&mut self, writes_ahead: bool) {
        self.writes_ahead = writes_ahead;
    }

    /// The most zeros that may lie ahead of the records once there are `bytes` more of those.
    pub(crate) fn most_zeros_ahead(&self, bytes: u64) -> u64 {
        (self.tuning.write_ahead_bytes).min(self.log.position(self.end) + bytes)
    }

    /// Adds a record, which reaches the file by the next `write` or `sync`.
    pub(crate) fn append(&mut self, kind: RecordKind, mut payload: &[u8]) -> Result<()> {
        self.debug_assert_offsets();
        let mut first = true;
        loop {
            let position = self.log.position(self.end);
            let (now, later) = payload.split_at(payload.len().min(record::room(position)));
            let fragment = Fragment {
                kind,
                first,
                last: later.is_empty(),
                length: now.len(),
                synced: self.synced,
            };
            fragment.encode(now, self.log.salt, position, &mut self.buffer);
            self.end.0 += fragment.extent(position) as u64;
            debug_assert!(
                fragment.last || self.end.0.is_multiple_of(BLOCK_BYTES),
                "a record is split only at the end of a block"
            );
            if self.buffer.len() >= BUFFER_BYTES {
                self.write()?;
            }
            if fragment.last {
                return Ok(());
            }
            (payload, first) = (later, false);
        }
    }

    /// Adds a record from another file, at the offset that it had there.
    pub(crate) fn copy(&mut self, record: &Record<'_>) -> Result<()> {
        assert_eq!(self.end, record.start, "records are copied without a gap");
        self.append(record.kind, record.payload)?;
        assert_eq!(self.end, record.end, "a copied record keeps its length");
        Ok(())
    }

    /// Hands what was appended to the operating system.
    pub(crate) fn write(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        assert!(
            self.buffer.len() as u64 <= self.end.0 - self.synced.0,
            "synced bytes are never written again"
        );
        let end = self.log.position(self.end);
        self.file
            .write(&self.buffer, end - self.buffer.len() as u64)?;
        self.buffer.clear();
        self.file_bytes = self.file_bytes.max(end);

        if self.end.0 - self.written_back.0 >= WRITEBACK_BYTES {
            // The last block is left out, because the next append would have to wait for it.
            let from = self.log.position(self.written_back) / BLOCK_BYTES * BLOCK_BYTES;
            self.file
                .start_writeback(from, end / BLOCK_BYTES * BLOCK_BYTES - from);
            self.written_back = self.end;
        }
        Ok(())
    }

    /// Makes everything durable, and readies the file for more small syncs.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.pad()?;
        self.write()?;
        self.write_ahead()?;
        self.sync_as_is()
    }

    /// Makes everything durable, when nothing is to follow in this file.
    pub(crate) fn sync_as_is(&mut self) -> Result<()> {
        self.write()?;
        self.file.sync_data()?;
        self.synced = self.end;
        self.written_back = self.end;
        Ok(())
    }

    /// The page cache writes back whole pages. So it is not enough to fill a sector: the next
    /// append to the same page would send that sector to the device again.
    fn pad(&mut self) -> Result<()> {
        let gap = self.end.0.next_multiple_of(BLOCK_BYTES) - self.end.0;
        if !self.tuning.pads || gap == 0 || self.end == self.log.start {
            return Ok(());
        }
        // The gap has room for a header: a shorter one would belong to the fragment before it.
        self.append(RecordKind::Padding, &ZEROS[..gap as usize - HEADER_BYTES])?;
        debug_assert_eq!(self.end.0 % BLOCK_BYTES, 0, "padding fills its block");
        Ok(())
    }

    /// Preallocates the file by writing zeros after a small group of commits. A sync that grows
    /// the file costs a commit of the filesystem's journal as well, and later groups avoid that.
    /// The zeros at most double the file, so a small log stays small.
    fn write_ahead(&mut self) -> Result<()> {
        debug_assert!(self.buffer.is_empty(), "zeros go after the records");
        let end = self.log.position(self.end);
        let group_bytes = self.end.0 - self.synced.0;
        let step = self.tuning.write_ahead_bytes.min(end - BLOCK_BYTES);
        let is_small = group_bytes > 0 && group_bytes <= step / 4;
        if !self.writes_ahead || end < self.file_bytes || !is_small {
            return Ok(());
        }
        // Block by block: after one large write the page cache would hold the zeros in large
        // pieces, and write back a whole piece for each commit.
        let from = end.next_multiple_of(BLOCK_BYTES);
        self.file.write(&ZEROS[..(from - end) as usize], end)?;
        self.file_bytes = from;
        while self.file_bytes + BLOCK_BYTES <= from + step {
            self.file.write(&ZEROS, self.file_bytes)?;
            self.file_bytes += BLOCK_BYTES;
        }
        Ok(())
    }

    #[inline]
    fn debug_assert_offsets(&self) {
        let offsets = [self.log.start, self.synced, self.written_back, self.end];
        debug_assert!(offsets.is_sorted(), "log offsets out of order: {offsets:?}");
    }
}
