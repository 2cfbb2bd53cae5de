//! Scans a log file, past any bad bytes, for the highest synced offset that a record states.

use super::record::{BLOCK_BYTES, Fragment, HEADER_BYTES};
use crate::error::Result;
use crate::file::NamedFile;
use crate::ids::{LogOffset, Salt};

const CHUNK_BYTES: u64 = 64 * BLOCK_BYTES;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Survey {
    /// The furthest that any fragment says the log was synced. `None` if there is no fragment.
    pub vouched: Option<LogOffset>,
    /// The position after the last byte that is not zero.
    pub used_bytes: u64,
}

impl Survey {
    /// Surveys the blocks from the one that holds `position` to the end of the file.
    pub(super) fn of(file: &NamedFile, salt: Salt, position: u64) -> Result<Survey> {
        let mut survey = Survey::default();
        let mut position = position / BLOCK_BYTES * BLOCK_BYTES;
        let size = file.size()?;
        let mut chunk = vec![0; size.saturating_sub(position).min(CHUNK_BYTES) as usize];
        while position < size {
            let count = file.read_up_to(&mut chunk, position)?;
            let blocks = chunk[..count].chunks(BLOCK_BYTES as usize);
            for (block, position) in blocks.zip((position..).step_by(BLOCK_BYTES as usize)) {
                survey.add_block(block, salt, position);
            }
            position += CHUNK_BYTES;
        }
        Ok(survey)
    }

    fn add_block(&mut self, block: &[u8], salt: Salt, position: u64) {
        let used = used_bytes(block);
        if used > 0 {
            self.used_bytes = position + used as u64;
        }
        // A log's first record may start in the middle of a block, after zeros. Skip those, but
        // step back by a header's length, since a header may itself begin with zeros.
        let zeros = block[..used]
            .chunks_exact(32)
            .take_while(|run| **run == [0; 32]);
        let mut at = (zeros.count() * 32).saturating_sub(HEADER_BYTES);
        while at < used {
            // After bad bytes, try each position: the one record that shows the damaged bytes to
            // have been synced may be in this same block.
            match Fragment::decode(&block[at..], salt, position + at as u64) {
                Some(fragment) => {
                    self.vouched = self.vouched.max(Some(fragment.synced));
                    at += fragment.extent(position + at as u64);
                }
                None => at += 1,
            }
        }
    }
}

fn used_bytes(block: &[u8]) -> usize {
    let zeros = block.rchunks_exact(32).take_while(|run| **run == [0; 32]);
    let rest = &block[..block.len() - zeros.count() * 32];
    rest.iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |at| at + 1)
}
