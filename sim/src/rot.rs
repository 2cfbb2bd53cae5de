//! Rot as plain data: the ways to damage a file, and the record of one that did.

use serde::{Deserialize, Serialize};

use crate::{FaultKind, Random, Stamp};

/// One way to damage a file. An offset picks the byte, or the sector that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rot {
    /// One bit flips.
    FlipBit {
        /// The byte.
        offset: u64,
        /// The bit, modulo eight.
        bit: u8,
    },
    /// The sector at this offset turns to zeros.
    ZeroSector(u64),
    /// Reads of the sector at this offset fail with `EIO` until it is written again.
    UnreadableSector(u64),
    /// The sector at this offset goes back to what it held before its last sync.
    LostWrite(u64),
    /// The last write of one sector turns out to have landed on another.
    MisdirectedWrite {
        /// The sector that goes back to its earlier bytes.
        from: u64,
        /// The sector that is overwritten.
        to: u64,
    },
    /// The file is cut to this length.
    Truncate(u64),
    /// The file's name vanishes.
    Remove,
}

impl Rot {
    /// Rot of `kind` somewhere in a file of `size` bytes, or `None` if that kind is not rot.
    pub fn draw(kind: FaultKind, size: u64, random: &mut Random) -> Option<Rot> {
        let offset = random.below(size);
        Some(match kind {
            FaultKind::FlippedBit => Rot::FlipBit {
                offset,
                bit: random.below(8) as u8,
            },
            FaultKind::ZeroedSector => Rot::ZeroSector(offset),
            FaultKind::UnreadableSector => Rot::UnreadableSector(offset),
            FaultKind::LostWrite => Rot::LostWrite(offset),
            FaultKind::MisdirectedWrite => Rot::MisdirectedWrite {
                from: offset,
                to: random.below(size),
            },
            FaultKind::TruncatedFile => Rot::Truncate(offset),
            FaultKind::MissingFile => Rot::Remove,
            _ => return None,
        })
    }

    /// The kind under which this is counted.
    pub fn kind(self) -> FaultKind {
        match self {
            Rot::FlipBit { .. } => FaultKind::FlippedBit,
            Rot::ZeroSector(_) => FaultKind::ZeroedSector,
            Rot::UnreadableSector(_) => FaultKind::UnreadableSector,
            Rot::LostWrite(_) => FaultKind::LostWrite,
            Rot::MisdirectedWrite { .. } => FaultKind::MisdirectedWrite,
            Rot::Truncate(_) => FaultKind::TruncatedFile,
            Rot::Remove => FaultKind::MissingFile,
        }
    }
}

/// Rot that changed a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// The file's absolute path at the time.
    pub path: String,
    /// The file's number, which follows it through renames and links and is never reused.
    pub inode: u64,
    /// What happened, and where in the file.
    pub rot: Rot,
    /// When.
    pub at: Stamp,
}
