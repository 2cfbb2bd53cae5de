//! Makes a file's checksums right, whatever it holds. This follows `docs/format.md`, and shares no
//! code with the kernel. Each function mends as far as it can follow the file.

use std::ops::Range;

const K: u64 = 0x9E37_79B9_7F4A_7C15;

const LOG_HEADER_BYTES: usize = 48;
const BLOCK_BYTES: usize = 4096;
const FRAGMENT_HEADER_BYTES: usize = 20;

const SEGMENT_HEADER_BYTES: usize = 40;
const FOOTER_BYTES: usize = 28;
const FRAME_HEADER_BYTES: usize = 12;
const DESCRIPTION: u32 = 6;

const CHECKPOINT_HEADER_BYTES: usize = 32;

fn field<const BYTES: usize>(file: &[u8], at: usize) -> Option<[u8; BYTES]> {
    file.get(at..)?.first_chunk().copied()
}

fn seeds(salt: u64, position: usize) -> [u32; 2] {
    let mut mixed = (salt ^ position as u64).wrapping_mul(K);
    mixed = (mixed ^ (mixed >> 32)).wrapping_mul(K);
    mixed ^= mixed >> 32;
    [mixed as u32, (mixed >> 32) as u32]
}

/// Writes the checksum of `covered` at `at`, if the file has both.
fn seal(file: &mut [u8], at: usize, seed: u32, covered: Range<usize>) {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    if covered.end.max(at + 4) <= file.len() {
        hasher.update(&file[covered]);
        file[at..at + 4].copy_from_slice(&hasher.finalize().to_le_bytes());
    }
}

fn preamble(file: &mut [u8]) {
    seal(file, 16, 0, 0..16);
}

/// Where a log with this header has zeros before its first record.
pub fn log_gap(file: &[u8]) -> Option<Range<usize>> {
    let start = u64::from_le_bytes(field(file, 36)?);
    let first_record = BLOCK_BYTES + (start % BLOCK_BYTES as u64) as usize;
    (file.len() > LOG_HEADER_BYTES).then_some(LOG_HEADER_BYTES..first_record)
}

pub fn log(file: &mut [u8]) {
    preamble(file);
    seal(file, 44, 0, 0..44);
    let (Some(salt), Some(gap)) = (field(file, 28), log_gap(file)) else {
        return;
    };
    let mut at = gap.end;
    while let Some(header) = field::<FRAGMENT_HEADER_BYTES>(file, at) {
        let payload = at + FRAGMENT_HEADER_BYTES;
        let end = payload + usize::from(u16::from_le_bytes([header[16], header[17]]));
        // Zeros are the end of a log, and stay so.
        if header != [0; FRAGMENT_HEADER_BYTES] {
            let [header_seed, payload_seed] = seeds(u64::from_le_bytes(salt), at);
            seal(file, at + 4, payload_seed, payload..end);
            seal(file, at, header_seed, at + 4..payload);
        }
        let block_end = (at + 1).next_multiple_of(BLOCK_BYTES);
        let has_room = end + FRAGMENT_HEADER_BYTES < block_end;
        at = if has_room { end } else { block_end };
    }
}

/// Returns the segment's description, if it has one.
pub fn segment(file: &mut [u8]) -> Option<Vec<u8>> {
    preamble(file);
    let salt = u64::from_le_bytes(field(file, 20)?);
    seal(file, 36, seeds(salt, 20)[0], 20..36);
    let footer = file.len().checked_sub(FOOTER_BYTES)?;
    let footer_seed = seeds(u64::from_le_bytes(field(file, footer)?), footer)[0];
    seal(file, footer + 24, footer_seed, footer..footer + 24);

    let (mut at, mut description) = (SEGMENT_HEADER_BYTES, None);
    while at + FRAME_HEADER_BYTES <= footer {
        let label = u32::from_le_bytes(field(file, at)?);
        let [payload_seed, label_seed] = seeds(salt, at);
        let check = (label ^ label_seed).wrapping_mul(0x9E37_79B1);
        file[at + 4..at + 8].copy_from_slice(&(check ^ (check >> 15)).to_le_bytes());
        let start = at + FRAME_HEADER_BYTES;
        let payload = start..start + (label / 8) as usize;
        seal(file, at + 8, payload_seed, payload.clone());
        at = payload.end;
        if label % 8 == DESCRIPTION {
            description = file.get(payload).map(<[u8]>::to_vec);
        }
    }
    description
}

/// Turns one copy into a whole checkpoint.
pub fn checkpoint(file: &mut Vec<u8>) {
    preamble(file);
    let length = file.len();
    if length >= CHECKPOINT_HEADER_BYTES + 4 {
        file[20..28].copy_from_slice(&(length as u64).to_le_bytes());
        seal(file, 28, 0, 0..28);
        seal(file, length - 4, 0, CHECKPOINT_HEADER_BYTES..length - 4);
    }
    file.extend_from_within(..);
}

/// Replaces a segment's description in a real checkpoint.
pub fn description(file: &mut Vec<u8>, old: &[u8], new: &[u8]) {
    file.truncate(file.len() / 2);
    let start = file.windows(old.len()).position(|bytes| bytes == old);
    let start = start.expect("the checkpoint names the segment");
    file.splice(start..start + old.len(), new.iter().copied());
    checkpoint(file);
}
