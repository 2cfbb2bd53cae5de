//! The header of a log file. It is synced before the file gets its first record.

use super::{Log, Spare};
use crate::codec::{self, Decoder, PREAMBLE_BYTES, checksum};
use crate::error::{Error, Result};
use crate::file::NamedFile;
use crate::ids::{LogId, LogOffset, NUMBER_LIMIT, Salt};

const MAGIC: &[u8; 8] = b"SKEELWAL";
const SUMMED_BYTES: usize = PREAMBLE_BYTES + 24;
pub(super) const BYTES: usize = SUMMED_BYTES + 4;

impl Log {
    pub(super) fn write_header(&self, file: &NamedFile) -> Result<()> {
        let mut bytes = Vec::with_capacity(BYTES);
        codec::put_preamble(&mut bytes, MAGIC);
        for field in [self.id.0, self.salt.0, self.start.0] {
            bytes.extend_from_slice(&field.to_le_bytes());
        }
        bytes.extend_from_slice(&checksum(0, &bytes).to_le_bytes());
        file.write(&bytes, 0)
    }

    /// The log that `file` says it is.
    pub(crate) fn read_header(file: &NamedFile) -> Result<Log> {
        let mut bytes = [0; BYTES];
        let count = file.read_up_to(&mut bytes, 0)?;
        codec::check_preamble(&bytes[..count], MAGIC, file.path())?;
        let mut fields = Decoder::new(&bytes[PREAMBLE_BYTES..count]);
        let mut decode = || {
            let log = Log {
                id: LogId(fields.u64()?),
                salt: Salt(fields.u64()?),
                start: LogOffset(fields.u64()?),
            };
            let verifies = fields.u32()? == checksum(0, &bytes[..SUMMED_BYTES]);
            (verifies && log.start.0.max(log.id.0) < NUMBER_LIMIT).then_some(log)
        };
        decode().ok_or_else(|| Error::corruption(file.path(), 0, "the header fails its checksum"))
    }

    pub(crate) fn check_header(&self, file: &NamedFile) -> Result<()> {
        if Log::read_header(file)? != *self {
            return Err(another_log(file));
        }
        Ok(())
    }
}

impl Spare {
    /// The log that this has become, going by the header in `file`.
    pub(super) fn read_header(self, file: &NamedFile) -> Result<Log> {
        let log = Log::read_header(file)?;
        if log != self.starting_at(log.start) {
            return Err(another_log(file));
        }
        Ok(log)
    }
}

fn another_log(file: &NamedFile) -> Error {
    Error::corruption(file.path(), 0, "the header is that of another log")
}
