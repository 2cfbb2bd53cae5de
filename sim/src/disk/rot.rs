//! Damage to stored files. It strikes the media, the cache and every mapping at once, and is
//! recorded only if it changed something.

use std::io::{self, ErrorKind};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::inode::{Inode, Step};
use super::state::State;
use super::tree::{FileId, Node};
use crate::{EventKind, FaultKind, Random, Stamp};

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

impl State {
    pub(super) fn rot(&mut self, path: &Path, rot: Rot) -> io::Result<bool> {
        let file = self.tree.find_file(path)?;
        let (name, _) = self.tree.place(path, ErrorKind::IsADirectory)?;
        if rot == Rot::Remove {
            // An unsynced operation must not bring the name back.
            for operation in &mut self.tree.unsynced {
                operation.to.take_if(|to| *to == name);
            }
            (self.tree.unsynced).retain(|one| one.from.is_some() || one.to.is_some());
            let directory = &mut self.tree.directories[name.directory];
            directory.durable.remove(&name.text);
            let removed = directory.entries.remove(&name.text);
            self.tree.unlinked(removed);
        } else if spoil(self.tree.file_mut(file), rot, self.sector_bytes) {
            self.views.refresh(file, &self.tree.files[&file]);
        } else {
            return Ok(false);
        }

        let damage = Damage {
            path: self.tree.path(&name),
            inode: file,
            rot,
            at: self.stamp(),
        };
        self.journal.tally(rot.kind());
        self.journal.digest.add_bytes(format!("{rot:?}").as_bytes());
        self.log(|| EventKind::Rot(damage.clone()));
        self.damage.push(damage);
        self.collect();
        Ok(true)
    }

    pub(super) fn is_damaged(&self, path: &Path) -> bool {
        let file: Option<FileId> = match self.tree.find(path) {
            Ok(Node::File(file)) => Some(file),
            _ => None,
        };
        let absolute = Path::new("/").join(path);
        let hit = |one: &Damage| Some(one.inode) == file || Path::new(&one.path) == absolute;
        self.damage.iter().any(hit)
    }
}

/// Returns whether the file changed.
fn spoil(inode: &mut Inode, rot: Rot, sector_bytes: u64) -> bool {
    let start = |offset: u64| offset - offset % sector_bytes;
    let length = sector_bytes as usize;
    let revert = |inode: &mut Inode, offset: u64| {
        let earlier = inode.earlier.to_vec(start(offset), length);
        overwrite(inode, &earlier, start(offset))
    };
    match rot {
        Rot::FlipBit { offset, bit } if offset < inode.size => {
            let byte = inode.cache.to_vec(offset, 1)[0] ^ (1 << (bit % 8));
            overwrite(inode, &[byte], offset)
        }
        Rot::ZeroSector(offset) => overwrite(inode, &vec![0; length], start(offset)),
        Rot::UnreadableSector(offset) if offset < inode.size => {
            overwrite(inode, &vec![0; length], start(offset));
            inode.unreadable.insert(start(offset))
        }
        Rot::LostWrite(offset) if offset < inode.durable_size => revert(inode, offset),
        Rot::MisdirectedWrite { from, to } if from < inode.durable_size => {
            let bytes = inode.media.to_vec(start(from), length);
            start(from) != start(to) && revert(inode, from) | overwrite(inode, &bytes, start(to))
        }
        Rot::Truncate(size) if size < inode.size => {
            truncate(inode, size);
            true
        }
        _ => false,
    }
}

/// Replaces bytes inside the file, and returns whether reads see a difference.
fn overwrite(inode: &mut Inode, bytes: &[u8], offset: u64) -> bool {
    let within = |size: u64| &bytes[..size.saturating_sub(offset).min(bytes.len() as u64) as usize];
    let cached = within(inode.size);
    if inode.cache.to_vec(offset, cached.len()) == cached {
        return false;
    }
    inode.cache.write(cached, offset);
    inode.media.write(within(inode.durable_size), offset);
    inode.diverged = true;
    true
}

fn truncate(inode: &mut Inode, size: u64) {
    inode.resize(size, u64::MAX);
    inode.media.cut(size);
    inode.durable_size = inode.durable_size.min(size);
    // No unsynced length may grow the file again.
    for step in &mut inode.unsynced {
        if let Step::Resize { to, cut_at, .. } = step {
            (*to, *cut_at) = (size.min(*to), size.min(*cut_at));
        }
    }
}
